"""Faithful private copies of an environment, so that probing never touches the user's own.

`deepcopy` will not do. It rebuilds an EzPickle environment from its constructor's arguments, fails
on a Monitor's log file, and leaves a wrapper's lambda looking at the original environment.
"""

import io
import pickle
from typing import Any, Generic, TypeVar

import cloudpickle
import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, brief
from qepi_envs.handling.layers import is_active, is_bookkeeping, layers

T = TypeVar("T")
P = TypeVar("P", bound="EnvPickler")

_DISPLAY_PACKAGES = ("pygame", "pyglet", "matplotlib")
_PYGAME_GEOMETRY = ("pygame.math", "pygame.rect", "pygame.sprite")
_READ_BY_WRAPPERS = ("Monitor", "RecordEpisodeStatistics", "TimeLimit", "PatchedTimeLimit")
_IN_A_COPY: dict[str, Any] = {
    **dict.fromkeys(["render_mode", "_cached_spec", "_carried_plan", "results_writer"]),
    "_saved_kwargs": {},
    "allow_early_resets": True,
}


class CopyError(ModelError):
    pass


def private_copy(value: T) -> T:
    """Copy `value`. Environments in it lose their windows, their logs and idle wrappers."""
    shared: list[Any] = []

    class Writer(EnvPickler):
        def persistent_id(self, obj: Any) -> int | None:
            if not is_shared(obj, self):
                return None
            shared.append(obj)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    data, _ = dump(Writer, value)
    try:
        return Reader(io.BytesIO(data)).load()
    except Exception as error:  # any attribute's own __setstate__ may raise anything
        raise _cannot_copy(error) from error


def private_env(env: gym.Env) -> gym.Env:
    """A copy, or else one made anew from its spec, with the original's plain attributes."""
    try:
        return private_copy(env)
    except CopyError as failure:
        try:
            spec = env.spec
            assert spec is not None
            fresh = gym.make(spec, **({"render_mode": None} if env.render_mode else {}))
        except Exception:
            raise failure from failure.__cause__
        if [type(each) for each in layers(fresh) if is_active(each)] != [
            type(each) for each in layers(env) if is_active(each)
        ]:
            raise
    for name, value in vars(env.unwrapped).items():
        if name not in _IN_A_COPY and _is_data(value):
            setattr(fresh.unwrapped, name, private_copy(value))
    return fresh


def is_shared(obj: Any, pickler: "EnvPickler") -> bool:
    """Loading a class would rewrite the user's own, and a table `P` is large and constant."""
    return isinstance(obj, type) or id(obj) in pickler.tables


def pack(value: Any) -> bytes:
    """The same copy as bytes, for `pickle.loads` in another process."""
    return dump(EnvPickler, value)[0]


class Portable(Generic[T]):
    """Carries a value through any executor, though it holds lambdas or environments."""

    def __init__(self, value: T) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (pack(self.value),)


class EnvPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tables: set[int] = set()
        self._watched: set[int] = set()  # layers under a wrapper that may read what they keep

    def reducer_override(self, obj: Any) -> Any:
        if _is_drawing(obj):
            return _same, (None,)
        if not isinstance(obj, gym.Env):
            return super().reducer_override(obj)
        if isinstance(obj, gym.Wrapper):
            is_read = id(obj) in self._watched and type(obj).__name__ in _READ_BY_WRAPPERS
            if is_bookkeeping(obj) and not is_read:
                return _same, (obj.env,)
            if is_active(obj):
                self._watched.update(map(id, layers(obj)))
        if _pickles_itself(obj):
            return NotImplemented
        if isinstance(table := vars(obj).get("P"), dict | list):
            self.tables.add(id(table))
        state = {name: _IN_A_COPY.get(name, value) for name, value in vars(obj).items()}
        return _blank, (type(obj),), state, None, None, _fill


def dump(kind: type[P], value: Any, **options: Any) -> tuple[bytes, P]:
    buffer = io.BytesIO()
    pickler = kind(buffer, **options)
    try:
        pickler.dump(value)
    except Exception as error:  # any attribute's own __reduce__ may raise anything
        raise _cannot_copy(error) from error
    return buffer.getvalue(), pickler


def _cannot_copy(error: Exception) -> CopyError:
    return CopyError(
        f"The environment cannot be copied ({brief(error)}). Remove that attribute or wrapper. Or, "
        "for finitely many observations, register it and use gym.make, so that another can be "
        "made; for a grid, give GridMDPWrapper a batched dynamics= function."
    )


def _pickles_itself(env: gym.Env) -> bool:
    restore = getattr(type(env), "__setstate__", None)
    return restore not in (None, gym.utils.EzPickle.__setstate__)


def _is_drawing(obj: Any) -> bool:
    module = "pygame.rect" if type(obj).__name__.endswith("Rect") else type(obj).__module__
    return module.startswith(_DISPLAY_PACKAGES) and not module.startswith(_PYGAME_GEOMETRY)


def _is_data(value: Any) -> bool:
    if isinstance(value, dict | list | tuple | set):
        return all(map(_is_data, value.items() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | np.ndarray | np.generic)


def _unpack(packed: bytes) -> Portable[Any]:
    return Portable(pickle.loads(packed))


def _same(value: T) -> T:
    return value


def _blank(cls: type) -> Any:
    return object.__new__(cls)


def _fill(env: gym.Env, state: dict[str, Any]) -> None:
    vars(env).update(state)
