"""Calls batched dynamics, and tells whether two sets of outcomes agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Dynamics, Outcomes


@dataclass(frozen=True)
class Held:
    """`dynamics`, with the action held for `steps`, or until the episode ends."""

    dynamics: Dynamics
    steps: int

    def __call__(self, states: np.ndarray, action: Any) -> Outcomes:
        states, going = np.array(states), np.arange(len(states))
        rewards, ended = np.zeros(len(states)), np.zeros(len(states), bool)
        for _ in range(self.steps):
            states[going], paid, ended[going] = call_dynamics(self.dynamics, states[going], action)
            rewards[going] += paid
            if not len(going := going[~ended[going]]):
                break
        return states, rewards, ended


def call_dynamics(dynamics: Dynamics, states: np.ndarray, action: Any) -> Outcomes:
    """Call `dynamics` and check what comes back. One reward or flag may serve for all states."""
    try:
        result = dynamics(states.copy(order="K"), action)  # users' functions may work in place
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"For action {action} and states of shape {states.shape}, dynamics raised "
            f"{type(error).__name__}: {brief(error)}. Mend that; the traceback above shows where."
        ) from error
    try:
        successors, rewards, terminated = result
        if np.ndim(rewards) > 1 or np.ndim(terminated) > 1:
            raise ValueError(
                f"the last two have shapes {np.shape(rewards)}, {np.shape(terminated)}"
            )
        successors = np.asarray(successors, dtype=float)
        rewards = np.broadcast_to(np.asarray(rewards, dtype=float), len(states))
        terminated = np.broadcast_to(np.asarray(terminated, dtype=bool), len(states))
        if successors.shape != states.shape:
            raise ValueError(f"next_states has shape {successors.shape}")
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"For states of shape {states.shape}, dynamics must return (next_states, rewards, "
            f"terminated) of shapes {states.shape}, ({len(states)},), ({len(states)},): {error}."
        ) from error
    if not (np.isfinite(successors).all() and np.isfinite(rewards).all()):
        row = np.argmin(np.isfinite(successors).all(axis=1) & np.isfinite(rewards))
        raise ModelError(
            f"From state {states[row]}, action {action} leads to {successors[row]} with reward "
            f"{rewards[row]}. Both must be finite: choose bounds that leave this state out."
        )
    return successors, rewards, terminated


def random_states(grid: Grid, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(grid.low, grid.high, (count, grid.ndim))


def differ(grid: Grid, first: Outcomes, second: Outcomes, tolerance: float) -> np.ndarray:
    """Which rows of two sets of outcomes disagree. Where an episode ends is of no account."""
    moved = (grid.distance(first[0], second[0]) > tolerance) & ~first[2]
    paid = np.abs(first[1] - second[1]) > tolerance * np.abs(first[1]).max()
    return moved | paid | (first[2] != second[2])


def same_dynamics(
    first: Dynamics, second: Dynamics, grid: Grid, actions: np.ndarray, probes: int = 192
) -> bool:
    batches = np.array_split(random_states(grid, max(probes, len(actions))), len(actions))
    for states, action in zip(batches, actions, strict=True):
        outcomes = (call_dynamics(dynamics, states, action) for dynamics in (first, second))
        if differ(grid, next(outcomes), next(outcomes), 1e-6).any():
            return False
    return True


def is_noisy(dynamics: Dynamics, grid: Grid, actions: np.ndarray, probes: int = 192) -> bool:
    return not same_dynamics(dynamics, dynamics, grid, actions, probes)
