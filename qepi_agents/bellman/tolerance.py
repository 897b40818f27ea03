"""Which residuals are small enough to ignore."""

from typing import NamedTuple

import numpy as np

DEFAULT_TOL = 1e-3
ROUNDING = 8 * float(np.finfo(float).eps)  # of a value, relative to its size
# A value that is barely above the floor need only be known well enough to point the way.
FAINT, FAINT_SHARE = 1e-3, 0.02


class Tolerance(NamedTuple):
    """A state's limit is `share` of its value's height above `floor`, from `least` to `most`."""

    most: float
    least: float
    share: float = 0.0
    floor: float = 0.0

    @classmethod
    def given(cls, tol: float, gamma: float) -> "Tolerance":
        """One limit for all states, with room to spare for rounding."""
        return cls(*[0.95 * tol * (1 - gamma)] * 2)

    @classmethod
    def by_default(cls, gamma: float, rewards: tuple[float, float], floor: float) -> "Tolerance":
        """Tighter where DEFAULT_TOL would hide the policy, given the least and largest reward.

        That is where all rewards are small, and where a goal is so far that it is worth little.
        """
        scale = min(1.0, (rewards[1] - rewards[0]) or abs(rewards[1]) or 1.0)
        return cls(cls.given(DEFAULT_TOL * scale, gamma).most, 1e-290, 0.1 * (1 - gamma), floor)

    def at(self, values: np.ndarray) -> np.ndarray:
        heights = values - self.floor
        faint = np.minimum(FAINT_SHARE * heights, FAINT * self.most)
        limits = np.maximum(np.maximum(self.share * heights, faint), ROUNDING * np.abs(values))
        return limits.clip(self.least, self.most)
