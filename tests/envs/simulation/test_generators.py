"""Noise is found, controlled and left as it was, whichever generator it comes from."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from qepi_agents import VI
from qepi_envs import FiniteMDP, GridMDPWrapper

SLIP, CELLS = 0.2, 4
SHARED = spaces.Box(0, 1, (), seed=0)


def unit_box():
    return spaces.Box(0, 1, ())


def sample(space):
    return space.sample()


NOISES = {  # how to make each, and how to draw a number between 0 and 1 from it
    "PCG64": (lambda: np.random.RandomState(np.random.PCG64(0)), lambda noise: noise.rand()),
    "Philox": (lambda: np.random.RandomState(np.random.Philox(0)), lambda noise: noise.rand()),
    "space": (unit_box, sample),
    "reseeded space": (unit_box, sample),
    "subspace": (lambda: spaces.Dict(a=spaces.Tuple([unit_box()])), lambda n: n.sample()["a"][0]),
    "torch": (torch.Generator, lambda noise: torch.rand((), generator=noise)),
    "global torch": (lambda: None, lambda _: torch.rand(())),
}


class Corridor(gym.Env):
    """A step to the right may slip, and stay. Each costs 1."""

    observation_space, action_space = spaces.Discrete(CELLS), spaces.Discrete(2)

    def __init__(self, name):
        self.name, self.noise = name, NOISES[name][0]()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.name == "reseeded space":
            self.noise.seed(seed)
        self.cell = 0
        return self.cell, {}

    def draw(self):
        return float(NOISES[self.name][1](self.noise))

    def step(self, action):
        self.cell = max(0, self.cell + (self.draw() > SLIP if action else -1))
        return self.cell, -1.0, self.cell == CELLS - 1, False, {}


class Windy(Corridor):
    def draw(self):
        return float(SHARED.sample())


class Ramp(Corridor):
    observation_space = spaces.Box(0, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(0, 0.2, 1)
        return self.state.copy(), {}

    def step(self, action):
        self.state = np.clip(self.state + 0.4 * self.draw() * (2 * action - 1), 0, 1)
        return self.state.copy(), -1.0, bool(self.state[0] > 0.9), False, {}


def solved(env):
    return VI(FiniteMDP.from_env(env, samples=400), gamma=0.9).learn().action_values(0)


@pytest.mark.parametrize("name", NOISES)
def test_noise_is_no_hidden_state_and_follows_from_the_seed(name):
    first, again = (solved(Corridor(name)) for _ in range(2))
    onward = 0.9 * (1 - SLIP) / (1 - 0.9 * SLIP)  # the mean discount over one cell
    assert first.max() == pytest.approx(-(1 - onward ** (CELLS - 1)) / (1 - 0.9), rel=0.05)
    assert np.array_equal(first, again)


@pytest.mark.parametrize("name", ["PCG64", "space", "torch"])
def test_one_seed_gives_one_grid_too(name):
    first, again = (GridMDPWrapper(Ramp(name), 6, samples=8) for _ in range(2))
    np.testing.assert_array_equal(*(VI(env).learn().values for env in (first, again)))


def test_shared_generators_are_left_as_they_were():
    before = SHARED.np_random.bit_generator.state, torch.get_rng_state()
    first = solved(Windy("space"))
    solved(Corridor("global torch"))
    assert SHARED.np_random.bit_generator.state == before[0]
    assert torch.equal(torch.get_rng_state(), before[1])
    SHARED.sample()
    assert np.array_equal(solved(Windy("space")), first)
