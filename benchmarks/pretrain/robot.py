"""A task with many equally good actions, whose mean may be a bad one."""

import gymnasium as gym
import numpy as np

from benchmarks.tuning.tasks import Robot

ROBOT = f"{__name__}:Robot-v0"  # an id that makes a worker process import this file
gym.register("Robot-v0", f"{__name__}:Robot", max_episode_steps=Robot.limit)


def dynamics(states: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its step for a batch, so that a grid of a million states is built in seconds."""
    places, goals = states[:, :2], states[:, 2:]
    targets = (places + Robot.speed * action).clip(-1, 1)
    obstacles = np.array(Robot.obstacles)
    gaps = np.square(targets[:, None] - obstacles[:, :2]).sum(axis=-1)
    places = np.where((gaps < obstacles[:, 2] ** 2).any(axis=1, keepdims=True), places, targets)
    arrived = np.square(places - goals).sum(axis=1) < Robot.reach**2
    return np.hstack([places, goals]), np.full(len(states), -1.0), arrived
