"""A rough solution, which only guides the building of a model: where to sample, or which bounds.

No agent ever sees it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from qepi_envs.mdp.store import Store

GAMMA = 0.99
_MOST_SWEEPS = 1000


class Rough:
    def __init__(self, store: Store, rewards: np.ndarray | None = None) -> None:
        rewards = store.rewards if rewards is None else rewards
        self.interface = store.interface
        self.rows: sparse.csr_array = store.rows(*np.indices(rewards.shape).reshape(2, -1))
        values = np.full(store.n_states, min(0, rewards.max(axis=1).min()) / (1 - GAMMA))
        for _ in range(_MOST_SWEEPS):
            self.q = rewards + GAMMA * (self.rows @ values).reshape(rewards.shape)
            before, values = values, self.q.max(axis=1)
            if np.abs(values - before).max() <= 1e-6 * np.abs(values).max():
                break
        self.values = values

    def variances(self) -> np.ndarray:
        """Of the successor's value, for each state and action."""
        spread = self.rows @ self.values**2 - (self.rows @ self.values) ** 2
        return spread.clip(min=0).reshape(self.q.shape)

    def visits(self, starts: np.ndarray) -> np.ndarray:
        """How often its policy is in each state, discounted, from these numbers of starts."""
        n_states, n_actions = self.q.shape
        onward = GAMMA * self.rows[np.arange(n_states) * n_actions + self.q.argmax(axis=1)].T
        total = starts
        for _ in range(_MOST_SWEEPS // 5):
            total = starts + onward @ total
        return total

    def act(self, observation: Any, step: int) -> Any:
        return self.interface.actions[self._blend(self.q, observation).argmax()]

    def value(self, observation: Any, step: int) -> float:
        return float(self._blend(self.values, observation))

    def _blend(self, table: np.ndarray, observation: Any) -> Any:
        states, weights = self.interface.locate(observation)
        return weights[weights > 0] @ table[states[weights > 0]]  # 0 times -inf is no number
