"""Finds where an environment keeps its state, and sets it there in its own type."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError

Path = tuple[Any, ...]  # of attributes or keys, from the bare environment
Readings = dict[Path, Any]

_MOST_NUMBERS = 64  # in an attribute that could be part of the state
_MUJOCO = (("data", "qpos"), ("data", "qvel"))


class Place(NamedTuple):
    """`axes` of the state are the numbers at `indices` of the attribute at `path`."""

    path: Path
    indices: list[int]
    axes: list[int]
    example: Any  # a value that play left there, for its type


@dataclass(frozen=True)
class Setter:
    places: tuple[Place, ...]
    whole: np.ndarray  # per axis: it only ever holds whole numbers

    def write(self, bare: Any, state: np.ndarray) -> None:
        state = np.where(self.whole, np.rint(state), state) if self.whole.any() else state
        for path, indices, axes, example in self.places:
            if len(indices) == np.size(example):
                numbers = state[axes]
            else:
                numbers = np.array(_get(bare, path), float).ravel()
                numbers[indices] = state[axes]
            _put(bare, path, _like(example, numbers))
        if self.places[0].path in _MUJOCO:  # it derives much else from these
            bare.set_state(bare.data.qpos.copy(), bare.data.qvel.copy())

    def read(self, bare: Any) -> np.ndarray:
        """The state has all its digits, where the observation is usually float32."""
        state = np.empty(len(self.whole))
        for path, indices, axes, _ in self.places:
            state[axes] = np.asarray(_get(bare, path), float).ravel()[indices]
        return state


def read_attributes(env: gym.Env) -> Readings:
    """Copies of all that could be state: numbers and short arrays, up to two objects down."""
    bare: Any = env.unwrapped
    if hasattr(bare, "set_state") and hasattr(getattr(bare, "data", None), "qpos"):
        return {path: _get(bare, path).copy() for path in _MUJOCO}
    return {path: copy.copy(value) for path, value in _candidates((), bare, depth=3)}


def find_setter(
    states: np.ndarray, readings: list[Readings], shows: Callable[[Setter, int], bool]
) -> Setter | None:
    """Match each axis to the numbers that equalled it at every step of some play.

    `shows(setter, axis)` tries whether setting a single number changes that axis.
    """
    columns = {}
    for path, last in readings[-1].items():
        if all(path in each and np.size(each[path]) == np.size(last) for each in readings):
            columns[path] = np.array([np.ravel(each[path]) for each in readings], float)
    matches: dict[Path, dict[int, int]] = {path: {} for path in columns}
    scales, moved = np.abs(states).max(axis=0), np.ptp(states, axis=0) > 0
    for axis in np.argsort(~moved, kind="stable").tolist():
        equal = [
            (path, index)
            for path, table in columns.items()
            for index in range(table.shape[1])
            if np.abs(table[:, index] - states[:, axis]).max() <= 1e-5 * scales[axis]
            and index not in matches[path]
        ]
        if not moved[axis]:  # any constant could match by chance, so it must lie beside the rest
            equal = [(path, index) for path, index in equal if matches[path]] or equal
            if len({path for path, _ in equal}) > 1:  # or else be seen to matter
                alone = (Place(path, [index], [0], readings[-1][path]) for path, index in equal)
                tried = [shows(Setter((place,), np.zeros(1, bool)), axis) for place in alone]
                equal = list(itertools.compress(equal, tried))
            equal = equal[:1]
        if not equal:
            return None
        for path in dict.fromkeys(path for path, _ in equal):  # twin axes take one index each
            matches[path][next(index for other, index in equal if other == path)] = axis
    places = tuple(
        Place(path, sorted(found), [found[i] for i in sorted(found)], readings[-1][path])
        for path, found in matches.items()
        if found
    )
    counted = moved.copy()  # of an axis that stood still, only its type can tell
    for place in places:
        counted[place.axes] |= isinstance(place.example, int | np.integer | np.bool_)
    return Setter(places, (states == np.rint(states)).all(axis=0) & counted)


def own_state(env: gym.Env) -> np.ndarray:
    bare: Any = env.unwrapped
    if not _is_numeric(getattr(bare, "state", None)):
        raise ModelError(
            f"No attributes of {type(bare).__name__} hold the numbers that it shows, so its state "
            "cannot be set. Give GridMDPWrapper set_state(env, state), with to_state and bounds if "
            "the observation is a function of the state, or a batched dynamics= function."
        )
    return np.array(bare.state, dtype=float).ravel()


def _candidates(path: Path, holder: Any, depth: int) -> Iterator[tuple[Path, Any]]:
    members = holder if isinstance(holder, Mapping) else _attributes(holder)
    for name, value in members.items() if len(members) <= 200 else ():
        if _is_numeric(value):
            yield (*path, name), value
        elif depth > 1 and not isinstance(value, gym.Space | gym.Env | type | ModuleType):
            yield from _candidates((*path, name), value, depth - 1)


def _attributes(holder: Any) -> dict[str, Any]:
    slots = (name for kind in type(holder).__mro__ for name in vars(kind).get("__slots__", ()))
    filled = (name for name in slots if not name.startswith("__") and hasattr(holder, name))
    return {**getattr(holder, "__dict__", {}), **{name: getattr(holder, name) for name in filled}}


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        shapes = {np.shape(item) if _is_numeric(item) else None for item in value[:_MOST_NUMBERS]}
        return len(value) <= _MOST_NUMBERS and len(shapes) == 1 and None not in shapes
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" and 0 < value.size <= _MOST_NUMBERS
    return isinstance(value, int | float)


def _get(holder: Any, path: Path) -> Any:
    for name in path:
        holder = holder[name] if isinstance(holder, Mapping) else getattr(holder, name)
    return holder


def _put(bare: Any, path: Path, value: Any) -> None:
    holder = _get(bare, path[:-1])
    if path in _MUJOCO:
        getattr(holder, path[-1])[:] = value
    elif isinstance(holder, dict):
        holder[path[-1]] = value
    elif path[-1] in getattr(holder, "__dict__", ()):
        vars(holder)[path[-1]] = value
    else:  # a slot, perhaps of a frozen dataclass
        object.__setattr__(holder, path[-1], value)


def _like(example: Any, numbers: np.ndarray) -> Any:
    """Floats stay float64, so that a probe starts from the very vertex."""
    if isinstance(example, np.ndarray):
        numbers = numbers.reshape(example.shape)
        return numbers if example.dtype.kind == "f" else np.rint(numbers).astype(example.dtype)
    if isinstance(example, list | tuple):
        items = map(_like, example, numbers.reshape(len(example), -1))
        return getattr(type(example), "_make", type(example))(items)
    number = numbers.item()
    is_whole = isinstance(example, int | np.integer | np.bool_) and number.is_integer()
    return type(example)(number) if is_whole else np.float64(number)
