"""A regular grid over a box, and multilinear interpolation between its vertices."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qepi_envs.errors import is_integer

# Fractions are rounded to multiples of 2^-24. float32 holds those exactly, and a point that misses
# a vertex by rounding error alone leaves no stray 1e-16 among the probabilities.
STEPS_PER_CELL = {"stochastic": 2.0**24, "nearest": 1.0}


@dataclass(frozen=True)
class Grid:
    """Evenly spaced vertices from `low` to `high`, ends included, numbered in C order.

    On a periodic axis the two end vertices stand for the same point. Keeping both means that no
    cell straddles the seam, so a cell's corners are always at the same offsets from its lowest.
    """

    shape: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    periodic: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not len(self.shape) == len(self.low) == len(self.high):
            raise ValueError(
                f"grid {self.shape} has {len(self.shape)} entries, but the state has "
                f"{len(self.low)} axes. Give one int, or one int per axis."
            )
        if not self.shape or not all(is_integer(n) and n >= 2 for n in self.shape):
            raise ValueError(
                f"grid needs an integer of at least 2 vertices per axis, got {self.shape}."
            )
        for axis, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            # Older environments write "unbounded" as the largest float32, 3.4e38.
            if not -1e30 < low < high < 1e30:
                raise ValueError(
                    f"Axis {axis} of the state runs from {low:g} to {high:g}, which no grid can "
                    "cover. Pass finite bounds=(low, high), with low < high, to GridMDPWrapper."
                )
        if not all(is_integer(axis) and 0 <= axis < self.ndim for axis in self.periodic):
            raise ValueError(
                f"periodic lists indices of axes, from 0 to {self.ndim - 1}; got {self.periodic}."
            )

    @classmethod
    def of(cls, shape: Any, low: Any, high: Any, periodic: Any = ()) -> "Grid":
        """Build a grid from what users write: an int for all axes, lists, arrays."""
        low, high = (tuple(np.ravel(end).astype(float).tolist()) for end in (low, high))
        sizes = [shape] * len(low) if np.ndim(shape) == 0 else shape
        return cls(_plain(sizes), low, high, _plain(np.ravel(periodic)))

    def __str__(self) -> str:
        return "x".join(map(str, self.shape))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> np.ndarray:
        return np.subtract(self.high, self.low)

    @property
    def strides(self) -> tuple[int, ...]:
        """How far the state number moves for one step along each axis."""
        return tuple(math.prod(self.shape[axis + 1 :]) for axis in range(self.ndim))

    @cached_property
    def axes(self) -> np.ndarray:
        """A row for each axis, as compiled lookups take it. One array keeps their calls cheap."""
        cells = np.subtract(self.shape, 1)
        wraps = np.isin(np.arange(self.ndim), self.periodic)
        return np.column_stack([self.low, cells / self.span, cells, self.strides, wraps])

    def ticks(self, axis: int) -> np.ndarray:
        return np.linspace(self.low[axis], self.high[axis], self.shape[axis])

    def vertices(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The coordinates of states `start` to `stop`, one row each."""
        states = np.arange(start, self.size if stop is None else stop)
        indices = np.unravel_index(states, self.shape)
        return np.array([self.ticks(axis)[index] for axis, index in enumerate(indices)]).T

    def locate(
        self, points: np.ndarray, hopping: str = "stochastic"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, as its lowest vertex, and how far across it the point is, per axis.

        Points wrap on periodic axes and are clipped on the others.
        """
        steps = STEPS_PER_CELL[hopping]
        corners = np.zeros(len(points), np.uint32)
        fractions = np.empty((self.ndim, len(points)), np.float32)
        for axis, (n, stride) in enumerate(zip(self.shape, self.strides, strict=True)):
            position = points[:, axis] - self.low[axis]  # from here on in place, for speed
            position *= steps * (n - 1) / self.span[axis]
            position = np.rint(position, out=position)
            position *= 1 / steps
            if axis in self.periodic:
                position -= (n - 1) * np.floor(position / (n - 1))
            position = np.clip(position, 0, n - 1, out=position)
            cell = np.minimum(position, n - 2).astype(np.uint32)
            fractions[axis] = np.subtract(position, cell, out=position)
            cell *= np.uint32(stride)
            corners += cell
        return corners, fractions.T

    def vertex_weights(
        self, corners: np.ndarray, fractions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The 2^ndim vertices of each cell and their probabilities: the paper's Table 1.

        >>> Grid.of(3, [0, 0], [1, 1]).vertex_weights(np.array([0]), np.array([[0.25, 0.5]]))
        (array([[0, 1, 3, 4]]), array([[0.375, 0.375, 0.125, 0.125]]))
        """
        weights = [np.ones(corners.shape)]
        for axis in range(self.ndim):
            far = fractions[..., axis].astype(float)
            weights = [weight * side for weight in weights for side in (1 - far, far)]
        offsets = np.array(list(itertools.product((0, 1), repeat=self.ndim))) @ self.strides
        return corners[..., None] + offsets, np.stack(weights, axis=-1)

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Which points `locate` would clip, by more than rounding error."""
        beyond = np.maximum(self.low - points, points - self.high) > 1e-6 * self.span
        return np.delete(beyond, self.periodic, axis=1).any(axis=1)

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The largest gap along any axis, as a share of that axis, the short way round."""
        gaps = (first - second) / self.span
        wraps = list(self.periodic)
        gaps[..., wraps] -= np.rint(gaps[..., wraps])
        return np.abs(gaps).max(axis=-1)


def _plain(items: Sequence[Any] | np.ndarray) -> tuple[Any, ...]:
    return tuple(item.item() if isinstance(item, np.generic) else item for item in items)
