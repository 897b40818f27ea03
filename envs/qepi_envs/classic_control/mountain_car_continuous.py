"""MountainCarContinuous-v0."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control import Continuous_MountainCarEnv

from qepi_envs.classic_control.base import BuiltIn
from qepi_envs.classic_control.mountain_car import MOUNTAIN_CAR, bounds, roll
from qepi_envs.simulation.dynamics import Outcomes

GRAVITY = 0.0025  # a literal in the environment's step, not an attribute


def physics(env: Any, states: np.ndarray, action: np.ndarray) -> Outcomes:
    push = np.clip(action[0], env.min_action, env.max_action) * env.power
    successors, arrived = roll(env, states, float(push), GRAVITY)
    fuel = 0.1 * float(action[0]) ** 2
    return Outcomes(successors, np.where(arrived, 100 - fuel, -fuel), arrived)


MOUNTAIN_CAR_CONTINUOUS = BuiltIn(
    name="MountainCarContinuous",
    env_class=Continuous_MountainCarEnv,
    physics=physics,
    bounds=bounds,
    axis_names=MOUNTAIN_CAR.axis_names,
    grids={"fine": (257, 257), "medium": (257, 257), "coarse": (65, 65)},
    levels=21,
    sigma=0.3,
    # Only fuel costs anything, so any real discount buys speed that the return ignores.
    gamma=0.99999,
)
