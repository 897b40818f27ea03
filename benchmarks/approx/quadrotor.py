"""A small task with six axes, which is two more than a grid can resolve."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

_LIMITS = np.array([2.0, 2.0, 1.0, 3.0, 3.0, 5.0])  # x, height and tilt, then their rates
_GRAVITY = 9.81
_SECONDS_A_STEP = 0.05


class Quadrotor(gym.Env):
    """A quadrotor in the plane, which earns up to 1 a step for hovering at the origin.

    The actions are the thrusts of its two sides. An episode ends if it strays or tilts too far.
    """

    observation_space = gym.spaces.Box(-_LIMITS.astype(np.float32), _LIMITS.astype(np.float32))
    action_space = gym.spaces.Box(-1.0, 1.0, (2,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = np.zeros(6)
        self.state[:2] = self.np_random.uniform(-1, 1, 2)
        return self.state.astype(np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        left, right = map(float, action)
        thrust = _GRAVITY * (1 + 0.25 * (left + right))
        tilt = self.state[2]
        acceleration = np.array(
            [-thrust * math.sin(tilt), thrust * math.cos(tilt) - _GRAVITY, 10 * (left - right)]
        )
        rates = np.clip(self.state[3:] + _SECONDS_A_STEP * acceleration, -_LIMITS[3:], _LIMITS[3:])
        pose = self.state[:3] + _SECONDS_A_STEP * rates
        lost = bool((np.abs(pose) > _LIMITS[:3]).any())
        self.state = np.clip(np.concatenate([pose, rates]), -_LIMITS, _LIMITS)
        reward = 0.0 if lost else math.exp(-(pose[0] ** 2) - pose[1] ** 2)
        return self.state.astype(np.float32), reward, lost, False, {}


gym.register("Quadrotor-v0", f"{__name__}:Quadrotor", max_episode_steps=200)
QUADROTOR = f"{__name__}:Quadrotor-v0"  # Gymnasium imports the module, in any process
