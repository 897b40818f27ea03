"""How kernels are compiled, and how they are spread over threads.

Numba's `prange` is not used: its pools do not all survive a fork, and a call can cost milliseconds
on a busy machine. Kernels release the GIL instead, and large jobs run them on ordinary threads.
"""

from collections.abc import Callable
from concurrent.futures import wait
from typing import Any, TypeVar

import numba

from qepi_envs.parallel import split_evenly, thread_count, threads_for

R = TypeVar("R")

# Fused multiply-adds, but no reordering of sums: results must not depend on how work is split.
OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nnan", "nsz"}, "error_model": "numpy"}
# Code that makes no arrays need not count references to them, which costs a fifth of a sweep.
NO_COUNTING: dict[str, Any] = {"_nrt": False}
_WORK_PER_THREAD = 400_000  # in array elements read: enough to repay waking a thread


def kernel(function: Callable[..., Any], **overrides: Any) -> Any:
    """Compile on first use, and keep the result on disk.

    Kernels fill arrays and never return one: Ctrl-C during that would become a SystemError.
    """
    options = {"nogil": True, **OPTIONS, **overrides}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return numba.njit(function, **options)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no arrays."""
    return kernel(function, **NO_COUNTING)


def inline(function: Callable[..., Any]) -> Any:
    """For the small functions that kernels call in their innermost loops."""
    return numba.njit(function, forceinline=True, **NO_COUNTING, **OPTIONS)


@inline
def copy_run(source: Any, source_at: int, target: Any, target_at: int, count: int) -> None:
    for i in range(numba.uint64(count)):
        target[numba.uint64(target_at) + i] = source[numba.uint64(source_at) + i]


def threads_pay(work: int) -> bool:
    return work >= 2 * _WORK_PER_THREAD


def in_parts(function: Callable[[int, int], R], count: int, work: int) -> list[R]:
    """Call `function(start, stop)` on parts of range(count), on as many threads as will pay."""
    if not threads_pay(work):
        return [function(0, count)]
    parts = min(thread_count(), count, work // _WORK_PER_THREAD)
    spans = split_evenly(count, parts)
    pool = threads_for(parts)
    if pool is None:
        return [function(0, count)]
    others = [pool.submit(function, *span) for span in spans[1:]]
    try:  # this thread takes a part too, which saves waking one
        results = [function(*spans[0])]
        for span, other in zip(spans[1:], others, strict=True):  # and any that a busy core left
            results.append(function(*span) if other.cancel() else other.result())
        return results
    finally:  # after Ctrl-C, they may still be writing to our arrays
        wait([other for other in others if not other.cancel()])
