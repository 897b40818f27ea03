"""Follows a sampler's call onto every thread and pool job that it starts, however long they last.

Python records no such descent. So starting a thread and submitting a job are wrapped, while any
followed work is alive. Other work passes through unchanged.
"""

import threading
import weakref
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
_alive: set[object] = set()


@contextmanager
def following(owner: Any, stand_ins: Iterable[StandIn]) -> Iterator[None]:
    """`here.owner` is set, and the stand-ins stay, in this block and in all that it starts."""
    token = object()
    try:
        with _lock:
            _alive.add(token)
            _install(threading.Thread, "start", _start)
            _install(ThreadPoolExecutor, "submit", _submit)
            for stand_in in stand_ins:
                _install(*stand_in)
        with owned_by(owner):
            yield
    finally:
        _release(token)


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
        undo = (
            partial(setattr, target, name, real) if own else partial(vars(target).pop, name, None)
        )
        _restore[id(target), name] = undo
        setattr(target, name, wraps(real)(lambda *args, **kw: stand_in(real, *args, **kw)))


def _release(token: object) -> None:
    with _lock:
        _alive.discard(token)
        while _restore and not _alive:
            _restore.popitem()[1]()


def _followed(work: Callable[..., Any], whole_thread: bool) -> Callable[..., Any]:
    """It is alive until it has run, or has been dropped, as a cancelled job is."""
    owner, token = here.owner, object()

    def followed(*args: Any, **options: Any) -> Any:
        try:
            with owned_by(owner, whole_thread):
                return work(*args, **options)
        finally:
            release()

    release = weakref.finalize(followed, _release, token)
    _alive.add(token)
    return followed


def _start(start: Any, thread: Any) -> None:
    if here.owner is not None:
        thread.run = _followed(thread.run, whole_thread=True)
    start(thread)


def _submit(submit: Any, pool: Any, job: Any, /, *args: Any, **options: Any) -> Future[Any]:
    if here.owner is not None:
        job = _followed(job, whole_thread=False)
    with owned_by(None):  # a worker that the pool starts now is everybody's
        return submit(pool, job, *args, **options)
