"""The public members of a model. `FiniteMDP` adds the ways to make one."""

from typing import Any

import numpy as np
from scipy import sparse

from qepi_envs.errors import is_integer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.store import Store


class MDP:
    def __init__(self, store: Store) -> None:
        self.rewards = store.rewards
        self.n_states = store.n_states
        self.n_actions = store.n_actions
        self._store = store

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("rewards", "n_states", "n_actions") and hasattr(self, name):
            raise AttributeError(
                f"An MDP never changes, so {name} cannot be assigned. Make a new one: "
                "FiniteMDP.from_arrays([mdp.transition_matrix(a) for a in range(mdp.n_actions)], "
                "rewards, substochastic=True)."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        grid = f", grid {self.grid}" if self.grid else ""
        steps = self._store.discretizer.repeat
        repeat = f", repeat {steps}" if steps > 1 else ""
        return f"<FiniteMDP: {self.n_states:,} states, {self.n_actions} actions{grid}{repeat}>"

    @property
    def grid(self) -> Grid | None:
        """The grid, with its `shape` and `vertices()`; None where states are only numbers."""
        return self._store.discretizer.grid

    def transition_matrix(self, action: int) -> sparse.csr_array:
        """P[s, s'] for one action. A row sums to the probability that the episode goes on.

        Args:
            action: The action's number, from 0.
        """
        if not (is_integer(action) and 0 <= action < self.n_actions):
            raise ValueError(f"action must be from 0 to {self.n_actions - 1}, got {action!r}.")
        return self._store.rows(np.arange(self.n_states), np.full(self.n_states, action))


def store_of(mdp: MDP) -> Store:
    return mdp._store  # noqa: SLF001  # for this package alone
