"""Two ways to come back to a moment of a private environment: one quick, and one general.

Neither restores a generator, or every restored step would draw the same noise.
"""

import io
import weakref
from abc import ABC, abstractmethod
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from enum import Enum
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.simulation.attributes import members, slots
from qepi_envs.simulation.constants import Constants, Unfaithful
from qepi_envs.simulation.copying import Writer, dump, load
from qepi_envs.simulation.noise import GENERATORS, Noise
from qepi_envs.simulation.stand_ins import LOCKS

Snapshot = Callable[[], gym.Env]  # gives the environment as it was, until another is called

_FIXED = (gym.Space, gym.envs.registration.EnvSpec)
_CODE = (type, Enum, FunctionType, BuiltinFunctionType, MethodType, ModuleType, partial)
_EMPTY = (*weakref.ProxyTypes, *LOCKS)


class Opaque(Unfaithful):
    """The environment changes something that only pickling can copy, such as a simulator."""


class Camera(ABC):
    def __init__(self, env: gym.Env, constants: Constants) -> None:
        self.env, self.constants = env, constants
        self._noise = Noise(env)
        self._generators: dict[int, Any] = {}

    @abstractmethod
    def take(self, env: gym.Env) -> Snapshot:
        """`env` is `self.env`, or what one of this camera's snapshots gave."""

    @property
    def generators(self) -> list[Any]:
        """All that the steps from any of its snapshots are known to be able to draw from."""
        return [*self._generators.values(), *self._noise.unusual]


class Rewinder(Camera):
    """Keeps one environment, and writes the old contents back into its lists, dicts and arrays."""

    def __init__(self, env: gym.Env, constants: Constants) -> None:
        super().__init__(env, constants)
        self._atoms: set[type] = {type(None)}  # the types that have no contents to save
        self._plain: set[type] = set()  # and those that keep all in their `__dict__`
        self._skipped = set(constants.within)

    def take(self, env: gym.Env) -> Snapshot:
        objects, refilled, overwritten = [], [], []
        waiting: list[Any] = [env]
        atoms, skipped, plain, seen = self._atoms, self._skipped, self._plain, {id(env)}
        for holder in waiting:
            kind = type(holder)
            if kind in plain:
                objects.append((holder.__dict__, content := holder.__dict__.copy()))
                inside = content.values()
            elif kind is dict or kind in (defaultdict, OrderedDict, Counter):
                refilled.append((holder, holder.copy(), kind.update))
                inside = holder.values()
            elif kind is np.ndarray and holder.dtype.kind in "biufcSU":
                view = holder.data
                if view.c_contiguous and view.nbytes and not view.readonly:  # the quickest way
                    overwritten.append((view.cast("B"), view.tobytes()))
                elif not view.readonly:
                    overwritten.append((holder, holder.copy()))
                continue
            elif kind is list:
                overwritten.append((holder, inside := holder.copy()))
            elif kind is tuple:
                inside = holder
            else:
                inside = self._save_other(holder, refilled, waiting)
            for item in inside:
                if type(item) not in atoms and id(item) not in skipped and id(item) not in seen:
                    seen.add(id(item))
                    waiting.append(item)
        return partial(_rewind, env, objects, refilled, overwritten)

    def _save_other(self, holder: Any, refilled: list[Any], waiting: list[Any]) -> Any:
        """Returns what it holds."""
        kind: Any = type(holder)
        if issubclass(kind, GENERATORS):
            self._generators[id(holder)] = holder
            self._skipped.add(id(holder))
        elif issubclass(kind, tuple):
            return holder
        elif _is_atom(kind):
            self._atoms.add(kind)
        elif kind in (set, deque):
            refilled.append((holder, holder.copy(), set.update if kind is set else deque.extend))
            return holder
        elif kind is SimpleNamespace or _is_pure_python(kind):
            if not slots(kind):
                self._plain.add(kind)
                waiting.append(holder)
                return ()
            refilled.append((_Slots(holder), content := dict(members(holder)), _Slots.update))
            return content.values()
        else:
            raise Opaque
        return ()


class Copier(Camera):
    """Every snapshot is a pickle, and gives a new environment each time."""

    def take(self, env: gym.Env) -> Snapshot:
        data, writer = dump(_SharingWriter, env, constants=self.constants.within)
        self._generators |= {k: v for k, v in writer.shared.items() if isinstance(v, GENERATORS)}
        return partial(load, data, writer.shared)


class _SharingWriter(Writer):
    def __init__(self, file: io.BytesIO, lean: bool, constants: dict[int, Any]) -> None:
        super().__init__(file, lean)
        self._constants = constants

    def shares(self, obj: Any) -> bool:
        if type(obj) in (int, float, str, bool):
            return False
        is_fixed = id(obj) in self._constants or isinstance(obj, (*_FIXED, *GENERATORS))
        return is_fixed or super().shares(obj)


class _Slots:
    """An object's slots, refilled as a dict is."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner

    def clear(self) -> None:
        pass

    def update(self, content: dict[str, Any]) -> None:
        for name, value in content.items():
            object.__setattr__(self._owner, name, value)


def _rewind(env: gym.Env, objects: Any, refilled: Any, overwritten: Any) -> gym.Env:
    for attributes, content in objects:
        attributes.update(content)
        if len(attributes) > len(content):
            attributes.clear()
            attributes.update(content)
    if refilled:  # quicker than a loop over nothing
        for holder, content, fill in refilled:
            holder.clear()
            fill(holder, content)
    if overwritten:
        for holder, content in overwritten:
            holder[:] = content
    return env


def _is_pure_python(kind: type) -> bool:
    return kind.__new__ is object.__new__ and bool(kind.__dictoffset__ or slots(kind))


def _is_atom(kind: type) -> bool:
    """What is hashed by its value, and has no attributes, cannot change."""
    by_value = kind.__hash__ not in (None, object.__hash__) and not kind.__dictoffset__
    return (
        (by_value and not slots(kind))
        or issubclass(kind, (*_FIXED, *_CODE, *_EMPTY))
        or kind is object
    )
