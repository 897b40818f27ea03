"""The best return on MountainCar that an exhaustive search of switching times finds."""

import itertools

import gymnasium as gym
import numpy as np

from benchmarks.results import Result
from qepi_envs.classic_control.mountain_car import physics


def best_returns(episodes: int, switches: int) -> Result:
    """Time-optimal control pushes fully one way or the other, so only the switches are searched."""
    env = gym.make("MountainCar-v0").unwrapped
    returns = []
    for seed in range(episodes):
        env.reset(seed=seed)
        returns.append(-_fewest_steps(env, np.array(vars(env)["state"], float), switches))
    return {"returns": returns}


def _fewest_steps(env: gym.Env, start: np.ndarray, switches: int) -> int:
    # For each push and each number of switches made, all the cars that have driven so.
    cars = {
        (push, made): start[None][: int(made == 0)]
        for push in (0, 2)
        for made in range(switches + 1)
    }
    for steps in itertools.count(1):
        before = dict(cars)
        for (push, made), states in before.items():
            if made:
                states = np.concatenate([states, before[2 - push, made - 1]])
            cars[push, made], _, arrived = physics(env, states, push)
            if arrived.any():
                return steps
    raise AssertionError("unreachable")
