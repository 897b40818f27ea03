"""What a smooth fit leaves over, as the nearest logged steps show it: walls, and noise."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qepi_envs.learned.neighbours import ACTION_WEIGHT, nearest

_NEIGHBOURS = 16
_LEAST_RADIUS = 0.03
_BLOCK = 25  # steps in a row, which lie near each other whatever the log covers


class Nearby(NamedTuple):
    """For each state and action."""

    rows: np.ndarray  # of the most similar logged step
    corrections: np.ndarray  # to each output
    around: np.ndarray  # the rows of the nearest logged states, by distance
    distances: np.ndarray  # by state alone, to the nearest logged one


class Residuals:
    """A residual that neighbours share is a feature, such as a wall. The rest is noise.

    Attributes:
        radius: How far from the log its own steps lie, when they are left out of it.
        noise: The typical size of each output's noise, or 0.
    """

    def __init__(
        self, states: np.ndarray, actions: np.ndarray, residuals: np.ndarray, times: np.ndarray
    ) -> None:
        """`residuals` has a column for each output, and `times` are the steps' rows in the log."""
        self._states = states.astype(np.float32)
        self._actions = (ACTION_WEIGHT * actions).astype(np.float32)
        self._residuals = residuals
        count = min(_NEIGHBOURS, len(states))
        self._around = KDTree(states).query(states, [*range(1, count + 1)])[1]
        both = np.hstack([self._states, self._actions])
        gaps, self._alike = KDTree(both).query(both, [*range(1, count + 1)])

        odd = times // _BLOCK % 2 == 1
        self.radius = _LEAST_RADIUS
        if odd.any() and not odd.all():
            apart = KDTree(states[~odd]).query(states[odd])[0]
            self.radius = max(self.radius, float(np.quantile(apart, 0.8)))

        # How much of its nearest neighbour's residual does a step share?
        other = min(1, count - 1)
        offered = self._fade(gaps[:, other] ** 2)[:, None] * residuals[self._alike[:, other]]
        shared = (offered * residuals).sum(axis=0) / (np.square(offered).sum(axis=0) + 1e-300)
        self._shared = shared.clip(0, 1)
        self._leftovers = residuals - self._shared * offered
        self.noise = np.median(np.abs(self._leftovers), axis=0)

    def closest(self, states: np.ndarray) -> np.ndarray:
        """The row of the nearest logged state."""
        return nearest(states, self._states)

    def near(self, states: np.ndarray, actions: np.ndarray) -> Nearby:
        """`actions` is 1 x actions x features, or states x 1 x features."""
        candidates = self._around[self.closest(states)]
        offsets = self._states[candidates] - states[:, None].astype(np.float32)
        by_state = np.einsum("ijk,ijk->ij", offsets, offsets)
        wanted = (ACTION_WEIGHT * actions).astype(np.float32)
        squares = by_state[:, None]
        for column in range(wanted.shape[2]):
            taken = self._actions[:, column][candidates]
            squares = squares + np.square(taken[:, None] - wanted[:, :, column, None])
        best = squares.argmin(axis=2)
        rows = np.take_along_axis(candidates, best, axis=1)
        fade = self._fade(np.take_along_axis(squares, best[..., None], axis=2))
        distances = np.sqrt(by_state[:, :1])
        return Nearby(rows, fade * (self._shared * self._residuals)[rows], candidates, distances)

    def draw(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The noise of a step like each of these. A state's actions share their luck."""
        picks = rng.integers(self._alike.shape[1], size=(len(rows), 1))
        return self._leftovers[self._alike[rows, picks]]

    def _fade(self, squared_distances: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum(squared_distances / self.radius**2, 30))
