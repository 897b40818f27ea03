"""Where a planner's states lie: on its grid, or at the integers that its observations show."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.agents.planner import Planner, options_of, task_of
from qepi_agents.evaluation.naming import axis_names, points
from qepi_envs.errors import ModelError
from qepi_envs.mdp.discretizer import IndexDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.observations import flatten

_MOST_AXES = 8  # more numbers than this are an image or a code, and no coordinates
_MOST_INTEGERS = 1500  # along an axis

Index = Sequence[int | slice]  # a vertex of each axis that is held, and a slice of each other


@dataclass(frozen=True)
class Layout:
    agent: Planner
    grid: Grid
    names: tuple[str, ...]

    def points(self, observations: Sequence[Any]) -> np.ndarray:
        return points(task_of(self.agent).discretizer, observations)

    def tables(self, index: Index) -> tuple[np.ndarray, np.ndarray]:
        """The values and the best action numbers in a slice."""
        values = self.agent.values[*index].copy()
        if "horizon" in options_of(self.agent):  # with a horizon, ties go to finishing sooner
            return values, self.agent.greedy_actions[*index]
        q = self.agent.q_values[*index].reshape(values.size, -1)
        return values, task_of(self.agent).discretizer.greedy(q).reshape(values.shape)


@dataclass(frozen=True)
class Lattice(Layout):
    """Enumerated states. A vertex that is no state, such as a wall, has the value NaN."""

    cells: np.ndarray  # the vertex of each state, as a row of indices

    def points(self, observations: Sequence[Any]) -> np.ndarray:
        return _numbers(self.agent, observations)

    def tables(self, index: Index) -> tuple[np.ndarray, np.ndarray]:
        drawn = [axis for axis, part in enumerate(index) if isinstance(part, slice)]
        held = [axis for axis in range(len(index)) if axis not in drawn]
        inside = (self.cells[:, held] == [index[axis] for axis in held]).all(axis=1)
        places = tuple(self.cells[inside][:, drawn].T)
        values = np.full([self.grid.shape[axis] for axis in drawn], np.nan)
        values[places] = self.agent.values[inside]
        choices = np.zeros(values.shape, int)
        choices[places] = self.agent.greedy_actions[inside]
        return values, choices


def layout_of(agent: Planner) -> Layout | None:
    task = task_of(agent)
    discretizer = task.discretizer
    if discretizer.grid is not None:
        return Layout(agent, discretizer.grid, axis_names(task))
    names = tuple(_names(discretizer.observation_space, "observation"))
    if isinstance(discretizer, IndexDiscretizer) and 2 <= len(names) <= _MOST_AXES:
        with suppress(ModelError):  # a loaded agent may not know its observations
            numbers = _numbers(agent, discretizer.observations())
            low = numbers.min(axis=0)
            sizes = np.maximum(2, numbers.max(axis=0) - low + 1)
            if (numbers == np.rint(numbers)).all() and sizes.max() <= _MOST_INTEGERS:
                cells = (numbers - low).astype(int)
                if len(np.unique(cells, axis=0)) == len(cells):  # or text tells states apart
                    grid = Grid.of(sizes.astype(int), low, low + sizes - 1)
                    return Lattice(agent, grid, names, cells)
    return None


def _numbers(agent: Planner, observations: Sequence[Any] | np.ndarray) -> np.ndarray:
    return np.array([flatten(agent.observation_space, each) for each in observations])


def _names(space: spaces.Space, name: str) -> Iterator[str]:
    """One for each number that `flatten` gives."""
    if isinstance(space, spaces.Dict):
        for key in sorted(space.spaces, key=str):
            yield from _names(space[key], key)
    elif isinstance(space, spaces.Tuple):
        for number, part in enumerate(space.spaces):
            yield from _names(part, f"{name}[{number}]")
    elif space.shape is not None:
        size = int(np.prod(space.shape))
        yield from [name] if size == 1 else (f"{name}[{number}]" for number in range(size))
