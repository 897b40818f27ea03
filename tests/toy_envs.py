"""Small environments of the kinds that users write."""

import math

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs import GridMDPWrapper


class Slider(gym.Env):
    """A point on [0, scale] that must reach the right end, a tenth of the way a step."""

    def __init__(self, scale=1.0, noise=0.0, first_action=0):
        self.scale, self.noise, self.first_action = scale, noise, first_action
        self.observation_space = spaces.Box(0, scale, (1,), np.float64)
        self.action_space = spaces.Discrete(3, start=first_action)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(0.01, 0.04) * self.scale])
        return self.observe(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        move = 0.1 * (action - self.first_action - 1) + self.draw_noise()
        self.state = np.clip(self.state + move * self.scale, 0, self.scale)
        return self.observe(), -1.0, bool(self.state[0] >= 0.95 * self.scale), False, {}

    def draw_noise(self):
        return self.np_random.normal(0, self.noise) if self.noise else 0.0

    def observe(self):
        return self.state.copy()


class HiddenSlider(Slider):
    """Keeps its state under another name, and observes twice that."""

    def __init__(self):
        super().__init__()
        self.observation_space = spaces.Box(0, 2, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.x = self.np_random.uniform(0.01, 0.04)
        return np.array([2 * self.x]), {}

    def step(self, action):
        self.x = float(np.clip(self.x + 0.1 * (action - 1), 0, 1))
        return np.array([2 * self.x]), -1.0, self.x >= 0.95, False, {}


def set_hidden(env, state):
    env.unwrapped.x = state[0]


def halve(observations):
    return observations / 2


HIDDEN_OPTIONS = {"bounds": ([0], [1]), "set_state": set_hidden, "to_state": halve}


class Drifter(gym.Env):
    """Linear motion in any number of axes, pushed by a Box action. Listed axes wrap."""

    def __init__(self, ndim, wraps=()):
        self.wraps = np.isin(np.arange(ndim), wraps)
        self.observation_space = spaces.Box(0, 1, (ndim,), np.float64)
        self.action_space = spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.random(len(self.wraps))
        return self.state.copy(), {}

    def step(self, action):
        states, rewards, ends = self.dynamics(self.state[None], action)
        self.state = states[0]
        return self.state.copy(), rewards[0], bool(ends[0]), False, {}

    def dynamics(self, states, action):
        waves = np.sin(2 * np.pi * states + 1)
        moved = states + 0.13 * float(action[0]) + 0.21 * np.roll(waves, 1, axis=1)
        moved = np.where(self.wraps, moved % 1, moved.clip(0, 1))
        return moved, waves.sum(axis=1) - 0.5, np.cos(2 * np.pi * moved[:, 0] - 2) > 0.9


TOLL = 10


def toll():
    return TOLL


class Rule(gym.Env):
    """`rule(env, state, action)` gives the successor, the reward, terminated and truncated."""

    def __init__(self, rule, seen=None, done=None, start=lambda env: 0, show=lambda x: x):
        self.rule, self.start, self.show = rule, start, show
        self.observation_space, self.action_space = (
            seen or spaces.Discrete(99),
            done or spaces.Discrete(2),
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.start(self), 0
        return self.show(self.x), {}

    def step(self, action):
        self.steps += 1
        self.x, reward, terminated, truncated = self.rule(self, self.x, action)
        return self.show(self.x), reward, terminated, truncated, {}


class Swing(gym.Env):
    """A pendulum of the user's own, which shows the cosine and sine of its angle in any `unit`."""

    observation_space = spaces.Box(np.float32([-1, -1, -8]), np.float32([1, 1, 8]))
    action_space = spaces.Box(-2, 2, (1,))

    def __init__(self, dt=0.05, unit=1.0):
        self.dt, self.unit = dt, unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        angle, self.speed = self.np_random.uniform([-math.pi, -1], [math.pi, 1]).tolist()
        return self.turn_to(angle), {}

    def step(self, action):
        angle, torque = self.angle / self.unit, float(action[0])
        cost = math.remainder(angle, math.tau) ** 2 + 0.1 * self.speed**2 + 0.001 * torque**2
        self.speed = min(max(self.speed + self.dt * (15 * math.sin(angle) + 3 * torque), -8.0), 8.0)
        return self.turn_to(angle + self.dt * self.speed), -cost * self.dt / 0.05, False, False, {}

    def turn_to(self, angle):
        self.angle = angle * self.unit
        return np.float32([math.cos(angle), math.sin(angle), self.speed])


def model(env, grid=6, **options):
    return GridMDPWrapper(env, grid, **options).mdp


def changed(env, changes):
    vars(env.unwrapped).update(changes)
    return env
