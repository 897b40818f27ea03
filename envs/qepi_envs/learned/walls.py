"""What happens at the bounds of the observation space."""

from typing import NamedTuple

import numpy as np

from qepi_envs.mdp.observations import Bounds


class _Stop(NamedTuple):
    """Every logged step that ended at `place` on `axis` had these `values` on the `others`."""

    axis: int
    place: float
    others: np.ndarray
    values: np.ndarray


class Walls:
    """A state stays within its limits. A wall may also reset other axes, as it does a speed."""

    def __init__(self, limits: Bounds, before: np.ndarray, after: np.ndarray) -> None:
        self._limits = limits
        self._stops = []
        for side in limits:
            for axis, hits in enumerate(np.isclose(after, side, rtol=1e-6, atol=0).T):
                if not hits.any():
                    continue
                reached, came_from = after[hits], before[hits]
                # One value is no chance if the steps came from different places, or if it is 0.
                is_telling = (np.ptp(came_from, axis=0) > 0) | (reached[0] == 0)
                is_reset = (np.ptp(reached, axis=0) == 0) & (reached != came_from).any(axis=0)
                others = np.setdiff1d(np.flatnonzero(is_reset & is_telling), axis)
                if len(others):
                    self._stops.append(_Stop(axis, side[axis], others, reached[0, others]))

    def __call__(self, states: np.ndarray) -> np.ndarray:
        states = np.clip(states, *self._limits)
        for axis, place, others, values in self._stops:
            hits = states[..., axis, None] == place
            states[..., others] = np.where(hits, values, states[..., others])
        return states
