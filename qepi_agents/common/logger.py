"""Where records go: Stable-Baselines3's logger where one is wanted, or else a stand-in."""

from collections import defaultdict
from numbers import Real
from typing import Any

import numpy as np

from qepi_agents.errors import import_extra
from qepi_envs.errors import warn


def check_verbose(verbose: Any) -> int:
    if not isinstance(verbose, int | float | np.number | np.bool_):
        raise ValueError(f"verbose must be 0, 1 or 2, got {verbose!r}.")
    return int(verbose)


def check_log_interval(log_interval: Any) -> None:
    if not isinstance(log_interval, Real | None):
        raise ValueError(
            f"log_interval must be a number of updates, or None for no log; got {log_interval!r}."
        )


class Logger:
    """It prints only at verbose=2."""

    def __init__(self, verbose: int) -> None:
        self.name_to_value: dict[str, Any] = {}
        self.output_formats: list[Any] = []
        self._counts: defaultdict[str, int] = defaultdict(int)
        self._verbose = verbose

    def record(self, key: str, value: Any, exclude: Any = None) -> None:
        self.name_to_value[key] = value

    def record_mean(self, key: str, value: float | None, exclude: Any = None) -> None:
        if value is not None:
            self._counts[key] += 1
            mean = self.name_to_value.get(key, 0.0)
            self.name_to_value[key] = mean + (value - mean) / self._counts[key]

    def dump(self, step: int = 0) -> None:
        if self._verbose >= 2:
            print(*(f"{key}={value}" for key, value in self.name_to_value.items()))
        self.name_to_value.clear()
        self._counts.clear()

    def log(self, *words: Any, level: int = 20) -> None:
        if self._verbose >= 2:
            print(*words)

    debug = info = warn = error = log

    def get_dir(self) -> None:
        return None


def tensorboard_logger(folder: Any, name: str, new_run: bool) -> Any:
    """It writes to `folder/name_N`, as PPO's does. None, with a warning, if it is not installed."""
    try:
        import_extra("tensorboard", "sb3")
        utilities = import_extra("stable_baselines3.common.utils", "sb3")
    except ImportError as error:
        warn(f"Nothing is written to tensorboard_log. {error}")
        return None
    return utilities.configure_logger(0, str(folder), name, new_run)
