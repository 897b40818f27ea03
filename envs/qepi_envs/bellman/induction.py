"""Backward induction: the best policy for each number of steps that are left."""

from dataclasses import dataclass

import numpy as np

from qepi_envs.bellman.backup import action_values
from qepi_envs.mdp.store import Arrays

_TIE = 1e-13  # actions tie if they differ by less than this share of the best value
_PER_STEP = 1e-30  # a penalty that makes tied actions finish sooner; below any real difference


@dataclass
class Induction:
    """`scores[k - 1]` ranks the actions with k steps left, for the first `stages` of k.

    Scores are advantages, so float32 is precise where it matters: near 0.
    """

    scores: np.ndarray  # horizon x states x actions
    q: np.ndarray  # at the last stage that was worked out
    durations: np.ndarray  # likewise: the mean number of steps until the episode is over
    stages: int = 0

    @classmethod
    def start(cls, horizon: int, n_states: int, n_actions: int) -> "Induction":
        scores = np.empty((horizon, n_states, n_actions), np.float32)
        return cls(scores, np.zeros((n_states, n_actions)), np.zeros(n_states))

    def advance(self, model: Arrays, gamma: float) -> None:
        """Work out the stage with one more step left."""
        q = action_values(model, gamma, self.q.max(axis=1), np.empty_like(self.q))
        counting = model._replace(rewards=np.broadcast_to(np.float32(1), q.shape))
        steps = action_values(counting, 1.0, self.durations, np.empty_like(q))
        best = q.max(axis=1, keepdims=True)
        tied = q >= best - _TIE * np.abs(best)
        durations = np.where(tied, steps, np.inf).min(axis=1)
        self.scores[self.stages] = np.where(
            tied, _PER_STEP * (durations[:, None] - steps), q - best
        )
        self.q = q
        self.durations = durations
        self.stages += 1


def values_after(model: Arrays, gamma: float, stages: int) -> np.ndarray:
    """The optimal values with this many steps left."""
    q = np.zeros(model.rewards.shape)
    for _ in range(stages):
        action_values(model, gamma, q.max(axis=1), q)
    return q.max(axis=1)
