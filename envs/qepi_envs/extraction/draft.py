"""A quick solution that guides the building of a model: where to sample, or which bounds to take.

No agent ever sees it.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qepi_envs.bellman.solvers import solve
from qepi_envs.mdp.store import Store

_GAMMA = 0.99
_MOST_SWEEPS = 1000


class DraftSolution:
    """`values` and `q`, for the model's own rewards or for others."""

    def __init__(self, store: Store, rewards: np.ndarray | None = None) -> None:
        self._store = store if rewards is None else store.with_rewards(rewards)
        self.gamma = _GAMMA**store.discretizer.repeat
        self.values, self.q, _ = solve(self._store, _GAMMA, most_sweeps=_MOST_SWEEPS)

    def with_bonus(self, bonus: np.ndarray) -> "DraftSolution":
        """The solution when `bonus`, states x actions, is added to the rewards."""
        return DraftSolution(self._store, self._store.rewards + bonus)

    def variances(self) -> np.ndarray:
        """The variance of the successor's value, for each state and action."""
        variances = self._rows @ self.values**2 - (self._rows @ self.values) ** 2
        return variances.clip(min=0).reshape(self.q.shape)

    def visits(self, starts: np.ndarray) -> np.ndarray:
        """The greedy policy's discounted visits to each state, from these numbers of starts."""
        onward = self.gamma * self._store.rows(np.arange(len(self.q)), self.q.argmax(axis=1)).T
        total = starts
        for _ in range(_MOST_SWEEPS // 5):
            total = starts + onward @ total
        return total

    @cached_property
    def _rows(self) -> sparse.csr_array:
        return self._store.rows(*np.indices(self.q.shape).reshape(2, -1))
