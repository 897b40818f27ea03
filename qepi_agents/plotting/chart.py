"""Where a task's states lie: on its grid, or at the integers that its observations show."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qepi_agents.evaluation.naming import axis_names, observation_names, points
from qepi_agents.planning.plan import Plan
from qepi_envs.errors import ModelError
from qepi_envs.finite import numbers_at
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer, IndexDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.observations import flatten
from qepi_envs.task import Task
from qepi_envs.types import Observation

_MOST_AXES = 8  # more numbers than this are an image or a code, and no coordinates
_MOST_INTEGERS = 1500  # along an axis

Index = Sequence[int | slice]  # a vertex of each axis that is held, and a slice of each other


@dataclass(frozen=True)
class Chart:
    task: Task
    grid: Grid
    names: tuple[str, ...]

    def points(self, observations: Sequence[Observation]) -> np.ndarray:
        return points(self.task.discretizer, observations)

    def numbers(self, places: np.ndarray) -> np.ndarray:
        """The other way: those of the observation at each point."""
        discretizer = self.task.discretizer
        if isinstance(discretizer, GridDiscretizer):
            return numbers_at(discretizer, places)
        vertices, weights = self.grid.vertex_weights(*self.grid.locate(places, "nearest"))
        return (vertices * weights).sum(axis=1, keepdims=True)  # an observation is a vertex

    def renamed(self, names: Sequence[str]) -> Self:
        """With these names for an observation's numbers, on the axes that are such a number."""
        if (
            getattr(self.task.discretizer, "to_state", None) is None
            and len(names) == self.grid.ndim
        ):
            return replace(self, names=tuple(names))
        given = dict(zip(observation_names(self.task), names, strict=True))
        return replace(self, names=tuple(given.get(name, name) for name in self.names))

    def tables(self, plan: Plan, index: Index) -> tuple[np.ndarray, np.ndarray]:
        """The values and the best action numbers in a slice."""
        values = plan.values.reshape(self.grid.shape)[*index].copy()
        scores = plan.predictor.table(0).reshape(*self.grid.shape, -1)[*index]
        choices = plan.discretizer.greedy(scores.reshape(values.size, -1))
        return values, choices.reshape(values.shape)


@dataclass(frozen=True)
class Lattice(Chart):
    """Enumerated states. A vertex that is no state, such as a wall, has the value NaN."""

    cells: np.ndarray  # the vertex of each state, as a row of indices

    def points(self, observations: Sequence[Observation]) -> np.ndarray:
        return _flattened(self.task.discretizer, observations)

    def numbers(self, places: np.ndarray) -> np.ndarray:
        return places

    def tables(self, plan: Plan, index: Index) -> tuple[np.ndarray, np.ndarray]:
        drawn = [axis for axis, part in enumerate(index) if isinstance(part, slice)]
        held = [axis for axis in range(len(index)) if axis not in drawn]
        inside = (self.cells[:, held] == [index[axis] for axis in held]).all(axis=1)
        places = tuple(self.cells[inside][:, drawn].T)
        values = np.full([self.grid.shape[axis] for axis in drawn], np.nan)
        values[places] = plan.values[inside]
        choices = np.zeros(values.shape, int)
        choices[places] = plan.greedy_actions()[inside]
        return values, choices


def chart_of(task: Task) -> Chart | None:
    discretizer = task.discretizer
    if discretizer.grid is not None:
        return Chart(task, discretizer.grid, axis_names(task))
    names = observation_names(task)
    if isinstance(discretizer, IndexDiscretizer) and 2 <= len(names) <= _MOST_AXES:
        with suppress(ModelError):  # a loaded agent may not know its observations
            numbers = _flattened(discretizer, discretizer.observations())
            low = numbers.min(axis=0)
            sizes = np.maximum(2, numbers.max(axis=0) - low + 1)
            if (numbers == np.rint(numbers)).all() and sizes.max() <= _MOST_INTEGERS:
                cells = (numbers - low).astype(int)
                if len(np.unique(cells, axis=0)) == len(cells):  # or text tells states apart
                    grid = Grid.of(sizes.astype(int), low, low + sizes - 1)
                    return Lattice(task, grid, names, cells)
    return None


def _flattened(
    discretizer: Discretizer, observations: Sequence[Observation] | np.ndarray
) -> np.ndarray:
    return np.array([flatten(discretizer.observation_space, each) for each in observations])
