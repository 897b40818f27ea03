"""Many episodes of a learned model at once, for agents that learn by stepping."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from qepi_envs.learned.fit import Fit
from qepi_envs.learned.log import as_batch

_LENGTH = 50  # steps of an episode, which is short, since a model's errors add up
_FROM_STARTS = 0.4  # of the episodes. The others begin at any recent real observation.


class Imagination(gym.vector.VectorEnv):
    def __init__(self, fit: Fit, num_envs: int = 100) -> None:
        self.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
        self.num_envs = num_envs
        self.single_observation_space = fit.observation_space
        self.single_action_space = fit.action_space
        self.observation_space = batch_space(fit.observation_space, num_envs)
        self.action_space = batch_space(fit.action_space, num_envs)
        self._fit = fit
        self._starts = np.flatnonzero(fit.log.starts)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._rows = self._draw_starts(self.num_envs)
        self._t = np.zeros(self.num_envs, int)
        self._ended = np.zeros(self.num_envs, bool)
        return as_batch(self.single_observation_space, self._rows), {}

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        flat = np.asarray(actions, float).reshape(self.num_envs, -1)
        self._rows, rewards, terminated, _ = self._fit.step(self._rows, flat, self.np_random)
        self._t += 1
        if (again := self._ended).any():
            self._rows[again] = self._draw_starts(again.sum())
            rewards[again], terminated[again], self._t[again] = 0, False, 0
        truncated = self._t >= _LENGTH
        self._ended = terminated | truncated
        observations = as_batch(self.single_observation_space, self._rows)
        return observations, rewards, terminated, truncated, {}

    def _draw_starts(self, count: int) -> np.ndarray:
        rng, log = self.np_random, self._fit.log
        recent = rng.integers(len(log) // 2, len(log), count)
        rows = np.where(rng.random(count) < _FROM_STARTS, rng.choice(self._starts, count), recent)
        return log.observations[rows]
