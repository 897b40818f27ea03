"""The quick way back to a moment serves wherever it can, and gives what a pickle would."""

import gymnasium as gym
import numpy as np
import pytest

from qepi_envs.simulation.constants import Constants
from qepi_envs.simulation.snapshots import InPlaceSnapshots, PickledSnapshots


class Painter(gym.Env):
    """Each step reverses a small map in place."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, tiles):
        self.tiles = tiles

    def step(self, action):
        self.tiles[:] = self.tiles[::-1].copy()
        return 0, 0.0, False, False, {}


@pytest.mark.parametrize("kind", [InPlaceSnapshots, PickledSnapshots])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["?", "u1", "f4", "c16", "S1", "U3"])
def test_a_map_of_numbers_or_letters_is_put_back(kind, dtype, order):
    tiles = np.arange(6).reshape(3, 2).astype(dtype)
    env = Painter(tiles.copy(order))
    restore = kind(Constants(env)).take(env)
    env.step(0)
    assert not np.array_equal(env.tiles, tiles)
    assert np.array_equal(restore().tiles, tiles)
