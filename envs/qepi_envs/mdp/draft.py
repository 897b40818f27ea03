"""A quick solution that guides the building of a model: where to sample, or which bounds to take.

No agent ever sees it.
"""

import copy
from typing import Self

import numpy as np

from qepi_envs.mdp.store import Store

_GAMMA = 0.99
_MOST_SWEEPS = 1000


class DraftSolution:
    """`values` and `q` by plain value iteration, for the model's own rewards or for others."""

    def __init__(self, store: Store, rewards: np.ndarray | None = None) -> None:
        rewards = store.rewards if rewards is None else rewards
        self.gamma = _GAMMA**store.discretizer.repeat
        self._rows = store.rows(*np.indices(rewards.shape).reshape(2, -1))
        self._can_end = store.can_end
        floor = min(0, rewards.max(axis=1).min()) / (1 - self.gamma)
        self._solve(rewards, np.full(store.n_states, floor))

    def with_bonus(self, bonus: np.ndarray) -> Self:
        """The solution when `bonus`, states x actions, is added to the rewards."""
        other = copy.copy(self)
        other._solve(self._rewards + bonus, self.values)  # noqa: SLF001  # of the same class
        return other

    def _solve(self, rewards: np.ndarray, values: np.ndarray) -> None:
        for _ in range(_MOST_SWEEPS):
            q = rewards + self._onward(values)
            before = values
            values = q.T.copy().max(axis=0)  # far quicker along this axis
            changes = values - before
            if not self._can_end:  # MacQueen: what all values share can be added at once
                values += changes.mean() * self.gamma / (1 - self.gamma)
                changes -= changes.mean()
            if np.abs(changes).max() <= 1e-6 * np.abs(values).max():
                break
        self._rewards = rewards
        self.values = values
        self.q = rewards + self._onward(values)

    def _onward(self, values: np.ndarray) -> np.ndarray:
        """The discounted value of the successor, for each state and action."""
        return self.gamma * (self._rows @ values).reshape(len(values), -1)

    def variances(self) -> np.ndarray:
        """The variance of the successor's value, for each state and action."""
        variances = self._rows @ self.values**2 - (self._rows @ self.values) ** 2
        return variances.clip(min=0).reshape(self.q.shape)

    def visits(self, starts: np.ndarray) -> np.ndarray:
        """The greedy policy's discounted visits to each state, from these numbers of starts."""
        n_states, n_actions = self.q.shape
        onward = self.gamma * self._rows[np.arange(n_states) * n_actions + self.q.argmax(axis=1)].T
        total = starts
        for _ in range(_MOST_SWEEPS // 5):
            total = starts + onward @ total
        return total
