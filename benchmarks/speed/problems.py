"""The suite: five problems whose episodes never end, and three whose episodes do."""

from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from scipy import sparse, stats

from qepi_envs import FiniteMDP, GridMDPWrapper

Arrays = tuple[list[sparse.csr_array], np.ndarray]


def random_arrays(states: int, actions: int, successors: int) -> Arrays:
    """Successors, their chances and the rewards are all drawn evenly."""
    rng, starts = np.random.default_rng(0), np.arange(states + 1, dtype=np.int32) * successors
    matrices = []
    for _ in range(actions):
        chances = rng.random((states, successors))
        chances /= chances.sum(axis=1, keepdims=True)
        targets = rng.integers(states, size=chances.size, dtype=np.int32)
        matrices.append(sparse.csr_array((chances.ravel(), targets, starts), (states, states)))
    return matrices, rng.random((states, actions))


def forest(ages: int) -> FiniteMDP:
    """Wait, and risk a fire one year in ten, or cut. The oldest stand pays 4 standing, or 2 cut."""
    each, to_first = np.arange(ages), np.zeros(ages, int)
    felled = sparse.csr_array((np.ones(ages), (each, to_first)), (ages, ages))
    older = sparse.csr_array((np.ones(ages), (each, np.minimum(each + 1, ages - 1))), (ages, ages))
    rewards = np.column_stack([4.0 * (each == ages - 1), np.sign(each) + (each == ages - 1)])
    return FiniteMDP.from_arrays([0.9 * older + 0.1 * felled, felled], rewards)


def inventory(levels: int) -> FiniteMDP:
    """Order 0 to 39 units against a Poisson demand of 15, with costs for ordering and holding."""
    stock, demands = np.arange(levels), np.arange(41)
    chances = stats.poisson.pmf(demands, 15) / stats.poisson.cdf(40, 15)
    matrices, rewards = [], []
    for order in range(40):
        held = np.minimum(stock + order, levels - 1)[:, None]
        left = (held - demands).clip(min=0)
        entries = np.tile(chances, levels), (np.repeat(stock, len(demands)), left.ravel())
        matrices.append(sparse.csr_array(entries, (levels, levels)))
        rewards.append((5 * (held - left) - 0.05 * left) @ chances - 2 * order - 10 * (order > 0))
    return FiniteMDP.from_arrays(matrices, np.transpose(rewards))


def on_grid(env_id: str, *shape: int) -> FiniteMDP:
    return GridMDPWrapper(gym.make(env_id), shape).mdp


def lake(side: int, frozen: float = 0.9) -> FiniteMDP:
    desc = generate_random_map(side, frozen, seed=0)
    return FiniteMDP.from_env(gym.make("FrozenLake-v1", desc=desc))


class Problem(NamedTuple):
    make: Callable[[int], FiniteMDP]  # takes a divisor of the size, for smaller runs
    gamma: float
    continuing: bool = True


PROBLEMS = {
    "random 100,000 x 5 x 20": Problem(
        lambda k: FiniteMDP.from_arrays(*random_arrays(100_000 // k**2, 5, 20)), 0.9
    ),
    "random 50,000 x 5 x 5": Problem(
        lambda k: FiniteMDP.from_arrays(*random_arrays(50_000 // k**2, 5, 5)), 0.99
    ),
    "forest 200,000": Problem(lambda k: forest(200_000 // k**2), 0.99),
    "inventory 1,000 x 40": Problem(lambda k: inventory(1000 // k), 0.999),
    "Pendulum 257x257": Problem(lambda k: on_grid("Pendulum-v1", *[256 // k + 1] * 2), 0.99),
    "MountainCar 1024x1024": Problem(
        lambda k: on_grid("MountainCar-v0", *[1024 // k] * 2), 0.99, False
    ),
    "CartPole 15x15x21x21": Problem(
        lambda k: on_grid("CartPole-v1", *(max(3, n // k) for n in (15, 15, 21, 21))), 0.99, False
    ),
    "FrozenLake 200x200": Problem(lambda k: lake(200 // k), 0.999, False),
}
