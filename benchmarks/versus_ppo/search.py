"""Controls for the planners: the returns that a direct search of action sequences finds."""

import itertools

import gymnasium as gym
import numpy as np

from benchmarks.results import Result
from qepi_agents import VI
from qepi_envs.classic_control import acrobot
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


def beam_returns(episodes: int, width: int, grid: int | None = None) -> Result:
    """Acrobot, by a beam search that VI's values rank. Each plan is then run in the environment."""
    env = gym.make("Acrobot-v1")
    agent = VI(env, grid=grid).learn()
    returns = []
    for seed in range(episodes):
        env.reset(seed=seed)
        steps = [env.step(action) for action in _beam_search(env.unwrapped, agent, width)]
        _, rewards, terminated, _, _ = zip(*steps, strict=True)
        assert terminated[-1], "the plan must work in Gymnasium's own physics"
        returns.append(float(sum(rewards)))
    return {"returns": returns}


def _beam_search(env: gym.Env, agent: VI, width: int) -> list[int]:
    states = np.array(vars(env)["state"], float)[None]
    plans = np.zeros((1, 0), int)
    while True:
        outcomes = [acrobot.physics(env, states, action) for action in range(3)]
        states, _, arrived = map(np.concatenate, zip(*outcomes, strict=True))
        plans = np.column_stack([np.tile(plans, (3, 1)), np.repeat(range(3), len(plans))])
        if arrived.any():
            return plans[arrived.argmax()].tolist()
        shoulder, elbow, *speeds = states.T
        seen = [np.cos(shoulder), np.sin(shoulder), np.cos(elbow), np.sin(elbow), *speeds]
        best = np.argsort(-agent.action_values(np.transpose(seen)).max(axis=1))[:width]
        states = states[best]
        plans = plans[best]
