"""Ordered, lazy maps over any executor or over this machine's cores."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from functools import lru_cache
from typing import Any, TypeVar

import psutil

T = TypeVar("T")
R = TypeVar("R")

_IN_FLIGHT = 64  # bounds the memory held by results that wait their turn


def thread_count() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS where that is set."""
    if "NUMBA_NUM_THREADS" in os.environ:
        return max(1, int(os.environ["NUMBA_NUM_THREADS"]))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return psutil.cpu_count() or 1


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def split_evenly(count: int, parts: int) -> list[tuple[int, int]]:
    """The start and stop of each of `parts` nearly equal parts of range(count)."""
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def map_on(
    executor: Executor | None, function: Callable[[T], R], items: Iterable[T]
) -> Generator[R, None, None]:
    """Yield `function(item)` in order; in this thread where there is no executor."""
    if executor is None:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(function, item))
            if len(pending) >= _IN_FLIGHT:
                yield pending[0].result()
                pending.popleft()
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:
        running = [future for future in pending if not future.cancel()]
        if isinstance(executor, ThreadPoolExecutor):  # threads may still be writing to our arrays
            wait(running)


def threads_for(n_jobs: int) -> Executor | None:
    """This machine's cores, if several would help. A job must not use these threads itself."""
    return _pool(os.getpid(), thread_count()) if min(n_jobs, thread_count()) > 1 else None


class _Pool(ThreadPoolExecutor):
    def submit(self, function: Callable[..., R], /, *args: Any, **kwargs: Any) -> Future[R]:
        try:
            return super().submit(function, *args, **kwargs)
        except RuntimeError:  # pools close when the main thread ends, though ours may go on
            done: Future[R] = Future()
        done.set_result(function(*args, **kwargs))
        return done


@lru_cache(maxsize=1)
def _pool(process: int, workers: int) -> Executor:
    """Kept, since new threads share one core at first. Keyed by process, since forks lose them."""
    return _Pool(workers, thread_name_prefix="qepi")
