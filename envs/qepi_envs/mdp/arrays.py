"""Reads an MDP from the arrays that users hold."""

from typing import Any

import numpy as np
from scipy import sparse

from qepi_envs.errors import ModelError, warn_of_model
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.table_store import TableStore


def read_arrays(transitions: Any, rewards: Any, terminal: Any, substochastic: bool) -> TableStore:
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
    for state in np.flatnonzero(terminal & (np.isfinite(rewards) & (rewards != 0)).any(axis=1))[:1]:
        warn_of_model(
            f"State {state} is terminal and has rewards, which are dropped: a terminal state is "
            "worth 0. Pay them on the steps that enter it, or set them to 0."
        )
    rewards[terminal] = 0
    table = _interleave(transitions, n_states, n_actions)
    table.data[terminal[table.row // n_actions]] = 0
    may_fall_short = np.repeat(terminal | substochastic, n_actions)
    interface = Interface.counting(n_states, n_actions)
    start = np.ones(n_states) if terminal.all() else 1.0 - terminal
    return TableStore(table, terminal[table.col], rewards, interface, start, may_fall_short)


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
