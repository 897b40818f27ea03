"""CartPole-v1."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control import CartPoleEnv

from qepi_envs.classic_control.base import BuiltIn
from qepi_envs.simulation.dynamics import Outcomes


def physics(env: Any, states: np.ndarray, action: int) -> Outcomes:
    position, speed, angle, spin = states.T
    sin = np.sin(angle)
    cos = np.cos(angle)
    push = env.force_mag if action == 1 else -env.force_mag
    drive = (push + env.polemass_length * spin**2 * sin) / env.total_mass
    inertia = env.length * (4 / 3 - env.masspole / env.total_mass * cos**2)
    spin_rate = (env.gravity * sin - drive * cos) / inertia
    speed_rate = drive - env.polemass_length / env.total_mass * spin_rate * cos
    new_speed = speed + env.tau * speed_rate
    new_spin = spin + env.tau * spin_rate
    explicit = env.kinematics_integrator == "euler"
    position = position + env.tau * (speed if explicit else new_speed)
    angle = angle + env.tau * (spin if explicit else new_spin)
    fell = (np.abs(position) > env.x_threshold) | (np.abs(angle) > env.theta_threshold_radians)
    costly = getattr(env, "_sutton_barto_reward", False)  # if wrong, real steps will disagree
    rewards = -1.0 * fell if costly else np.ones(len(states))
    return Outcomes(np.array([position, new_speed, angle, new_spin]).T, rewards, fell)


def bounds(env: Any) -> tuple[list[float], list[float]]:
    # The speeds have no limit, but a pole that is still worth saving stays within these.
    high = [env.x_threshold, 3.0, env.theta_threshold_radians, 3.5]
    return [-end for end in high], high


CART_POLE = BuiltIn(
    name="CartPole",
    env_class=CartPoleEnv,
    physics=physics,
    bounds=bounds,
    axis_names=("cart position", "cart velocity", "pole angle", "pole angular velocity"),
    grids={"fine": (9, 9, 15, 15), "medium": (9, 9, 15, 15), "coarse": (5, 5, 9, 9)},
    action_names=("push left", "push right"),
    sigma=0.3,
)
