"""Steps of experience, as flat arrays."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Batch(NamedTuple):
    """Trajectories laid end to end, a row for each step.

    A step leads to the next row's observation, unless it is the last of its trajectory: there the
    episode ended, or collecting did. Only those successors are stored.
    """

    observations: np.ndarray
    masks: np.ndarray  # of the choices that were legal; it has no columns for a Box
    actions: np.ndarray  # in the policy's own form
    log_probs: np.ndarray  # of the actions, under the policy that took them
    rewards: np.ndarray
    terminated: np.ndarray
    last: np.ndarray
    final_observations: np.ndarray  # a row for each step that is `last`

    @classmethod
    def join(cls, batches: Iterable["Batch"]) -> "Batch":
        return cls(*map(np.concatenate, zip(*batches, strict=True)))
