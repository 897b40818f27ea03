"""A progress bar for a build that takes seconds, and early notice of one that takes minutes."""

import logging
import sys
import time
from typing import Any, Self

from tqdm import tqdm

_LONG = 60  # seconds
_SETTLED = 2  # seconds, after which the pace can be trusted

FOR_A_GRID = (
    "A smaller grid= shortens it, as do fewer actions=, an executor= or a batched dynamics= on "
    "GridMDPWrapper."
)


def announce_if_long(what: str, seconds: float, advice: str) -> bool:
    """It is logged and not warned of, since it depends on the clock. Returns whether it was."""
    if seconds > _LONG:
        length = f"{seconds / 3600:.1f} hours" if seconds > 7200 else f"{seconds / 60:.1f} minutes"
        logging.getLogger("qepi_agents").warning("%s %s. %s", what, length, advice)
    return seconds > _LONG


def _bar(label: str, total: int | None, unit: str) -> Any:
    hidden = False if "ipykernel" in sys.modules else None  # None hides it from log files
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=hidden, delay=1)


class Progress:
    def __init__(
        self, label: str, advice: str, total: int | None = None, unit: str = " steps"
    ) -> None:
        self._label = label
        self._advice = advice
        self._total = total
        self._bar = _bar(label, total, unit)
        self._began = time.perf_counter()
        self._said = False
        self.done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._bar.close()

    def advance(self, steps: int, left: float = 0, hedge: str = "will take about") -> None:
        """`left` estimates the steps to come, for work that has no total."""
        self.done += steps
        self._bar.update(steps)
        spent = time.perf_counter() - self._began
        if spent > _SETTLED and self.done and not self._said:
            seconds = spent / self.done * (self._total or self.done + left)
            self._said = announce_if_long(f"{self._label} {hedge}", seconds, self._advice)
