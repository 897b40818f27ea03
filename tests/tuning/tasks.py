"""Small tasks for `tune`, and ways to look at its result."""

import copy

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import qepi_agents
import qepi_envs
from benchmarks.tuning import tasks
from qepi_agents import VI, evaluate, tune


class Dart(tasks.Task):
    """One throw. The target lies between the default 11 levels, and on one of 21."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(-1, 1, (1,))

    def start(self):
        self.x = self.np_random.uniform()

    def show(self):
        return [self.x]

    def move(self, action):
        return self.x + 10 * (abs(action[0] - 0.3) < 0.02), True


class Walk(tasks.Task):
    """To a goal at 0.9, for a cost of 1 a step."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)
    limit = 20

    def start(self):
        self.x = self.np_random.uniform(0, 0.5)

    def show(self):
        return [self.x]

    def move(self, action):
        self.x = min(max(self.x + (0.1 if action else -0.1), 0.0), 1.0)
        return -1, self.x > 0.9


class Blurred(Walk):
    """No model can be built of it."""

    def show(self):
        return [self.x + self.np_random.normal(0, 0.01)]


class Patient(gym.Env):
    """Action 1 pays 1 at once. Action 0 pays 3, but only after `wait` steps of it in a row."""

    action_space = spaces.Discrete(2)

    def __init__(self, wait):
        self.wait = wait
        self.observation_space = spaces.Discrete(wait + 1)

    def reset(self, *, seed=None, options=None):
        self.run = 0
        return 0, {}

    def step(self, action):
        reward = 1 if action else 3 * (self.run == self.wait)
        self.run = 0 if action else min(self.run + 1, self.wait)
        return self.run, reward, False, False, {}


class Corridor(tasks.Task):
    """Twelve cells, of which only the last pays. A random walk is unlikely to get there in time."""

    observation_space = spaces.Discrete(12)
    action_space = spaces.Discrete(4)
    limit = 14

    def start(self):
        self.cell = 0

    def show(self):
        return self.cell

    def move(self, action):
        self.cell = self.cell + 1 if action == self.cell % 4 else 0
        return self.cell == 11, self.cell == 11


class Bets(tasks.Task):
    """Each step is a bet of its own, on a sign that it shows. Later rewards are only noise."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,))
    action_space = spaces.Box(-1, 1, (2,))
    limit = 100

    def start(self):
        self.signs = self.np_random.normal(size=2)

    def show(self):
        return self.signs

    def move(self, action):
        reward = action @ self.signs + 3 * self.np_random.normal()
        self.start()
        return reward, False


def counted(env, monkeypatch):
    """A list that grows with each call of `step`, on any copy of `env` and in any thread."""
    calls = []
    kind = type(env.unwrapped)
    monkeypatch.setattr(kind, "step", lambda *args, step=kind.step: calls.append(0) or step(*args))
    return calls


def quick(env, algo=VI, **options):
    return tune(env, algo, **{"budget": 300_000, "n_episodes": 10} | options)


def rebuilt(result, env):
    names = {"env": env, "gym": gym, "copy": copy} | vars(qepi_envs) | vars(qepi_agents)
    return eval(result.code, names)


def returns(agent, env):
    return evaluate(agent, env, 10, seed=2_000_000).returns.tolist()


def summary(result):
    return [(str(each.options), each.steps, repr(each.evaluation)) for each in result.trials]
