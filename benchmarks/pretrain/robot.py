"""A task with many equally good actions, whose mean may be a bad one."""

from typing import Any

import gymnasium as gym
import numpy as np

_OBSTACLES = np.array([[0, 0], [-0.5, 0.55], [0.5, -0.55]])
_RADII = np.array([0.3, 0.2, 0.2])
_SPEED = 0.08
_REACH = 0.1


class Robot(gym.Env):
    """A point among three round obstacles, which pays 1 a step until it is at the goal.

    The state is its place and the goal's, and each reset draws both.
    """

    observation_space = gym.spaces.Box(-1, 1, (4,))
    action_space = gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state = np.concatenate([self._free_place(), self._free_place()])
        return self.state.astype(np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        (self.state,), _, (arrived,) = dynamics(self.state[None], action)
        return self.state.astype(np.float32), -1.0, bool(arrived), False, {}

    def _free_place(self) -> np.ndarray:
        while _is_blocked(place := self.np_random.uniform(-0.9, 0.9, 2)):
            pass
        return place


def dynamics(states: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a batch, so that a grid of a million states is built in seconds."""
    places, goals = states[:, :2], states[:, 2:]
    targets = (places + _SPEED * action).clip(-1, 1)
    places = np.where(_is_blocked(targets)[:, None], places, targets)
    arrived = np.square(places - goals).sum(axis=1) < _REACH**2
    return np.hstack([places, goals]), np.full(len(states), -1.0), arrived


def _is_blocked(places: np.ndarray) -> np.ndarray:
    return (np.square(places[..., None, :] - _OBSTACLES).sum(axis=-1) < _RADII**2).any(axis=-1)


ROBOT = f"{__name__}:Robot-v0"  # an id that makes a worker process import this file
gym.register("Robot-v0", f"{__name__}:Robot", max_episode_steps=100)
