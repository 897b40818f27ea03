"""Noise is found, controlled and left as it was, whichever generator it comes from."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from qepi_agents import VI
from qepi_envs import FiniteMDP, GridMDPWrapper
from qepi_envs.extraction.enumeration import builder

SLIP, CELLS = 0.2, 4
ONWARD = 0.9 * (1 - SLIP) / (1 - 0.9 * SLIP)  # the mean discount over one cell
EXACT = -(1 - ONWARD ** (CELLS - 1)) / (1 - 0.9)
SHARED = spaces.Discrete(100, seed=0)


def die():
    return spaces.Discrete(100)


def sample(space):
    return (space.sample() + 0.5) / 100


NOISES = {  # how to make each, and how to draw a number between 0 and 1 from it
    "PCG64": (lambda: np.random.RandomState(np.random.PCG64(0)), lambda noise: noise.rand()),
    "Philox": (lambda: np.random.RandomState(np.random.Philox(0)), lambda noise: noise.rand()),
    "space": (die, sample),
    "reseeded space": (die, sample),
    "subspace": (lambda: spaces.Dict(a=spaces.Tuple([die()])), lambda noise: sample(noise["a"][0])),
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
        return sample(SHARED)


class Ramp(Corridor):
    observation_space = spaces.Box(0, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(0, 0.2, 1)
        return self.state.copy(), {}

    def step(self, action):
        self.state = np.clip(self.state + 0.4 * self.draw() * (2 * action - 1), 0, 1)
        return self.state.copy(), -1.0, bool(self.state[0] > 0.9), False, {}


class MockJaxArray:
    """A mock of JAX's array: it never changes, and `==` gives an array."""

    __module__, __dlpack__, __hash__, shape = "jaxlib._jax", None, None, (2,)

    def __init__(self, numbers, dtype):
        self._numbers, self.dtype = np.array(numbers, dtype), np.dtype(dtype)

    def __array__(self, *args, **options):
        return self._numbers.__array__(*args, **options)

    def __eq__(self, other):
        return self._numbers == np.asarray(other)

    def tolist(self):
        return self._numbers.tolist()


class Keyed(Corridor):
    observation_space = spaces.Box(0, CELLS - 1, (2,), np.int32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.key = MockJaxArray(self.np_random.integers(2**32, size=2), np.uint32)
        return MockJaxArray([0, 0], np.int32), {}

    def draw(self):
        first, second = self.key.tolist()
        self.key = MockJaxArray([hash((first, second)) % 2**32, first], np.uint32)
        return first / 2**32

    def step(self, action):
        cell, *rest = super().step(action)
        return MockJaxArray([cell, 0], np.int32), *rest


def solved(env, start=0, samples=300):
    return VI(FiniteMDP.from_env(env, samples=samples), gamma=0.9).learn().action_values(start)


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
def test_noise_is_no_hidden_state_and_follows_from_the_seed(name):
    first, again = (solved(Corridor(name)) for _ in range(2))
    assert first.max() == pytest.approx(EXACT, rel=0.05)
    assert np.array_equal(first, again)


@pytest.mark.slow
def test_one_seed_gives_one_grid_too():
    first, again = (GridMDPWrapper(Ramp("space"), 6, samples=8).mdp for _ in range(2))
    np.testing.assert_array_equal(*(VI(env).learn().values for env in (first, again)))


def test_noise_from_a_jax_key_is_no_hidden_state(monkeypatch):
    monkeypatch.setattr(builder, "_ROLLOUT_STEPS", 2000)
    assert solved(Keyed("space"), [0, 0], samples=60).max() == pytest.approx(EXACT, rel=0.1)


@pytest.mark.slow
def test_shared_generators_are_left_as_they_were():
    before = SHARED.np_random.bit_generator.state, torch.get_rng_state()
    first = solved(Windy("space"))
    solved(Corridor("global torch"))
    assert SHARED.np_random.bit_generator.state == before[0]
    assert torch.equal(torch.get_rng_state(), before[1])
    SHARED.sample()
    assert np.array_equal(solved(Windy("space")), first)
