"""Putting a copy of the environment in a state, and stepping it from there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.handling.stepping import step
from qepi_envs.mdp.interface import Interface, Outcomes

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
