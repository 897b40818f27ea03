"""Follows a sampler's call onto every thread and pool job that it starts, however long they last.

Python records no such descent. So starting a thread and submitting a job are wrapped, while any
followed work is alive. Other work passes through unchanged.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

# A class or an object, one of its methods, and what is called instead, with that method first.
StandIn = tuple[Any, str, Callable[..., Any]]


class _Here(threading.local):
    owner: Any = None
    whole_thread = False  # such a thread may serve later calls too, which a pool's job cannot


here = _Here()
_lock = threading.RLock()
_restore: dict[tuple[int, str], Callable[[], None]] = {}
_alive = 0


@contextmanager
def following(owner: Any, stand_ins: Iterable[StandIn]) -> Iterator[None]:
    """`here.owner` is set, and the stand-ins stay, in this block and in all that it starts."""
    spawning = [(threading.Thread, "start", _start), (ThreadPoolExecutor, "submit", _submit)]
    _count(1)
    try:
        with _lock:
            for stand_in in (*spawning, *stand_ins):
                _install(*stand_in)
        with owned_by(owner):
            yield
    finally:
        _count(-1)


@contextmanager
def owned_by(owner: Any, whole_thread: bool = False) -> Iterator[None]:
    before = here.owner, here.whole_thread
    try:
        here.owner, here.whole_thread = owner, whole_thread
        yield
    finally:
        here.owner, here.whole_thread = before


def _install(target: Any, name: str, stand_in: Callable[..., Any]) -> None:
    if (id(target), name) not in _restore:
        real = getattr(target, name)
        own = name in vars(target)
        undo = partial(setattr, target, name, real) if own else partial(delattr, target, name)
        setattr(target, name, wraps(real)(lambda *args, **kw: stand_in(real, *args, **kw)))
        _restore[id(target), name] = undo


def _count(change: int) -> None:
    global _alive
    with _lock:
        _alive += change
        while _restore and not _alive:
            _restore.popitem()[1]()


def _start(start: Any, thread: Any) -> None:
    owner, run = here.owner, thread.run

    def followed() -> None:
        try:
            with owned_by(owner, whole_thread=True):
                run()
        finally:
            del thread.run
            _count(-1)

    if owner is not None:
        _count(1)
        thread.run = followed
    start(thread)


def _submit(submit: Any, pool: Any, job: Any, /, *args: Any, **options: Any) -> Future[Any]:
    if (owner := here.owner) is None:
        return submit(pool, job, *args, **options)
    _count(1)
    with owned_by(None):  # a worker that the pool starts now is everybody's
        future = submit(pool, owned_by(owner)(job), *args, **options)
    future.add_done_callback(lambda _: _count(-1))
    return future
