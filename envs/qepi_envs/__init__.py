"""Gymnasium environments as finite MDPs, and finite MDPs as Gymnasium environments.

The names below are the public interface. Submodules are internal.
"""

import gymnasium as gym

from qepi_envs.errors import ModelError, ModelWarning
from qepi_envs.finite import FiniteMDP
from qepi_envs.learned.env import LearnedEnv
from qepi_envs.mdp.env import MDPEnv
from qepi_envs.wrapper import GridMDPWrapper

__all__ = ["FiniteMDP", "GridMDPWrapper", "LearnedEnv", "MDPEnv", "ModelError", "ModelWarning"]

gym.register(
    "GridMountainCar-v0",
    entry_point="qepi_envs.grid_mountain_car:make",
    max_episode_steps=200,
)
