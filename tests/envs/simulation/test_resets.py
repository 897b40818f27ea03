"""Resets that make or seed a generator, as `self.rng = np.random.default_rng(seed)` does."""

import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from qepi_agents import VI

SLIP, CELLS = 0.2, 7
RENEWALS = {
    "Generator": lambda env, seed: np.random.default_rng(seed),
    "RandomState": lambda env, seed: np.random.RandomState(seed),
    "Random": lambda env, seed: random.Random(seed),
    "spawned": lambda env, seed: np.random.default_rng(env.np_random.integers(2**31)),
    "global": lambda env, seed: random.seed(seed),
}


class Corridor(gym.Env):
    """A step to the right may slip, and stay. Each costs 1."""

    observation_space, action_space = spaces.Discrete(CELLS), spaces.Discrete(2)

    def __init__(self, renewal):
        self.renewal = renewal

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rng = RENEWALS[self.renewal](self, seed)
        self.cell = int(self.draw() * 3)
        return self.cell, {}

    def draw(self):
        return (self.rng or random).random()

    def step(self, action):
        self.cell = max(0, self.cell + (self.draw() > SLIP if action else -1))
        return int(self.cell), -1.0, bool(self.cell == CELLS - 1), False, {}


class Ramp(Corridor):
    observation_space = spaces.Box(0, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([0.2 * self.draw()])
        return self.state.copy(), {}

    def step(self, action):
        self.state = np.clip(self.state + 0.1 * self.draw() * (2 * action - 1), 0, 1)
        return self.state.copy(), -1.0, bool(self.state[0] > 0.9), False, {}


@pytest.mark.slow
@pytest.mark.parametrize("renewal", RENEWALS)
def test_such_noise_is_no_hidden_state_and_follows_from_the_seed(renewal):
    first, again = (VI(Corridor(renewal), gamma=0.9).learn() for _ in range(2))
    onward = 0.9 * (1 - SLIP) / (1 - 0.9 * SLIP)  # the mean discount over one cell
    exact = -(1 - onward ** (CELLS - 1)) / (1 - 0.9)
    assert first.action_values(0).max() == pytest.approx(exact, rel=0.02)
    assert np.array_equal(first.action_values(0), again.action_values(0))


@pytest.mark.slow
def test_one_seed_gives_one_grid_too():
    first, again = (VI(Ramp("Generator"), grid=12).learn() for _ in range(2))
    assert first.predict(np.array([0.1]))[0] == 1
    assert np.array_equal(*(each.action_values(np.array([0.1])) for each in (first, again)))
