"""Acrobot-v1."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control import AcrobotEnv

from qepi_envs.classic_control.base import BuiltIn
from qepi_envs.simulation.dynamics import Outcomes

GRAVITY = 9.8  # a literal in the environment's equations, not an attribute


def rates(env: Any, state: np.ndarray, torque: float) -> np.ndarray:
    """The two-link equations of motion, M(q) q'' = forces, solved for q''. One row per axis."""
    shoulder, elbow, shoulder_spin, elbow_spin = state
    upper = env.LINK_MASS_1
    lower = env.LINK_MASS_2
    moment = env.LINK_MOI
    length = env.LINK_LENGTH_1
    upper_arm = env.LINK_COM_POS_1
    lower_arm = env.LINK_COM_POS_2
    along = lower * length * lower_arm * np.cos(elbow)
    across = lower * length * lower_arm * np.sin(elbow)

    m22 = lower * lower_arm**2 + moment
    m12 = m22 + along
    m11 = upper * upper_arm**2 + lower * length**2 + moment + m22 + 2 * along
    lower_weight = GRAVITY * lower * lower_arm * np.sin(shoulder + elbow)
    upper_weight = GRAVITY * (upper * upper_arm + lower * length) * np.sin(shoulder)
    f1 = across * elbow_spin * (elbow_spin + 2 * shoulder_spin) - upper_weight - lower_weight
    f2 = torque - lower_weight
    if env.book_or_nips != "nips":
        f2 -= across * shoulder_spin**2

    determinant = m11 * m22 - m12**2
    accelerations = (m22 * f1 - m12 * f2) / determinant, (m11 * f2 - m12 * f1) / determinant
    return np.array([shoulder_spin, elbow_spin, *accelerations])


def physics(env: Any, states: np.ndarray, action: int) -> Outcomes:
    """One Runge-Kutta step. Angles are left unwrapped: the grid wraps them."""
    start = states.T
    torque = env.AVAIL_TORQUE[action]
    dt = env.dt
    k1 = rates(env, start, torque)
    k2 = rates(env, start + dt / 2 * k1, torque)
    k3 = rates(env, start + dt / 2 * k2, torque)
    k4 = rates(env, start + dt * k3, torque)
    end = start + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    end[2] = np.clip(end[2], -env.MAX_VEL_1, env.MAX_VEL_1)
    end[3] = np.clip(end[3], -env.MAX_VEL_2, env.MAX_VEL_2)
    above_the_bar = np.cos(end[0]) + np.cos(end[0] + end[1]) < -1
    return Outcomes(end.T, above_the_bar - 1.0, above_the_bar)


def bounds(env: Any) -> tuple[list[float], list[float]]:
    # A swing-up never comes near the environment's speed limits, so vertices there are wasted.
    high = [np.pi, np.pi, min(4.5, env.MAX_VEL_1), min(8.0, env.MAX_VEL_2)]
    return [-end for end in high], high


def to_state(observations: np.ndarray) -> np.ndarray:
    """(cos, sin, cos, sin, speed, speed) to (angle, angle, speed, speed)."""
    states = observations[:, 2:].copy()
    states[:, :2] = np.arctan2(observations[:, 1:4:2], observations[:, 0:4:2])
    return states


ACROBOT = BuiltIn(
    name="Acrobot",
    env_class=AcrobotEnv,
    physics=physics,
    bounds=bounds,
    axis_names=("first angle", "second angle", "first angular velocity", "second angular velocity"),
    grids={"fine": (61, 41, 61, 61), "medium": (41, 31, 41, 41), "coarse": (13, 13, 13, 13)},
    periodic=(0, 1),
    to_state=to_state,
    action_names=("torque -1", "no torque", "torque +1"),
    idle_action=1,
    sigma=0.3,
)
