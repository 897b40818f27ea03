"""Follows a sampler's call onto every thread and pool job that it starts, however long they last.

Python does not record which thread started which. So `Thread.start` and `ThreadPoolExecutor.submit`
are patched to pass an owner on, for as long as any owned work is alive. Other work is unaffected.
"""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class Patch(NamedTuple):
    target: Any  # a class or an object
    method: str
    replacement: Callable[..., Any]  # takes the original method, and then its arguments


class _Current(threading.local):
    """Whose work this thread is doing."""

    owner: Any = None
    whole_thread = False  # such a thread may serve later calls too, which a pool's job cannot


current = _Current()
_lock = threading.RLock()
_restore: dict[tuple[int, str], Callable[[], None]] = {}  # undoes each patch that is in place
_alive: set[object] = set()  # a token for each piece of owned work


@contextmanager
def following(owner: Any, patches: Iterable[Patch]) -> Iterator[None]:
    """Set `current.owner` and keep the patches in place, in this block and all that it starts."""
    token = object()
    try:
        with _lock:
            _alive.add(token)
            _install(threading.Thread, "start", _start)
            _install(ThreadPoolExecutor, "submit", _submit)
            for patch in patches:
                _install(*patch)
        with owned_by(owner):
            yield
    finally:
        _release(token)


@contextmanager
def owned_by(owner: Any, whole_thread: bool = False) -> Iterator[None]:
    before = current.owner, current.whole_thread
    try:
        current.owner = owner
        current.whole_thread = whole_thread
        yield
    finally:
        current.owner, current.whole_thread = before


def in_background(work: Callable[[], T]) -> Future[T]:
    """Run `work` on a thread that no call owns, and that Python does not wait for at exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    with owned_by(None):
        threading.Thread(target=run, daemon=True).start()
    return outcome


def _install(target: Any, method: str, replacement: Callable[..., Any]) -> None:
    key = id(target), method
    if key in _restore:
        return
    original = getattr(target, method)

    @wraps(original)
    def patched(*args: Any, **options: Any) -> Any:
        return replacement(original, *args, **options)

    if method in vars(target):
        _restore[key] = partial(setattr, target, method, original)
    else:  # the method comes from its class, and the patch only hides it
        _restore[key] = partial(vars(target).pop, method, None)
    setattr(target, method, patched)


def _release(token: object) -> None:
    """The last piece of owned work to end undoes the patches."""
    with _lock:
        _alive.discard(token)
        while _restore and not _alive:
            _, undo = _restore.popitem()
            undo()


def _with_owner(work: Callable[..., Any], whole_thread: bool) -> Callable[..., Any]:
    """`work`, under the current owner. It is alive until it has run, or is dropped unrun."""
    owner = current.owner
    token = object()

    def owned(*args: Any, **options: Any) -> Any:
        try:
            with owned_by(owner, whole_thread):
                return work(*args, **options)
        finally:
            release()

    release = weakref.finalize(owned, _release, token)
    _alive.add(token)
    return owned


def _start(start: Any, thread: Any) -> None:
    if current.owner is not None:
        thread.run = _with_owner(thread.run, whole_thread=True)
    start(thread)


def _submit(submit: Any, pool: Any, job: Any, /, *args: Any, **options: Any) -> Future[Any]:
    if current.owner is not None:
        job = _with_owner(job, whole_thread=False)
    with owned_by(None):  # the pool may start a worker now, which will run others' jobs too
        return submit(pool, job, *args, **options)
