"""`FiniteMDP`: the public face of a model."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from qepi_envs.errors import is_integer
from qepi_envs.mdp.arrays import read_arrays
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.store import Store


class FiniteMDP:
    """States 0..n_states-1, actions 0..n_actions-1, and `rewards[state, action]`, the mean reward.

    Get one from `from_arrays`, `from_env` or `GridMDPWrapper(env).mdp`.
    """

    def __init__(self, store: Store) -> None:
        self.rewards, self.n_states, self.n_actions = store.rewards, store.n_states, store.n_actions
        self._store = store

    def __repr__(self) -> str:
        grid = f", grid {self.grid}" if self.grid else ""
        return f"<FiniteMDP: {self.n_states:,} states, {self.n_actions} actions{grid}>"

    @property
    def grid(self) -> Grid | None:
        """The grid, with its `shape` and `vertices()`; None where states are only numbers."""
        return self._store.interface.grid

    def transition_matrix(self, action: int) -> sparse.csr_array:
        """P[s, s'] for one action. A row sums to the probability that the episode goes on."""
        if not (is_integer(action) and 0 <= action < self.n_actions):
            raise ValueError(f"action must be from 0 to {self.n_actions - 1}, got {action!r}.")
        return self._store.rows(np.arange(self.n_states), np.full(self.n_states, action))

    @staticmethod
    def from_arrays(
        transitions: Any,
        rewards: Any,
        terminal: Any = None,
        *,
        allowed: Any = None,
        substochastic: bool = False,
    ) -> "FiniteMDP":
        """Build an MDP from dense or sparse arrays.

        Args:
            transitions: One states x states matrix per action, in a list, a dict or one array. Or
                states x actions x states, where those two differ. Or, with `allowed`, one matrix
                with a row for each allowed pair, by state and then by action.
            rewards: By state, states x actions, or shaped like `transitions`. A reward of -inf
                marks an action that the state lacks.
            terminal: A boolean mask of the states that are worth 0, whose rows are not used.
            allowed: A states x actions mask of the actions that exist.
            substochastic: What a row lacks of summing to 1 is the chance that the episode ends.

        >>> FiniteMDP.from_arrays([[[0.5, 0.5], [0, 1]]], [[-1], [0]], terminal=[False, True])
        <FiniteMDP: 2 states, 1 actions>
        """
        return FiniteMDP(read_arrays(transitions, rewards, terminal, allowed, substochastic))

    @staticmethod
    def from_env(
        env: gym.Env,
        *,
        samples: int | None = None,
        max_states: int | None = None,
        seed: int | None = 0,
    ) -> "FiniteMDP":
        """The model of any environment with finitely many observations.

        A toy-text table `P` is read. Otherwise the states are found by stepping a private copy.

        Args:
            env: The environment, with its wrappers. It is never stepped itself.
            samples: Steps per state and action, where they are noisy. By default, as many as the
                choice of action needs.
            max_states: Exploring is refused beyond this many states. By default, beyond 100,000
                or 45 seconds.
            seed: Seeds the exploring.
        """
        from qepi_envs.options import Options  # these build on this module
        from qepi_envs.task import find_task

        options = Options(samples=samples, max_states=max_states, seed=seed or 0, kind="finite")
        plan = find_task(env, options).plan
        assert plan is not None
        return plan.mdp


def store_of(mdp: FiniteMDP) -> Store:
    return mdp._store  # noqa: SLF001  # the one door behind the public face
