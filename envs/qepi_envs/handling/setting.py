"""Putting a copy of the environment in a state, and stepping it from there."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.handling.state import Setter, own_state
from qepi_envs.handling.stepping import blame, raw_step, reset
from qepi_envs.mdp.interface import Interface, Outcomes

SetState = Callable[[gym.Env, np.ndarray], Any]


@dataclass
class Prober:
    """Batched dynamics by real steps. `env` must be a private copy.

    The state is set by the user's `set_state`, or by `setter`, or else in `env.unwrapped.state`.
    """

    env: gym.Env
    interface: Interface
    set_state: SetState | None = None
    setter: Setter | None = None
    clocked: bool = False  # the state holds the time, so running out of it ends the episode
    hasty: bool = False  # reset only after an episode's end, for a model that is just a draft
    noise: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def __call__(self, states: np.ndarray, action: Any) -> Outcomes:
        bare = self.env.unwrapped
        for_resets, rows, terminated, truncated = bare.np_random, [], True, True
        for state in states:
            if terminated or truncated or not self.hasty:
                bare.np_random = for_resets
                reset(self.env)  # it clears what a probe left, such as CartPole's "already fallen"
            self.place(state)
            bare.np_random = self.noise  # steps have their own, which shows whether they draw
            observation, reward, terminated, truncated = raw_step(self.env, action, state)
            rows.append(
                (self._read(observation), reward, terminated or (truncated and self.clocked))
            )
        successors, rewards, ends = map(np.array, zip(*rows, strict=True))
        found = successors if self.set_state is None else self.interface.states(successors)
        return found.reshape(states.shape), rewards, ends

    def place(self, state: np.ndarray) -> None:
        if self.setter is not None:
            self.setter.write(self.env.unwrapped, np.array(state, float))
            return
        state = np.rint(state).astype(int) if self.interface.counts else np.array(state, float)
        if self.set_state is not None:
            try:
                self.set_state(self.env, state)
            except Exception as error:
                raise blame(f"set_state for state {state}", error) from error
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

    def _read(self, observation: Any) -> np.ndarray:
        if self.set_state is not None:
            return np.array(observation, float)
        return own_state(self.env) if self.setter is None else self.setter.read(self.env.unwrapped)
