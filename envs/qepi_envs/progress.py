"""Progress bars, and early notice of a build that will take minutes."""

import logging
import os
import statistics
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

from tqdm import tqdm

_LONG = 60  # seconds
_STRETCH = 0.5  # seconds, at least, over which a pace is measured
_LEAST_STRETCHES = 4  # of which two may be slow for a passing reason
_MUCH_LONGER = 4  # two estimates that are each right within a factor of two may differ by this

FOR_A_GRID = (
    "A smaller grid= shortens it, as do fewer actions=, an executor= or a batched dynamics= on "
    "GridMDPWrapper."
)


class Bar(tqdm):
    """tqdm's bar, which leaves nothing behind in the user's process.

    tqdm's own default lock would fix multiprocessing's start method, and its monitor thread would
    live on. Even a disabled bar has both.
    """

    monitor_interval = 0

    def __init__(self, *args: Any, **options: Any) -> None:
        # With no monitor to wake a bar that has slowed down, each update looks at the clock.
        super().__init__(*args, miniters=1, leave=False, **options)


def _renew_lock() -> None:
    Bar.set_lock(threading.RLock())


_renew_lock()
if hasattr(os, "register_at_fork"):  # the thread that holds it does not go on in the child
    os.register_at_fork(after_in_child=_renew_lock)


class Pace:
    """Seconds per step: the median over stretches, which a compilation or a stall does not sway."""

    def __init__(self) -> None:
        self._stretches: list[float] = []
        self._steps = 0
        self._seconds = 0.0

    def add(self, steps: int, seconds: float) -> float | None:
        """Returns the pace if these steps end a stretch, and there have been enough."""
        self._steps += steps
        self._seconds += seconds
        if self._seconds < _STRETCH or not self._steps:
            return None
        self._stretches.append(self._seconds / self._steps)
        self._steps = 0
        self._seconds = 0.0
        if len(self._stretches) < _LEAST_STRETCHES:
            return None
        return statistics.median_low(self._stretches)


class Notice:
    """What has been said of the time that one model takes. Its stages would each repeat it."""

    def __init__(self) -> None:
        self._seconds = 0.0

    @staticmethod
    def current() -> "Notice":
        return _notice.get() or Notice()

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Make it the current one, for every stage in this block."""
        token = _notice.set(self)
        try:
            yield
        finally:
            _notice.reset(token)

    def give(self, what: str, seconds: float, advice: str) -> None:
        """If the time is long, and news. It is logged and not warned of: it depends on a clock."""
        if seconds <= max(_LONG, _MUCH_LONGER * self._seconds):
            return
        self._seconds = seconds
        length = f"{seconds / 3600:.1f} hours" if seconds > 7200 else f"{seconds / 60:.1f} minutes"
        logging.getLogger("qepi_agents").warning("%s %s. %s", what, length, advice)


_notice: ContextVar[Notice | None] = ContextVar("notice", default=None)


class Progress:
    """The bar and the notice for one stage of a build."""

    def __init__(
        self, label: str, advice: str, total: int | None = None, unit: str = " steps"
    ) -> None:
        self._label = label
        self._advice = advice
        self._total = total
        hidden = False if "ipykernel" in sys.modules else None  # None hides it from log files
        self._bar = Bar(desc=label, total=total, unit=unit, disable=hidden, delay=1)
        self._notice = Notice.current()
        self._pace = Pace()
        self._last = time.perf_counter()
        self.done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._bar.close()

    def advance(self, steps: int, left: float = 0, hedge: str = "will take about") -> None:
        """`left` estimates the steps to come, for work that has no total."""
        self.done += steps
        self._bar.update(steps)
        now = time.perf_counter()
        pace = self._pace.add(steps, now - self._last)
        self._last = now
        if pace:
            to_come = self._total - self.done if self._total else left
            self._notice.give(f"{self._label} {hedge}", pace * to_come, self._advice)
