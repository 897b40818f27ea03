"""How kernels are compiled, and how they are spread over threads.

Numba's `prange` is not used: its pools do not all survive a fork, and a call can cost milliseconds
on a busy machine. Kernels release the GIL instead, and large jobs run them on ordinary threads.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import is_jitted

from qepi_envs.interrupts import ctrl_c_deferred
from qepi_envs.parallel import split_evenly, thread_count, threads_for

R = TypeVar("R")

# Fused multiply-adds, but no reordering of sums: results must not depend on how work is split.
OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nnan", "nsz"}, "error_model": "numpy"}
# Code that makes no arrays need not count references to them, which costs a fifth of a sweep.
_CPU_OPTIONS = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
NO_COUNTING: dict[str, Any] = {"_nrt": False} if hasattr(_CPU_OPTIONS, "_nrt") else {}
_WORK_PER_THREAD = 400_000  # in array elements read: enough to repay waking a thread

# A fork waits for this. In the middle of a compilation, its child would find Numba locked for good.
_COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )


def kernel(function: Callable[..., Any], **overrides: Any) -> Any:
    """Compile on first use, and keep the result on disk.

    Kernels fill arrays and never return one: Ctrl-C during that would become a SystemError.
    """
    options = {"nogil": True, **OPTIONS, **overrides}
    try:
        return _guarded(numba.njit(function, cache=True, **options))
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return _guarded(numba.njit(function, **options))


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no arrays."""
    return kernel(function, **NO_COUNTING)


def inline(function: Callable[..., Any]) -> Any:
    """For the small functions that kernels call in their innermost loops."""
    return _guarded(numba.njit(function, forceinline=True, **NO_COUNTING, **OPTIONS))


def _guarded(dispatcher: Any) -> Any:
    if is_jitted(dispatcher):  # as it is without NUMBA_DISABLE_JIT
        dispatcher.compile = partial(_compile, dispatcher)
    return dispatcher


def _compile(dispatcher: Any, signature: Any) -> Any:
    """Numba's `compile`, made safe from Ctrl-C, a fork, and a cache that cannot be written."""
    compile_ = partial(type(dispatcher).compile, dispatcher, signature)
    # LLVM calls back into Python, and would drop a KeyboardInterrupt there.
    with ctrl_c_deferred(), _COMPILING:
        try:
            return compile_()
        except OSError:
            _drop_index(dispatcher)
            return compile_()  # it finds the code in memory, where it is put before it is saved


def _drop_index(dispatcher: Any) -> None:
    """Numba writes it before the code, so it may now point at that of an older release."""
    for index in Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.__name__}-*.nbi"):
        with suppress(OSError):
            index.unlink()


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
