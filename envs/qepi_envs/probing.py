"""The general route to a model: put a copy of the environment in a state, and step it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.interface import Interface

Outcomes = tuple[np.ndarray, np.ndarray, np.ndarray]  # next states, rewards, terminated
FullStep = tuple[np.ndarray, float, bool, bool]  # observation, reward, terminated, truncated
Dynamics = Callable[[np.ndarray, Any], Outcomes]
SetState = Callable[[gym.Env, np.ndarray], Any]


@dataclass
class Prober:
    """Batched dynamics by real steps. `env` must be a private copy."""

    env: gym.Env
    interface: Interface
    set_state: SetState | None = None

    def __call__(self, states: np.ndarray, action: Any) -> Outcomes:
        successors, rewards, terminated = zip(
            *(self._probe(state, action) for state in states), strict=True
        )
        found = np.array(successors, dtype=float)
        found = found if self.set_state is None else self.interface.states(found)
        return found.reshape(states.shape), np.array(rewards), np.array(terminated)

    def _probe(self, state: np.ndarray, action: Any) -> tuple[np.ndarray, float, bool]:
        self.env.reset()  # clears what the last probe left, such as CartPole's "already fallen"
        self.place(state)
        observation, reward, terminated = step(self.env, action)
        # The state itself has all its digits, where the observation is usually float32.
        successor = own_state(self.env) if self.set_state is None else observation
        return successor, reward, terminated

    def place(self, state: np.ndarray) -> None:
        state = np.rint(state).astype(int) if self.interface.counts else np.array(state, float)
        if self.set_state is not None:
            self.set_state(self.env, state)
            return
        bare: Any = self.env.unwrapped
        if isinstance(bare.state, np.ndarray):
            state = state.reshape(bare.state.shape)
        try:
            bare.state = state.item() if np.isscalar(bare.state) else state
        except AttributeError as error:
            raise ModelError(
                "env.unwrapped.state is read-only. Give GridMDPWrapper set_state(env, state)."
            ) from error


def step(env: gym.Env, action: Any) -> tuple[np.ndarray, float, bool]:
    """One step, with no array shared with the environment. A time limit is not terminal."""
    return step_in_full(env, action)[:3]


def step_in_full(env: gym.Env, action: Any) -> FullStep:
    result = env.step(action.copy() if action.ndim else action)
    if len(result) != 5:
        raise ModelError(
            f"step returned {len(result)} values. Gymnasium's returns (observation, reward, "
            "terminated, truncated, info)."
        )
    observation, reward, terminated, truncated, _ = result
    return np.array(observation, dtype=float), as_float(reward), bool(terminated), bool(truncated)


def as_float(reward: Any) -> float:
    return float(reward.item() if isinstance(reward, np.ndarray) else reward)


def own_state(env: gym.Env) -> np.ndarray:
    bare: Any = env.unwrapped
    try:
        if bare.state is None:
            raise TypeError
        return np.array(bare.state, dtype=float).ravel()
    except (AttributeError, TypeError, ValueError):
        raise ModelError(
            f"{type(bare).__name__} keeps no array of numbers in env.unwrapped.state, so it cannot "
            "be probed. Give GridMDPWrapper set_state(env, state), or a batched dynamics= function."
        ) from None


def call_dynamics(dynamics: Dynamics, states: np.ndarray, action: Any) -> Outcomes:
    """Call `dynamics` and check what comes back. One reward or flag may serve for all states."""
    result = dynamics(states.copy(order="K"), action)  # users' functions may work in place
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
