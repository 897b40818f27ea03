"""What is known in advance about Gymnasium's classic control environments, one file each."""

import gymnasium as gym

from qepi_envs.classic_control.acrobot import ACROBOT
from qepi_envs.classic_control.base import BuiltIn
from qepi_envs.classic_control.cart_pole import CART_POLE
from qepi_envs.classic_control.mountain_car import MOUNTAIN_CAR
from qepi_envs.classic_control.mountain_car_continuous import MOUNTAIN_CAR_CONTINUOUS
from qepi_envs.classic_control.pendulum import PENDULUM

__all__ = ["BUILT_INS", "BuiltIn", "find_builtin"]

BUILT_INS = (MOUNTAIN_CAR, MOUNTAIN_CAR_CONTINUOUS, CART_POLE, PENDULUM, ACROBOT)


def find_builtin(env: gym.Env) -> BuiltIn | None:
    """Subclasses count: they keep the layout of the state, though perhaps not the physics."""
    return next((known for known in BUILT_INS if isinstance(env.unwrapped, known.env_class)), None)
