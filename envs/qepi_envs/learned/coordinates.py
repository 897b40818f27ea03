"""The axes of the state behind logged observations, and the numbers that a regression sees."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_envs.learned.log import Log, holds_integers
from qepi_envs.mdp.observations import Bounds, flat_bounds
from qepi_envs.mdp.places import number_names
from qepi_envs.mdp.state_map import Axis, StateMap
from qepi_envs.simulation.masks import Choices

_MOST_CODED = 32  # choices of an action that get a one-hot code. More are taken to be in order.


class Coordinates:
    """A constant is no axis, and two numbers whose squares sum to 1 are one.

    Attributes:
        state_map: From flattened observations to states.
        low, high: The range of the logged states.
        limits: The range that the observation space allows.
        periods: For each axis, its period, or 0.
        integer: Which axes hold integers.
    """

    def __init__(self, log: Log, space: spaces.Space) -> None:
        seen = np.concatenate([log.observations, log.next_observations])
        least, most = seen.min(axis=0), seen.max(axis=0)
        bounds: Any = flat_bounds(space)
        # A bound that the log breaks is no bound.
        floor = np.where(least < bounds[0] - 1e-6 * np.abs(least), -np.inf, bounds[0])
        ceiling = np.where(most > bounds[1] + 1e-6 * np.abs(most), np.inf, bounds[1])
        integer = holds_integers(space) | (seen == np.rint(seen)).all(axis=0)

        varying = np.flatnonzero(most > least).tolist()
        sine_of = dict(_angles(seen, [column for column in varying if not integer[column]]))
        self._constants = seen[0]
        self._columns = [column for column in varying if column not in sine_of.values()]
        self._angles = [self._columns.index(column) for column in sine_of]
        self._sines = list(sine_of.values())

        unit = [tuple(row) for row in np.eye(seen.shape[1], seen.shape[1] + 1).tolist()]
        names = number_names(space)
        axes = []
        for column in self._columns:
            if (sine := sine_of.get(column)) is not None:
                period = _turn(np.arctan2(seen[:, sine], seen[:, column]))
                name = f"the angle of {names[column]} and {names[sine]}"
                axes.append(Axis(name, (unit[sine], unit[column]), period=period))
            else:
                changes = log.next_observations[:, column] - log.observations[:, column]
                allowed = floor[column], ceiling[column] + integer[column]
                wrap = _wrap(changes, least[column], most[column], allowed)
                axes.append(Axis(names[column], (unit[column],), bool(integer[column]), wrap))
        self.state_map = StateMap(tuple(axes))
        self.is_identity = len(axes) == seen.shape[1]
        self.integer = integer[self._columns]
        self.periods = np.array([np.ptp(axis.period or (0,)) for axis in axes], float)
        self._origins = np.array([(axis.period or (0,))[0] for axis in axes], float)

        states = self.state_map(seen)
        self.low, self.high = states.min(axis=0), states.max(axis=0)
        self.circular = (self.periods > 0) & (self.high - self.low > self.periods / 2)
        self.limits = (
            np.where(self.periods > 0, -np.inf, floor[self._columns]),
            np.where(self.periods > 0, np.inf, ceiling[self._columns]),
        )

    def observations(self, states: np.ndarray) -> np.ndarray:
        rows = np.tile(self._constants, (len(states), 1))
        rows[:, self._columns] = states
        angles = states[:, self._angles]
        rows[:, [self._columns[axis] for axis in self._angles]] = np.cos(angles)
        rows[:, self._sines] = np.sin(angles)
        return rows

    def features(self, states: np.ndarray) -> np.ndarray:
        """Each axis scaled so that the log spans about 1. A circular one is a point on a circle."""
        scaled = (states - (self.low + self.high) / 2) / (self.high - self.low)
        if not self.circular.any():
            return scaled
        radians = states[..., self.circular] * (math.tau / self.periods[self.circular])
        parts = scaled[..., ~self.circular], np.cos(radians) / 3, np.sin(radians) / 3
        return np.concatenate(parts, axis=-1)

    def change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The short way round, on a periodic axis."""
        change = after - before
        wraps = self.periods > 0
        change[:, wraps] -= self.periods[wraps] * np.rint(change[:, wraps] / self.periods[wraps])
        return change

    def settle(self, states: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The nearest possible states within `bounds(margin)`, and which had gone beyond those."""
        states = np.clip(states, *self.limits)
        if self.integer.any():
            states = np.where(self.integer, np.rint(states), states)
        for axis in np.flatnonzero(self.circular):
            turns = np.floor((states[..., axis] - self._origins[axis]) / self.periods[axis])
            states[..., axis] -= turns * self.periods[axis]
        settled = np.clip(states, *self.bounds(margin))
        return settled, (settled != states).any(axis=-1)

    def overshoots(self, states: np.ndarray) -> np.ndarray:
        """Which states are beyond the `limits`, by more than a fit's error or rounding."""
        slack = np.where(self.integer, 0.5, 1e-3 * (self.high - self.low))
        low, high = self.limits
        return np.logical_or.reduce((states < low - slack) | (states > high + slack), axis=-1)

    def bounds(self, margin: float) -> Bounds:
        """The range of the log, widened by this share of it on each side."""
        extra = margin * (self.high - self.low)
        extra = np.where(self.integer, np.ceil(extra), extra)
        low = np.maximum(self.low - extra, self.limits[0])
        high = np.minimum(self.high + extra, self.limits[1])
        return (
            np.where(self.circular, self._origins, low),
            np.where(self.circular, self._origins + self.periods, high),
        )


class ActionCode:
    """Flattened actions as the inputs of a regression, each of which spans about 1."""

    def __init__(self, log: Log, space: Any) -> None:
        sizes = Choices(space).counts.tolist()
        low, high = flat_bounds(space) or ((), ())
        is_bounded = np.isfinite(low) & np.isfinite(high)
        low = np.where(is_bounded, low, log.actions.min(axis=0))
        high = np.where(is_bounded, high, log.actions.max(axis=0))
        self._low = low
        self._span = np.where(high > low, high - low, 1)
        self._sizes = sizes or [0] * len(low)

    def __call__(self, actions: np.ndarray) -> np.ndarray:
        columns = []
        for part, size in enumerate(self._sizes):
            offsets = actions[..., part, None] - self._low[part]
            is_coded = 2 < size <= _MOST_CODED
            columns.append(offsets == np.arange(size) if is_coded else offsets / self._span[part])
        return np.concatenate(columns, axis=-1) - 0.5


def _angles(seen: np.ndarray, columns: list[int]) -> Iterator[tuple[int, int]]:
    """The pairs of columns that are a cosine and a sine. Which is which does not matter."""
    squares = seen[:: 1 + len(seen) // 5000] ** 2
    free = set(columns)
    for first, second in itertools.combinations(columns, 2):
        is_circle = np.abs(squares[:, first] + squares[:, second] - 1).max() < 1e-4
        if is_circle and {first, second} <= free:
            free -= {first, second}
            yield first, second


def _turn(angles: np.ndarray) -> tuple[float, float]:
    """One turn, whose seam is not among the angles, unless they go most of the way round."""
    middle = math.atan2(np.sin(angles).mean(), np.cos(angles).mean())
    if np.ptp((angles - middle + math.pi) % math.tau) > math.pi:
        middle = 0
    return middle - math.pi, middle + math.pi


def _wrap(
    changes: np.ndarray, least: float, most: float, allowed: tuple[float, float]
) -> tuple[float, float] | None:
    """The period of a number that jumps from end to end, by what is else an ordinary step."""
    jumps = np.abs(changes) > (most - least) / 2
    if jumps.all() or not jumps.any():
        return None
    ordinary = np.abs(changes[~jumps]).max()
    for start, end in (allowed, (-math.pi, math.pi), (0, math.tau), (-180, 180), (0, 360)):
        period = end - start
        covers = math.isfinite(period) and start - 1e-6 <= least and most <= end + 1e-6
        if covers and (period - np.abs(changes[jumps])).max() <= 1.5 * ordinary < period / 2:
            return float(start), float(end)
    return None
