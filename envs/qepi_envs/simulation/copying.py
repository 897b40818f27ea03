"""Faithful private copies of an environment, which touch nothing of the user's.

`deepcopy` will not do. It rebuilds an EzPickle environment from its constructor's arguments, fails
on a Monitor's log file, and leaves a wrapper's lambda looking at the original environment.
"""

import copyreg
import io
import logging
import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, Generic, TypeVar

import cloudpickle
import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, brief
from qepi_envs.simulation.shared_state import named_by
from qepi_envs.simulation.stand_ins import as_link, blank, has_finaliser, is_written_file, stand_in
from qepi_envs.simulation.traversal import Path, attributes, members, traverse
from qepi_envs.simulation.wrappers import (
    active_layers,
    is_active,
    is_bookkeeping,
    is_time_limit,
    layers,
)

T = TypeVar("T")
P = TypeVar("P", bound="EnvPickler")

_READ_BY_WRAPPERS = ("Monitor", "RecordEpisodeStatistics", "TimeLimit", "PatchedTimeLimit")
_NEVER_CHANGE = ("jax.", "jaxlib.", "pygame.font.")  # a copy of a JAX function would compile again
_FEW = 64
_CONTAINERS = (dict, list, tuple, set)
_DATA = (int, float, str, np.ndarray, np.generic)
_OWN = (gym.Env, gym.Space, np.random.Generator, np.random.RandomState, random.Random, io.IOBase)
IN_A_COPY: dict[str, Any] = {
    **dict.fromkeys(["render_mode", "_cached_spec", "_lazy_model", "results_writer"]),
    "_saved_kwargs": {},
    "allow_early_resets": True,
}


class CopyError(ModelError):
    pass


class EnvPickler(cloudpickle.Pickler):
    """Environments lose their windows, their logs, their finalisers and their bookkeeping wrappers.

    They keep their time limits, unless `timeless`. With `lean`, they also lose what a
    `__getstate__` of their own leaves out.
    """

    def __init__(self, file: io.BytesIO, lean: bool = False, timeless: bool = False) -> None:
        super().__init__(file)
        self.common: set[int] = set()  # by id: what a copy in this process must share
        self._lean = lean
        self._timeless = timeless
        self._watched: set[int] = set()  # layers under a wrapper that may read what they keep

    def reducer_override(self, obj: Any) -> Any:
        if (link := as_link(obj)) is not None:
            return link
        if isinstance(obj, gym.Env):
            return self._reduce_env(obj)
        if (replacement := stand_in(obj)) is not None:
            return replacement
        if has_finaliser(type(obj)):
            reduced = obj.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
            make, _, *rest = reduced
            is_plain = make is copyreg.__newobj__ and type(obj).__new__ is object.__new__  # type: ignore[attr-defined]
            return (blank, (type(obj),), *rest) if is_plain else reduced
        return super().reducer_override(obj)

    def _reduce_env(self, env: gym.Env) -> Any:
        if isinstance(env, gym.Wrapper):
            is_read = id(env) in self._watched and type(env).__name__ in _READ_BY_WRAPPERS
            is_kept = is_read or (is_time_limit(env) and not self._timeless)
            if is_bookkeeping(env) and not is_kept:
                return _same, (env.env,)
            if is_active(env):
                self._watched.update(map(id, layers(env)))
        if isinstance(table := vars(env).get("P"), dict | list):
            self.common.add(id(table))
        kind = type(env)
        self.common.update(map(id, _compared_by_identity(kind)))
        own = _restores_itself(kind) or (self._lean and not isinstance(env, gym.utils.EzPickle))
        state = env.__getstate__() if own else vars(env)
        if isinstance(state, dict):
            state = {name: IN_A_COPY.get(name, value) for name, value in state.items()}
        declared = {
            name: getattr(kind, name, None) for name in ("action_space", "observation_space")
        }
        spaces = {name: each for name, each in declared.items() if isinstance(each, gym.Space)}
        return blank, (kind,), (state, spaces), None, None, _fill


class Writer(EnvPickler):
    """Pickles for this process, so that what `shares` picks out need not be copied."""

    def __init__(self, file: io.BytesIO, lean: bool = False, timeless: bool = False) -> None:
        super().__init__(file, lean, timeless)
        self.shared: dict[int, Any] = {}

    def shares(self, obj: Any) -> bool:
        """Loading a class would rewrite the user's own, and a table `P` is large and constant."""
        kind: type = type(obj)
        return _never_changes(kind) or id(obj) in self.common

    def persistent_id(self, obj: Any) -> int | None:
        if not self.shares(obj):
            return None
        self.shared[id(obj)] = obj
        return id(obj)


def dump(kind: type[P], value: Any, **options: Any) -> tuple[bytes, P]:
    for lean in (False, True):
        buffer = io.BytesIO()
        pickler = kind(buffer, lean=lean, **options)
        try:
            pickler.dump(value)
        except Exception as error:  # any attribute's own __reduce__ may raise anything
            failure = error
        else:
            return buffer.getvalue(), pickler
    raise _cannot_copy(failure) from failure


def load(data: bytes, shared: dict[int, Any]) -> Any:
    reader = _Reader(io.BytesIO(data))
    reader.shared = shared
    try:
        return reader.load()
    except Exception as error:  # any attribute's own __setstate__ may raise anything
        raise _cannot_copy(error) from error


def private_copy(value: T, timeless: bool = False) -> T:
    """`timeless` is for a `Simulator`, which steps past any time limit and applies it itself."""
    data, writer = dump(Writer, value, timeless=timeless)
    return load(data, writer.shared)


def private_env(env: gym.Env, timeless: bool = False) -> gym.Env:
    """A copy, or else one made anew from its spec, with the original's plain attributes."""
    try:
        return private_copy(env, timeless)
    except CopyError as error:
        return _Recipe(env, error).make()


class Portable(Generic[T]):
    """Carries a value through any executor, though it holds lambdas or environments."""

    def __init__(self, value: T) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (pack(self.value),)


def pack(value: Any) -> bytes:
    """What `private_copy` gives, as bytes for `pickle.loads` in another process."""
    return dump(EnvPickler, value)[0]


def pack_env(env: gym.Env) -> bytes:
    """What `private_env` gives, as bytes for `unpack_env` in another process."""
    try:
        return pack(env)
    except CopyError as error:
        return pack(_Recipe(env, error))


def unpack_env(packed: bytes) -> gym.Env:
    found = pickle.loads(packed)
    return found.make() if isinstance(found, _Recipe) else found


class _Reader(pickle.Unpickler):
    shared: dict[int, Any]

    def persistent_load(self, key: int) -> Any:
        return self.shared[key]


class _Recipe:
    """How to make anew an environment that cannot be copied."""

    def __init__(self, env: gym.Env, failure: CopyError) -> None:
        """Never one that writes to a file, which its constructor may well begin by erasing."""
        try:
            spec = env.spec
        except Exception:  # a wrapper deep-copies it, with the constructor's arguments
            spec = None
        if spec is None or any(is_written_file(value) for _, value in attributes(env)):
            raise failure
        self._spec = spec
        self._failure = failure
        self._options: dict[str, Any] = {"render_mode": None} if env.render_mode else {}
        self._wrappers = list(map(type, active_layers(env)))
        held = vars(env.unwrapped).items()
        self._data = {
            name: value for name, value in held if name not in IN_A_COPY and _is_data(value)
        }

    def make(self) -> gym.Env:
        _say_made_again(self._spec.id)
        try:
            fresh = gym.make(self._spec, **self._options)
        except Exception as error:  # any constructor may raise anything
            raise self._failure from error
        if list(map(type, active_layers(fresh))) != self._wrappers:
            raise self._failure
        for name, value in self._data.items():
            setattr(fresh.unwrapped, name, private_copy(value))
        with suppress(TypeError):  # it now names the user's folders, and must not clean them up
            fresh.unwrapped.__class__ = type(blank(type(fresh.unwrapped)))
        return fresh


@cache
def _say_made_again(env_id: str) -> None:
    logging.getLogger("qepi_agents").warning(
        "%s cannot be copied, so it is made anew to be studied: its constructor runs again.", env_id
    )


def _cannot_copy(error: Exception) -> CopyError:
    return CopyError(
        f"The environment cannot be copied ({brief(error)}). Remove that attribute or wrapper, or "
        "leave it out in __getstate__. For a grid, you can give GridMDPWrapper a batched dynamics= "
        "function. For finitely many observations, you can register it and use gym.make: its "
        "constructor then runs again, unless it holds a file that this might erase."
    )


@cache
def _never_changes(kind: type) -> bool:
    return issubclass(kind, type) or f"{kind.__module__}.".startswith(_NEVER_CHANGE)


def _compared_by_identity(kind: type) -> Iterator[Any]:
    """Objects that steps also reach by a global name. A copy of `LAVA` would not equal `LAVA`."""
    for _, _, value in named_by(*kind.__mro__):
        few = isinstance(value, dict | list | tuple) and len(value) <= _FEW
        for each in (value, *(members(value).values() if few else ())):
            by_identity = type(each).__eq__ is object.__eq__
            if by_identity and not (callable(each) or isinstance(each, _OWN)):
                yield each


def _restores_itself(kind: type) -> bool:
    return getattr(kind, "__setstate__", None) not in (None, gym.utils.EzPickle.__setstate__)


def _fill(env: Any, content: tuple[Any, dict[str, gym.Space]]) -> None:
    state, declared = content
    vars(env).update(declared)  # spaces on the class hold generators, which are the user's
    if _restores_itself(type(env)):
        env.__setstate__(state)
    else:  # Python's quick way to read an attribute needs the interned name
        vars(env).update(zip(map(sys.intern, state), state.values(), strict=True))
    if not isinstance(env, gym.Wrapper):  # whatever the class or __setstate__ would have
        vars(env)["render_mode"] = None


def _is_data(value: Any) -> bool:
    def items_of(_: Path, holder: Any) -> dict[int, Any]:
        items = holder.items() if isinstance(holder, dict) else holder
        return dict(enumerate(items)) if isinstance(holder, _CONTAINERS) else {}

    leaves = traverse([((), value)], items_of, seen=set())
    return all(isinstance(leaf, (*_CONTAINERS, *_DATA)) for _, leaf in leaves)


def _unpack(packed: bytes) -> Portable[Any]:
    return Portable(pickle.loads(packed))


def _same(value: T) -> T:
    return value
