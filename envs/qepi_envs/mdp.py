"""Finite MDPs: what they all offer, and the kind that is stored as a sparse table."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from qepi_envs.errors import ModelError, is_integer
from qepi_envs.grid import Grid
from qepi_envs.interface import Interface
from qepi_envs.toy_text import read_table

ROUNDING = 1e-6  # how far from 1 probabilities may sum: enough for float32 input


class FiniteMDP(ABC):
    """States 0..n_states-1, actions 0..n_actions-1, and `rewards[state, action]`, the mean reward.

    Get one from `from_arrays`, `from_env` or `GridMDPWrapper(env).mdp`.
    """

    def __init__(self, rewards: np.ndarray, interface: Interface) -> None:
        self.rewards = rewards
        self.rewards.flags.writeable = False
        self.n_states, self.n_actions = rewards.shape
        self._interface = interface

    def __repr__(self) -> str:
        grid = f", grid {self.grid}" if self.grid else ""
        return f"<FiniteMDP: {self.n_states:,} states, {self.n_actions} actions{grid}>"

    @property
    def grid(self) -> Grid | None:
        """The grid, with its `shape` and `vertices()`; None where states are only numbers."""
        return self._interface.grid

    def transition_matrix(self, action: int) -> sparse.csr_array:
        """P[s, s'] for one action. A row sums to the probability that the episode goes on."""
        if not (is_integer(action) and 0 <= action < self.n_actions):
            raise ValueError(f"action must be from 0 to {self.n_actions - 1}, got {action!r}.")
        return self._rows(np.arange(self.n_states), np.full(self.n_states, action))

    @abstractmethod
    def _rows(self, states: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        """One row of transition probabilities for each pair of a state and an action."""

    def _endings(self, state: int, action: int) -> list[tuple[float, int]]:
        """The ways in which the episode can end here, as (probability, last state)."""
        rest = 1 - self._rows(np.array([state]), np.array([action])).sum()
        return [(float(rest), state)] if rest > 1e-12 else []

    def _start_weights(self) -> np.ndarray:
        return np.ones(self.n_states)

    @staticmethod
    def from_arrays(
        transitions: Sequence[Any] | np.ndarray,
        rewards: Any,
        terminal: Any = None,
        *,
        substochastic: bool = False,
    ) -> "FiniteMDP":
        """Build an MDP from one dense or sparse states x states matrix per action.

        `rewards` is states x actions. `terminal` is a boolean mask of states whose value is 0;
        their own rows and rewards are not used. Every other row must sum to 1, unless
        `substochastic` says that what it lacks is the chance that the episode ends.

        >>> FiniteMDP.from_arrays([[[0.5, 0.5], [0, 1]]], [[-1], [0]], terminal=[False, True])
        <FiniteMDP: 2 states, 1 actions>
        """
        rewards = np.array(rewards, dtype=float)
        if rewards.ndim != 2 or not rewards.size:
            raise ModelError(f"rewards must be states x actions, got shape {rewards.shape}.")
        n_states, n_actions = rewards.shape
        terminal = np.zeros(n_states, bool) if terminal is None else np.asarray(terminal)
        if terminal.dtype != bool or terminal.shape != (n_states,):
            raise ModelError(
                f"terminal must be a boolean mask of shape ({n_states},), "
                f"got {terminal.dtype} of shape {terminal.shape}."
            )
        rewards[terminal] = 0
        table = _interleave(transitions, n_states, n_actions)
        table.data[terminal[table.row // n_actions]] = 0
        may_fall_short = np.repeat(terminal | substochastic, n_actions)
        interface = Interface.counting(n_states, n_actions)
        start = np.ones(n_states) if terminal.all() else 1.0 - terminal
        return TableMDP(table, terminal[table.col], rewards, interface, start, may_fall_short)

    @staticmethod
    def from_env(env: gym.Env) -> "FiniteMDP":
        """Read a toy-text environment's table `P`, with its reward and action wrappers applied."""
        return TableMDP(*read_table(env))


class TableMDP(FiniteMDP):
    """An MDP as one sparse matrix, with row `state * n_actions + action`."""

    def __init__(
        self,
        table: sparse.coo_array,
        ends: np.ndarray,
        rewards: np.ndarray,
        interface: Interface,
        start: np.ndarray,
        may_fall_short: np.ndarray | bool = False,
    ) -> None:
        """`ends` marks the entries of `table` that end the episode."""
        super().__init__(np.ascontiguousarray(rewards), interface)
        totals = _check_probabilities(table, self.n_actions, may_fall_short)
        for state, action in np.argwhere(~np.isfinite(rewards))[:1]:
            raise ModelError(
                f"The reward of state {state}, action {action} is {rewards[state, action]}. "
                "Rewards must be finite."
            )
        # Error bounds rely on no row summing to more than 1, so rounding is taken out.
        data = table.data / np.where(totals > 1 - ROUNDING, totals, 1)[table.row]
        self._continuing, self._ending = (
            sparse.csr_array((data[keep], (table.row[keep], table.col[keep])), shape=table.shape)
            for keep in (~ends & (data > 0), ends & (data > 0))
        )
        self._start = start

    def _rows(self, states: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        return self._continuing[states * self.n_actions + actions]

    def _endings(self, state: int, action: int) -> list[tuple[float, int]]:
        row = self._ending[[state * self.n_actions + action]]
        listed = list(zip(row.data.tolist(), row.indices.tolist(), strict=True))
        unlisted = sum(chance for chance, _ in super()._endings(state, action)) - row.sum()
        return [*listed, (float(unlisted), state)] if unlisted > 1e-12 else listed

    def _start_weights(self) -> np.ndarray:
        return self._start


def _interleave(transitions: Any, n_states: int, n_actions: int) -> sparse.coo_array:
    if sparse.issparse(transitions) or len(transitions) != n_actions:
        raise ModelError(
            f"rewards is states x actions and has {n_actions} columns, so transitions must be a "
            f"list of {n_actions} matrices, one per action."
        )
    matrices = [sparse.coo_array(matrix, dtype=float) for matrix in transitions]
    for action, matrix in enumerate(matrices):
        if matrix.shape != (n_states, n_states):
            raise ModelError(
                f"rewards has {n_states} states, so the matrix of action {action} must be "
                f"{n_states} x {n_states}; its shape is {matrix.shape}."
            )
    table = sparse.vstack(matrices, format="coo")
    actions, states = np.divmod(table.row.astype(np.int64), n_states)
    rows = states * n_actions + actions
    return sparse.coo_array((table.data.copy(), (rows, table.col)), shape=table.shape)


def _check_probabilities(
    table: sparse.coo_array, n_actions: int, may_fall_short: np.ndarray | bool
) -> np.ndarray:
    """Return the sum of each row, or name the first row that is no probability distribution."""

    def refuse(row: int, fault: str) -> ModelError:
        state, action = divmod(row, n_actions)
        return ModelError(f"The transition probabilities of state {state}, action {action} {fault}")

    for entry in np.flatnonzero(~(table.data >= 0))[:1]:
        raise refuse(table.row[entry], f"include {table.data[entry]}. Each must be from 0 to 1.")
    totals = np.bincount(table.row, table.data, minlength=table.shape[0])
    for row in np.flatnonzero(totals > 1 + ROUNDING)[:1]:
        raise refuse(row, f"sum to {totals[row]:.7g}, not 1.")
    for row in np.flatnonzero((totals < 1 - ROUNDING) & np.logical_not(may_fall_short))[:1]:
        raise refuse(
            row,
            f"sum to {totals[row]:.7g}, not 1. If the rest is the chance that the episode ends, "
            "pass substochastic=True to from_arrays.",
        )
    return totals
