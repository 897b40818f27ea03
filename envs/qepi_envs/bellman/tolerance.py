"""Which residuals are small enough to ignore."""

from typing import NamedTuple

import numpy as np

DEFAULT_TOL = 1e-3
ROUNDING = 8 * float(np.finfo(float).eps)  # of a value, relative to its size
# A value barely above the floor, as far from a goal, need only be good enough to rank the actions.
# So its limit is at least FAINT_SHARE of its height, up to FAINT times the largest limit.
FAINT = 1e-3
FAINT_SHARE = 0.02


class Tolerance(NamedTuple):
    """The limit on each state's residual.

    It is `share` of the height of the state's value above `floor`, clipped to `least` and `most`.
    """

    most: float
    least: float
    share: float = 0.0
    floor: float = 0.0

    @classmethod
    def given(cls, tol: float, gamma: float) -> "Tolerance":
        """One limit for all states, with room to spare for rounding."""
        limit = 0.95 * tol * (1 - gamma)
        return cls(most=limit, least=limit)

    @classmethod
    def by_default(cls, gamma: float, rewards: tuple[float, float], floor: float) -> "Tolerance":
        """DEFAULT_TOL, or less where that cannot tell actions apart. `rewards` is their range.

        That is where all rewards are small, and where a goal is so far that it is worth little.
        """
        low, high = rewards
        scale = min(1.0, (high - low) or abs(high) or 1.0)
        most = cls.given(DEFAULT_TOL * scale, gamma).most
        return cls(most, least=1e-290, share=0.1 * (1 - gamma), floor=floor)

    def at(self, values: np.ndarray) -> np.ndarray:
        """The limit for each of these values."""
        heights = values - self.floor
        faint = np.minimum(FAINT_SHARE * heights, FAINT * self.most)
        limits = np.maximum(np.maximum(self.share * heights, faint), ROUNDING * np.abs(values))
        return limits.clip(self.least, self.most)
