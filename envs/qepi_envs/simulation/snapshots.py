"""Two ways to save the state of a private copy: in place, which is quick, or by pickle.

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

from qepi_envs.simulation.constants import Constants, StaleSnapshots
from qepi_envs.simulation.copying import Writer, dump, load
from qepi_envs.simulation.digests import Digest, digest
from qepi_envs.simulation.generators import generator_types
from qepi_envs.simulation.shared_state import shared_state
from qepi_envs.simulation.stand_ins import LOCKS
from qepi_envs.simulation.traversal import attributes, members, slots

Snapshot = Callable[[], gym.Env]  # gives the environment as it was, until another is called

_FIXED = (gym.Space, gym.envs.registration.EnvSpec)
_CODE = (type, Enum, FunctionType, BuiltinFunctionType, MethodType, ModuleType, partial)
_EMPTY = (*weakref.ProxyTypes, *LOCKS)


class NeedsPickling(StaleSnapshots):
    """The environment changes something that only pickling can copy, such as a physics engine."""


class Snapshots(ABC):
    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.generators: dict[int, Any] = {}  # by id: all that the snapshots so far hold

    @abstractmethod
    def take(self, env: gym.Env) -> Snapshot:
        """`env` is the one that the constants belong to, or what an earlier snapshot gave."""


class InPlaceSnapshots(Snapshots):
    """Keeps one environment, and writes the old contents back into its lists, dicts and arrays.

    It runs for every state that is found, so it has a loop of its own in place of `traverse`.
    """

    def __init__(self, constants: Constants) -> None:
        super().__init__(constants)
        self._atoms: set[type] = {type(None)}  # the types that have no contents to save
        self._plain: set[type] = set()  # and those that keep all in their `__dict__`
        self._skipped = set(constants.contents())

    def take(self, env: gym.Env) -> Snapshot:
        objects = []
        refilled = []
        overwritten = []
        waiting: list[Any] = [env]
        seen = {id(env)}
        atoms = self._atoms
        skipped = self._skipped
        plain = self._plain
        for holder in waiting:
            kind = type(holder)
            if kind in plain:
                content = holder.__dict__.copy()
                objects.append((holder.__dict__, content))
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
                inside = holder.copy()
                overwritten.append((holder, inside))
            elif kind is tuple:
                inside = holder
            else:
                inside = self._save_other(holder, refilled, waiting)
            for item in inside:
                if type(item) not in atoms and id(item) not in skipped and id(item) not in seen:
                    seen.add(id(item))
                    waiting.append(item)
        return partial(_restore, env, objects, refilled, overwritten)

    def _save_other(self, holder: Any, refilled: list[Any], waiting: list[Any]) -> Any:
        """Save an object of a less usual type, and return its members."""
        kind: Any = type(holder)
        if issubclass(kind, generator_types()):
            self.generators[id(holder)] = holder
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
            content = dict(members(holder))
            refilled.append((_Slots(holder), content, _Slots.update))
            return content.values()
        else:
            raise NeedsPickling
        return ()


class PickledSnapshots(Snapshots):
    """Every snapshot is a pickle, and gives a new environment each time."""

    def __init__(self, constants: Constants) -> None:
        super().__init__(constants)
        self._shared = constants.contents()

    def take(self, env: gym.Env) -> Snapshot:
        data, writer = dump(_SharingWriter, env, constants=self._shared)
        kinds = generator_types()
        self.generators |= {k: v for k, v in writer.shared.items() if isinstance(v, kinds)}
        return partial(load, data, writer.shared)


def unsaved_state(env: gym.Env) -> list[Digest]:
    """Digests of the state that no snapshot holds: in closures, on classes and in globals."""
    closures = [value for _, value in attributes(env) if isinstance(value, FunctionType)]
    data = [value for _, value in shared_state(env) if isinstance(value, int | list | dict)]
    return list(map(digest, closures + data))


class _SharingWriter(Writer):
    def __init__(self, file: io.BytesIO, lean: bool, constants: dict[int, Any]) -> None:
        super().__init__(file, lean)
        self._constants = constants
        self._fixed = (*_FIXED, *generator_types())

    def shares(self, obj: Any) -> bool:
        if type(obj) in (int, float, str, bool):
            return False
        is_fixed = id(obj) in self._constants or isinstance(obj, self._fixed)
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


def _restore(env: gym.Env, objects: Any, refilled: Any, overwritten: Any) -> gym.Env:
    for namespace, content in objects:
        namespace.update(content)
        if len(namespace) > len(content):
            namespace.clear()
            namespace.update(content)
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
