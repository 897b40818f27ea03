"""Clocks, memory and statistics."""

import threading
import time
import timeit
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import psutil
from scipy import stats

T = TypeVar("T")


def timed(
    function: Callable[[], T], clock: Callable[[], float] = time.perf_counter
) -> tuple[T, float]:
    start = clock()
    return function(), clock() - start


def best_time(function: Callable[[], Any], repeats: int = 5, calls: int = 1) -> float:
    """Seconds per call in the best repeat, the one that other processes disturbed least."""
    return min(timeit.repeat(function, repeat=repeats, number=calls)) / calls


class PeakMemory:
    """The process's resident memory, sampled every 10 ms while the block runs."""

    def __enter__(self) -> Self:
        self._done = threading.Event()
        self.before = self.peak = psutil.Process().memory_info().rss
        self._watcher = threading.Thread(target=self._watch)
        self._watcher.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        self._watcher.join()

    def _watch(self) -> None:
        process, done = psutil.Process(), False
        while not done:
            done = self._done.wait(0.01)
            self.peak = max(self.peak, process.memory_info().rss)


def mean_interval(returns: Sequence[Sequence[float]]) -> list[float]:
    """A 95% bootstrap interval for runs x episodes, with runs and episodes both resampled."""
    table, rng = np.array(returns), np.random.default_rng(0)
    runs, episodes = (rng.multinomial(n, np.full(n, 1 / n), 10_000) / n for n in table.shape)
    return np.percentile(((runs @ table) * episodes).sum(axis=1), [2.5, 97.5]).tolist()


def share(successes: Sequence[bool]) -> dict[str, Any]:
    """The share of successes, with its 95% Wilson interval."""
    test = stats.binomtest(int(np.sum(successes)), len(successes))
    return {"share": test.statistic, "interval": list(test.proportion_ci(method="wilson"))}


def exponent(sizes: Sequence[float], costs: Sequence[float]) -> float:
    """The p of cost ~ size^p, by least squares on logarithms."""
    return float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])
