"""MountainCar as a user's own environment, of which the planners know nothing in advance."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.classic_control import MountainCarEnv


class OwnCar(gym.Env):
    """It takes Gymnasium's own steps. A subclass would get the built-in grid, and the physics."""

    def __init__(self) -> None:
        self.car = MountainCarEnv()
        self.observation_space = self.car.observation_space
        self.action_space = self.car.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        return self.car.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        return self.car.step(action)


OWN_CAR = f"{__name__}:OwnCar-v0"
gym.register("OwnCar-v0", f"{__name__}:OwnCar", max_episode_steps=200)
