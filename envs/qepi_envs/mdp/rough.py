"""A rough solution, which only guides the building of a model: where to sample, or which bounds.

No agent ever sees it.
"""

import numpy as np
from scipy import sparse

from qepi_envs.mdp.store import Store

_GAMMA = 0.99
_MOST_SWEEPS = 1000


class Rough:
    def __init__(self, store: Store, rewards: np.ndarray | None = None) -> None:
        rewards = store.rewards if rewards is None else rewards
        self.interface, self.gamma = store.interface, _GAMMA**store.interface.repeat
        self.rows: sparse.csr_array = store.rows(*np.indices(rewards.shape).reshape(2, -1))
        values = np.full(store.n_states, min(0, rewards.max(axis=1).min()) / (1 - self.gamma))
        for _ in range(_MOST_SWEEPS):
            self.q = rewards + self.onward(self.rows, values)
            before, values = values, self.q.T.copy().max(axis=0)  # far quicker along this axis
            changes = values - before
            if not store.can_end:  # MacQueen: what all values share can be added at once
                values += changes.mean() * self.gamma / (1 - self.gamma)
                changes -= changes.mean()
            if np.abs(changes).max() <= 1e-6 * np.abs(values).max():
                break
        self.values, self.q = values, rewards + self.onward(self.rows, values)

    def onward(self, rows: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """The discounted value of the successor, for each state and action."""
        return self.gamma * (rows @ values).reshape(len(values), -1)

    def variances(self) -> np.ndarray:
        """Of the successor's value, for each state and action."""
        spread = self.rows @ self.values**2 - (self.rows @ self.values) ** 2
        return spread.clip(min=0).reshape(self.q.shape)

    def visits(self, starts: np.ndarray) -> np.ndarray:
        """How often its policy is in each state, discounted, from these numbers of starts."""
        n_states, n_actions = self.q.shape
        onward = self.gamma * self.rows[np.arange(n_states) * n_actions + self.q.argmax(axis=1)].T
        total = starts
        for _ in range(_MOST_SWEEPS // 5):
            total = starts + onward @ total
        return total
