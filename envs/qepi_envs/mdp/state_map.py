"""The observation-to-state map that inference finds, in a form that a file can hold."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Axis:
    """One axis of the state, as a linear function of the observed numbers.

    Each row holds a weight for every observed number, and then a constant. An angle that is shown
    as a sine and a cosine has a row for each of the two, and any other axis has one row.
    """

    name: str
    rows: tuple[tuple[float, ...], ...]
    integer: bool = False
    period: tuple[float, float] | None = None  # of an angle: where it starts and ends

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "rows": self.rows, "whole": self.integer, "period": self.period}

    @classmethod
    def parse(cls, entry: dict[str, Any]) -> "Axis":
        rows = np.array(entry["rows"], float)
        period = entry["period"]
        fits = rows.ndim == 2 and np.isfinite(rows).all() and len(rows) in (1, 2 if period else 1)
        if period is not None:
            start, end = map(float, period)
            period = start, end
            fits = fits and -math.inf < start < end < math.inf
        if not fits:
            raise ValueError(f"the axis {entry['name']!r} cannot be read from observations")
        weights = tuple(map(tuple, rows.tolist()))
        return cls(str(entry["name"]), weights, bool(entry["whole"]), period)


@dataclass(frozen=True)
class StateMap:
    """A `to_state`, for batches of flattened observations."""

    axes: tuple[Axis, ...]

    @cached_property
    def _matrix(self) -> np.ndarray:
        """A column for each axis' first row, and then one for each axis' last."""
        return np.array([axis.rows[row] for row in (0, -1) for axis in self.axes]).T

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        sums = observations.reshape(len(observations), -1) @ self._matrix[:-1] + self._matrix[-1]
        states = sums[:, : len(self.axes)]
        for number, axis in enumerate(self.axes):
            column = states[:, number]
            span = axis.period[1] - axis.period[0] if axis.period else 0
            if len(axis.rows) == 2:
                column[:] = np.arctan2(column, sums[:, len(self.axes) + number]) * (span / math.tau)
            if axis.integer:
                np.rint(column, out=column)
            if axis.period:
                column[:] = (column - axis.period[0]) % span + axis.period[0]
        return states

    def invert(self, states: np.ndarray) -> np.ndarray | None:
        """The flattened observation of each state, or None if the states leave a number open."""
        rows = np.array([row for axis in self.axes for row in axis.rows])
        weights, constants = rows[:, :-1], rows[:, -1]
        if len(rows) != weights.shape[1] or not weights.any(axis=0).all():
            return None
        sums = []
        for axis, column in zip(self.axes, states.T, strict=True):
            if axis.period and len(axis.rows) == 2:
                radians = column * (math.tau / (axis.period[1] - axis.period[0]))
                sums += [np.sin(radians), np.cos(radians)]
            else:
                sums.append(column)
        return np.linalg.solve(weights, np.array(sums) - constants[:, None]).T
