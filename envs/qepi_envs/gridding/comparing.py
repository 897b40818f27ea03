"""Calls batched dynamics, and holds them against each other and against ordinary play."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, brief, warn_of_model
from qepi_envs.handling.stepping import reset, step_in_full
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Dynamics, Interface, Outcomes

TOLERANCE = 1e-4  # as a share of an axis or of the rewards' scale; observations are float32
PLAYED_STEPS = 240
_EPISODE_STEPS = 60


class Play(NamedTuple):
    """Steps of ordinary episodes. Step i drew its noise from a generator seeded with i."""

    states: np.ndarray
    actions: np.ndarray
    outcomes: Outcomes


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


def play(env: gym.Env, interface: Interface) -> Play:
    """Play random actions from ordinary resets, setting no state."""
    rng = np.random.default_rng(0)
    rows = []
    steps_left = 0
    for index in range(PLAYED_STEPS):
        if not steps_left:
            observation = np.array(reset(env, index), dtype=float)
            steps_left = _EPISODE_STEPS
        action = interface.actions[rng.integers(len(interface.actions))]
        env.np_random = np.random.default_rng(index)
        successor, reward, terminated, truncated = step_in_full(env, action, observation)
        rows.append((observation, action, successor, reward, terminated))
        observation, steps_left = successor, 0 if terminated or truncated else steps_left - 1
    before, actions, after, rewards, ends = map(np.array, zip(*rows, strict=True))
    return Play(interface.states(before), actions, (interface.states(after), rewards, ends))


def check_starts(grid: Grid, played: Play) -> None:
    if grid.outside(played.states[:1])[0]:
        warn_of_model(
            f"An episode starts at {played.states[0]}, outside the grid, which runs from "
            f"{grid.low} to {grid.high}. Widen bounds."
        )


def first_fault(grid: Grid, played: Play, first: Outcomes, second: Outcomes) -> str | None:
    """Describe a step that two replays got wrong, beyond what their own scatter explains."""
    real = played.outcomes
    wrong = differ(grid, real, first, TOLERANCE)
    if differ(grid, first, second, TOLERANCE).any():  # noise that np_random does not control

        def gaps(one: Outcomes, other: Outcomes) -> np.ndarray:
            return np.median([grid.distance(one[0], other[0]), np.abs(one[1] - other[1])], axis=1)

        floor = TOLERANCE * np.array([1, np.abs(real[1]).max()])
        scatter = np.mean([grid.distance(first[0], second[0]), np.abs(first[1] - second[1])], 1)
        if (gaps(real, first) <= 2 * scatter + floor).all():
            return None
    if wrong.sum() <= 1:  # a rounded observation can fall on the other side of a threshold
        return None
    row = int(np.argmax(wrong))
    was, got = (
        f"{o[0][row]} (reward {o[1][row]:g}, terminated {o[2][row]})" for o in (real, first)
    )
    return (
        f"from {played.states[row]}, action {played.actions[row]} led to {was} in an episode, "
        f"but to {got} in the model."
    )
