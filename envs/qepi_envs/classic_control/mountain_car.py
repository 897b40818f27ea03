"""MountainCar-v0."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control import MountainCarEnv

from qepi_envs.classic_control.base import BuiltIn
from qepi_envs.simulation.dynamics import Outcomes


def roll(
    env: Any, states: np.ndarray, push: float, gravity: float
) -> tuple[np.ndarray, np.ndarray]:
    """The next states, and which of them are past the flag."""
    position, velocity = states.T
    # Vertices come in long runs of one position, and the cosine is the slowest part of the step.
    runs = np.append(0, np.flatnonzero(position[1:] != position[:-1]) + 1)[: len(states)]
    acceleration = push - gravity * np.cos(3 * position[runs])
    successors = np.empty((2, len(states)))
    velocity = velocity + np.repeat(acceleration, np.diff(runs, append=len(states)))
    velocity = np.clip(velocity, -env.max_speed, env.max_speed, out=successors[1])
    position = np.clip(position + velocity, env.min_position, env.max_position, out=successors[0])
    velocity[(position == env.min_position) & (velocity < 0)] = 0  # the wall stops the car
    arrived = (position >= env.goal_position) & (velocity >= env.goal_velocity)
    return successors.T, arrived


def physics(env: Any, states: np.ndarray, action: int) -> Outcomes:
    successors, arrived = roll(env, states, (action - 1) * env.force, env.gravity)
    return Outcomes(successors, np.full(len(states), -1.0), arrived)


def bounds(env: Any) -> tuple[list[float], list[float]]:
    return [env.min_position, -env.max_speed], [env.max_position, env.max_speed]


MOUNTAIN_CAR = BuiltIn(
    name="MountainCar",
    env_class=MountainCarEnv,
    physics=physics,
    bounds=bounds,
    axis_names=("position", "velocity"),
    grids={"fine": (1024, 1024), "medium": (512, 512), "coarse": (64, 64)},
    action_names=("push left", "no push", "push right"),
    idle_action=1,
)
