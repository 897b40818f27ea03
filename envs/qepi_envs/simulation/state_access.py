"""Where an environment keeps its state, and how to put another there in the same types."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, repeat
from typing import Any, NamedTuple

import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.simulation.traversal import MUJOCO_STATE, Path, as_numbers, get, put, reader


class Place(NamedTuple):
    """The numbers at `indices` of the attribute at `path` are `scales * state[axes] + offsets`."""

    path: Path
    indices: list[int]
    axes: list[int]
    example: Any  # a value that a step left there, for its type
    size: int  # of that value
    scales: Any = 1.0
    offsets: Any = 0.0


@dataclass(frozen=True)
class StateAccess:
    """Reads and writes the state as a vector. `roots` are the `parts` of a private copy."""

    places: tuple[Place, ...]
    sources: tuple[tuple[Path, int], ...]  # per axis: the attribute and index that hold it as it is
    integer: np.ndarray  # per axis: whether it only ever holds integers
    periods: tuple[tuple[int, float, float], ...] = ()  # of angles: the axis, its start and its end

    @classmethod
    def of_state(cls, size: int, example: Any = None, integer: bool = False) -> "StateAccess":
        """For all of `env.unwrapped.state`, which is an array unless `example` is a number."""
        path = (0, "state")
        every = list(range(size))
        if not np.isscalar(example):
            shape = example.shape if isinstance(example, np.ndarray) else size
            example = np.zeros(shape, int if integer else float)
        sources = tuple((path, index) for index in every)
        return cls(
            (Place(path, every, every, example, size),), sources, np.full(len(every), integer)
        )

    @cached_property
    def mujoco_paths(self) -> list[Path]:
        """The paths of MuJoCo's engines, which must be told of a change."""
        return list({each.path[:-2] for each in self.places if each.path[-1] in MUJOCO_STATE})

    @cached_property
    def has_views(self) -> bool:
        """Whether one of its arrays is a part of another, so that they must be written in place."""
        arrays = [each.example for each in self.places if isinstance(each.example, np.ndarray)]
        return any(a is not b and np.shares_memory(a, b) for a, b in combinations(arrays, 2))

    def write(self, roots: list[Any], state: np.ndarray) -> None:
        state = self._tidy(state[None])
        try:
            for place in self.places:
                value = _like(place.example, _numbers(roots, place, state)[0])
                if self.has_views and isinstance(value, np.ndarray):
                    get(roots, place.path)[...] = value
                else:
                    put(roots, place.path, value)
        except AttributeError as error:
            raise ModelError(
                f"env.unwrapped.{place.path[-1]} is read-only. Give GridMDPWrapper "
                "set_state(env, state)."
            ) from error
        for path in self.mujoco_paths:
            engine = get(roots, path)
            if hasattr(engine, "forward"):
                engine.forward()
            elif hasattr(engine, "set_state"):
                engine.set_state(engine.data.qpos.copy(), engine.data.qvel.copy())

    def read(self, roots: list[Any]) -> list[float]:
        """The state has all its digits, where the observation is usually float32."""
        values = {path: as_numbers(get(roots, path)) for path in self._read_paths}
        return [values[path][index] for path, index in self.sources]

    def in_bulk(self, roots: list[Any], states: np.ndarray) -> tuple[Any, ...]:
        """A row for each state, a function that writes one, a function that reads, and its input.

        They serve while the same objects hold the attributes, as after a snapshot in place.
        """
        states = self._tidy(states)
        columns = (
            zip(repeat(place.path[-1]), _column(place.example, _numbers(roots, place, states)))
            for place in self.places
        )
        holders = (get(roots, place.path[:-1]) for place in self.places)
        dicts: list[Any] = [
            each if isinstance(each, dict | list) else vars(each) for each in holders
        ]

        def write(row: Any) -> None:
            for holder, (name, value) in zip(dicts, row, strict=True):
                holder[name] = value

        is_one = isinstance(dicts[0], dict) and all(each is dicts[0] for each in dicts)
        rows = zip(
            *columns, strict=True
        )  # not a list, whose tuples would wake the garbage collector
        return rows, dicts[0].update if is_one else write, *reader(roots, self._read_paths)

    def states_from(self, values: list[Any], count: int) -> np.ndarray:
        """From all that the reader of `in_bulk` gave for `count` states, one after another."""
        tables = {
            path: np.array(values[first :: len(values) // count], float).reshape(count, -1)
            for first, path in enumerate(self._read_paths)
        }
        return np.column_stack([tables[path][:, index] for path, index in self.sources])

    @cached_property
    def _read_paths(self) -> list[Path]:
        return list(dict.fromkeys(path for path, _ in self.sources))

    def _tidy(self, states: np.ndarray) -> np.ndarray:
        states = np.where(self.integer, np.rint(states), states)
        for axis, start, end in self.periods:  # an hour of 24 may be an index
            states[:, axis] = (states[:, axis] - start) % (end - start) + start
        return states


def _numbers(roots: list[Any], place: Place, states: np.ndarray) -> np.ndarray:
    """All of the attribute's numbers, a row for each state."""
    numbers = states[:, place.axes] * place.scales + place.offsets
    if len(place.indices) == place.size:
        return numbers
    rows = np.tile(as_numbers(get(roots, place.path)), (len(states), 1))
    rows[:, place.indices] = numbers
    return rows


def _column(example: Any, rows: np.ndarray) -> list[Any]:
    if type(example) is float:
        return rows[:, 0].tolist()
    if type(example) is np.ndarray and example.dtype.kind == "f" and example.ndim:
        return list(rows.reshape(-1, *example.shape).copy())
    if type(example) in (list, tuple) and all(isinstance(item, float) for item in example):
        return list(map(type(example), rows.tolist()))
    if type(example) is int and (rows == np.rint(rows)).all():
        return rows[:, 0].astype(int).tolist()
    return [_like(example, row) for row in rows]


def _like(example: Any, numbers: np.ndarray) -> Any:
    """NumPy's floats stay float64, so that a step starts from the very vertex."""
    if isinstance(example, np.ndarray):
        numbers = numbers.reshape(example.shape)
        return numbers if example.dtype.kind == "f" else np.rint(numbers).astype(example.dtype)
    if isinstance(example, list | tuple):
        items = map(_like, example, numbers.reshape(len(example), -1))
        return getattr(type(example), "_make", type(example))(items)
    if hasattr(example, "new_tensor"):
        return example.new_tensor(numbers.reshape(example.shape))
    if not isinstance(example, int | float | np.generic):
        return example.__array_namespace__().asarray(numbers.reshape(example.shape), example.dtype)
    number = numbers.item()
    is_integer = isinstance(example, int | np.integer | np.bool_) and number.is_integer()
    return type(example)(number) if is_integer else np.float64(number)
