"""Pendulum-v1."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control import PendulumEnv

from qepi_envs.classic_control.base import BuiltIn
from qepi_envs.simulation.dynamics import Outcomes


def physics(env: Any, states: np.ndarray, action: np.ndarray) -> Outcomes:
    angle, spin = states.T
    torque = float(np.clip(action[0], -env.max_torque, env.max_torque))
    from_upright = angle - 2 * np.pi * np.rint(angle / (2 * np.pi))
    cost = from_upright**2 + 0.1 * spin**2 + 0.001 * torque**2
    spin_rate = 1.5 * env.g / env.l * np.sin(angle) + 3 * torque / (env.m * env.l**2)
    spin = np.clip(spin + env.dt * spin_rate, -env.max_speed, env.max_speed)
    return Outcomes(np.array([angle + env.dt * spin, spin]).T, -cost, np.zeros(len(states), bool))


def bounds(env: Any) -> tuple[list[float], list[float]]:
    return [-np.pi, -env.max_speed], [np.pi, env.max_speed]


def to_state(observations: np.ndarray) -> np.ndarray:
    """(cos, sin, speed) to (angle, speed)."""
    states = observations[:, 1:].copy()
    states[:, 0] = np.arctan2(observations[:, 1], observations[:, 0])
    return states


PENDULUM = BuiltIn(
    name="Pendulum",
    env_class=PendulumEnv,
    physics=physics,
    bounds=bounds,
    axis_names=("angle", "angular velocity"),
    grids={"fine": (129, 129), "medium": (129, 129), "coarse": (65, 65)},
    periodic=(0,),
    to_state=to_state,
    levels=11,
)
