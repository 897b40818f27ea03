"""Records the warnings of one thread, which `warnings.catch_warnings` alone cannot."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock = threading.Lock()
_by_thread: dict[int, list[list[str]]] = {}  # innermost last, since a run may call `compare`
_diversion = ExitStack()  # open for as long as any thread records


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The user's filters still apply, and the warnings of other threads are shown as usual."""
    thread = threading.get_ident()
    caught: list[str] = []
    with _lock:
        if not _by_thread:
            _divert()
        _by_thread.setdefault(thread, []).append(caught)
    try:
        yield caught
    finally:
        with _lock:
            _by_thread[thread].pop()
            if not _by_thread[thread]:
                del _by_thread[thread]
            if not _by_thread:
                _diversion.close()


def _divert() -> None:
    show = warnings.showwarning

    def record_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        records = _by_thread.get(threading.get_ident())
        if not records:
            show(message, *details, **more)
        elif str(message) not in records[-1]:
            records[-1].append(str(message))

    # By default a warning is shown once, so only one of the runs would have it.
    _diversion.enter_context(warnings.catch_warnings(action="always", append=True))
    warnings.showwarning = record_or_show
