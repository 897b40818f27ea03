"""Named errors, and the input checks that both packages share."""

import inspect
import reprlib
import textwrap
import warnings
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import psutil

_PACKAGES = ("qepi_envs.", "qepi_agents.", "contextlib")
_SHORT = reprlib.Repr()
_SHORT.maxother = _SHORT.maxstring = 100


class ModelError(ValueError):
    """No faithful finite MDP can be made from what was given."""


class BrokenEnvError(ModelError):
    """The environment breaks Gymnasium's interface, so no agent of any kind could learn on it."""


class ModelWarning(UserWarning):
    """The model was built, but differs from the environment in a way that may matter."""


class TooLargeError(MemoryError, ValueError):
    """The work was refused because it would not fit in memory."""


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn from the user's own line, however deep the call."""
    warnings.warn(message, category, stacklevel=_users_frame()[1])


def warn_of_model(message: str) -> None:
    """As `warn`, but every time: the same words may be about another model."""
    frame, _ = _users_frame()
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
    warnings.warn_explicit(message, ModelWarning, *place)


def _users_frame() -> tuple[Any, int]:
    """The nearest one outside our packages, and its `stacklevel` for our caller."""
    frame: Any = inspect.currentframe()
    level = 0
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    return frame, level


def brief(value: Any) -> str:
    """A message quotes at most a line of its input."""
    text = str(value) if isinstance(value, BaseException) else _SHORT.repr(value)
    return textwrap.shorten(text[:1000], 100, placeholder="...")


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_integer(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. A float such as 1e6 passes, since scripts write that."""
    integral = is_integer(value) or (isinstance(value, float) and value.is_integer())
    if not integral or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def check_discount(gamma: Any, advice: str = "") -> float:
    if not (is_number(gamma) and 0 <= gamma < 1):
        fault = f"gamma, the discount, must be at least 0 and below 1, got {gamma!r}."
        raise ValueError(f"{fault} {advice}".rstrip())
    return float(gamma)


def looks_secret(name: str) -> bool:
    return any(word in name.lower() for word in ("token", "secret", "password", "api_key"))


def available_memory() -> int:
    limits = [int(psutil.virtual_memory().available)]
    with suppress(OSError, ValueError):  # inside a container, psutil reports the host's memory
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(AttributeError):  # only some systems have `ulimit -v`
        process = psutil.Process()
        cap, _ = process.rlimit(psutil.RLIMIT_AS)
        if cap != psutil.RLIM_INFINITY:
            limits.append(max(0, cap - process.memory_info().vms))
    return min(limits)


def require_memory(n_bytes: int, what: str, fix: str) -> None:
    available = available_memory()
    if n_bytes > available:
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available. {fix}"
        )
