"""How kernels are compiled, and how they are spread over threads.

Numba's `prange` is not used: its pools do not all survive a fork, and a call can cost milliseconds
on a busy machine. Kernels release the GIL instead, and large jobs run them on ordinary threads.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from qepi_envs.parallel import map_on, split_evenly, thread_count, threads_for

R = TypeVar("R")

# Fused multiply-adds, but no reordering of sums: results must not depend on how work is split.
OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nnan", "nsz"}, "error_model": "numpy"}
_WORK_PER_THREAD = 2_000_000  # in array elements read: enough to repay waking a thread


def kernel(function: Callable[..., Any], **overrides: Any) -> Any:
    """Compile on first use, and keep the result on disk.

    Kernels fill arrays and never return one: Ctrl-C during that would become a SystemError.
    """
    options = {"nogil": True, **OPTIONS, **overrides}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return numba.njit(function, **options)


def inline(function: Callable[..., Any]) -> Any:
    """For the small functions that kernels call in their innermost loops."""
    return numba.njit(function, forceinline=True, **OPTIONS)


def in_parts(function: Callable[[int, int], R], count: int, work: int) -> list[R]:
    """Call `function(start, stop)` on parts of range(count), on as many threads as will pay."""
    if work < 2 * _WORK_PER_THREAD:
        return [function(0, count)]
    parts = min(thread_count(), count, work // _WORK_PER_THREAD)
    spans = split_evenly(count, parts)
    return list(map_on(threads_for(parts), lambda span: function(*span), spans))
