"""Faithful private copies of an environment, so that probing never touches the user's own.

`deepcopy` will not do. It rebuilds an EzPickle environment from its constructor's arguments, fails
on a Monitor's log file, and leaves a wrapper's lambda looking at the original environment.
"""

import io
import pickle
from typing import Any, Generic, TypeVar

import cloudpickle
import gymnasium as gym

from qepi_envs.errors import ModelError
from qepi_envs.handling.layers import is_bookkeeping

T = TypeVar("T")

_DISPLAY_PACKAGES = ("pygame", "pyglet", "matplotlib")
_LEFT_BEHIND = ("render_mode", "_saved_kwargs", "_cached_spec", "_carried_plan")


def private_copy(value: T) -> T:
    """Copy `value`. Environments in it lose their windows and bookkeeping wrappers."""
    classes: list[type] = []

    class Writer(_Pickler):
        # Loading a class by value would rewrite the methods of the user's own class.
        def persistent_id(self, obj: Any) -> int | None:
            if not isinstance(obj, type):
                return None
            classes.append(obj)
            return len(classes) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> type:
            return classes[index]

    return Reader(io.BytesIO(_dump(Writer, value))).load()


def pack(value: Any) -> bytes:
    """The same copy as bytes, for `pickle.loads` in another process."""
    return _dump(_Pickler, value)


class Portable(Generic[T]):
    """Carries a value through any executor, though it holds lambdas or environments."""

    def __init__(self, value: T) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (pack(self.value),)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if not isinstance(obj, gym.Env):
            return super().reducer_override(obj)
        if isinstance(obj, gym.Wrapper) and is_bookkeeping(obj):
            return _same, (obj.env,)
        if _pickles_itself(obj):
            return NotImplemented
        state = {name: _kept(name, value) for name, value in vars(obj).items()}
        return _blank, (type(obj),), state, None, None, _fill


def _pickles_itself(env: gym.Env) -> bool:
    restore = getattr(type(env), "__setstate__", None)
    return restore not in (None, gym.utils.EzPickle.__setstate__)


def _kept(name: str, value: Any) -> Any:
    is_display = type(value).__module__.startswith(_DISPLAY_PACKAGES)
    is_drawing = is_display and not type(value).__module__.startswith("pygame.math")
    return None if is_drawing or name in _LEFT_BEHIND else value


def _dump(pickler: type[_Pickler], value: Any) -> bytes:
    buffer = io.BytesIO()
    try:
        pickler(buffer).dump(value)
    except Exception as error:  # any attribute's own __reduce__ may raise anything
        raise ModelError(
            f"The environment cannot be copied for probing ({error}). Remove that attribute or "
            "wrapper, or give GridMDPWrapper a batched dynamics= function in place of probing."
        ) from error
    return buffer.getvalue()


def _unpack(packed: bytes) -> Portable[Any]:
    return Portable(pickle.loads(packed))


def _same(env: gym.Env) -> gym.Env:
    return env


def _blank(cls: type) -> Any:
    return object.__new__(cls)


def _fill(env: gym.Env, state: dict[str, Any]) -> None:
    vars(env).update(state)
