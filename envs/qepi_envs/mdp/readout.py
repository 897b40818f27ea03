"""From observations to the state that was found behind them, in a form that a file can hold."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_envs.mdp.catalogue import NUMERIC, is_listed, leaves


@dataclass(frozen=True)
class Axis:
    """Each row weighs the observed numbers, and ends with a constant.

    An angle runs over `period`. It has two rows where it is shown as a sine and a cosine.
    """

    name: str
    rows: tuple[tuple[float, ...], ...]
    whole: bool = False
    period: tuple[float, float] | None = None


@dataclass(frozen=True)
class Readout:
    """A `to_state`, for batches of flattened observations."""

    axes: tuple[Axis, ...]

    @classmethod
    def parse(cls, entries: list[dict[str, Any]]) -> "Readout":
        axes = []
        for entry in entries:
            rows, period = np.array(entry["rows"], float), entry["period"]
            if period is not None:
                start, end = period = float(period[0]), float(period[-1])
            fits = rows.ndim == 2 and 0 < len(rows) <= 1 + bool(period) and np.isfinite(rows).all()
            if not fits or (period and not -math.inf < start < end < math.inf):
                raise ValueError(f"the axis {entry['name']!r} cannot be read from observations")
            weights = tuple(map(tuple, rows.tolist()))
            axes.append(Axis(str(entry["name"]), weights, bool(entry["whole"]), period))
        return cls(tuple(axes))

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.array([axis.rows[row] for row in (0, -1) for axis in self.axes]).T

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        sums = observations.reshape(len(observations), -1) @ self._matrix[:-1] + self._matrix[-1]
        states = sums[:, : len(self.axes)]
        for number, axis in enumerate(self.axes):
            column = states[:, number]
            span = axis.period[1] - axis.period[0] if axis.period else 0
            if len(axis.rows) == 2:
                column[:] = np.arctan2(column, sums[:, len(self.axes) + number]) * (span / math.tau)
            if axis.whole:
                np.rint(column, out=column)
            if axis.period:
                column[:] = (column - axis.period[0]) % span + axis.period[0]
        return states


def flatten(space: spaces.Space, observation: Any) -> np.ndarray:
    """The numbers in one observation, as a new array."""
    if isinstance(space, NUMERIC):
        return np.array(observation, float).ravel()
    numbers = [np.ravel(v) for part, v in leaves(space, observation) if isinstance(part, NUMERIC)]
    return np.concatenate([[], *numbers], dtype=float)


def flatten_batch(space: spaces.Space, given: Any) -> np.ndarray:
    """The numbers of a Dict or Tuple: a vector for one observation, and rows for a batch."""
    if is_listed(space, given):
        return np.array([flatten_batch(space, each) for each in given])
    arrays = [(part, np.asarray(value, float)) for part, value in leaves(space, given)]
    batch = arrays[0][1].shape[: arrays[0][1].ndim - len(arrays[0][0].shape or ())]
    if len(batch) > 1 or any(array.shape != batch + (part.shape or ()) for part, array in arrays):
        raise ValueError("its parts have the wrong shapes")
    return np.concatenate([array.reshape(*batch, -1) for _, array in arrays], axis=-1)


def limits(space: spaces.Space) -> tuple[np.ndarray, np.ndarray] | None:
    """The least and the most of each number that `flatten` gives. None if there is text too."""
    ends = []
    for part, _ in leaves(space, space):
        if isinstance(part, spaces.Box):
            ends.append((part.low, part.high))
        elif isinstance(part, spaces.MultiBinary):
            ends.append((np.zeros(part.shape), np.ones(part.shape)))
        elif isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            count = part.n if isinstance(part, spaces.Discrete) else part.nvec
            ends.append((part.start, part.start + count - 1))
        else:
            return None
    low, high = (np.concatenate(each, axis=None, dtype=float) for each in zip(*ends, strict=True))
    # Older environments write "unbounded" as the largest number of the type.
    return np.where(low <= 1 - 2**31, -np.inf, low), np.where(high >= 2**31 - 1, np.inf, high)
