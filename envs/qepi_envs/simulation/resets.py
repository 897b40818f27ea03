"""Resets that renew their noise, as `self.rng = np.random.default_rng(seed)` does.

With no seed, that takes its noise from the system, so no build could be repeated. And with a new
generator for each episode, two snapshots could not be given the same noise.
"""

import random
from functools import partial
from typing import Any

import gymnasium as gym

from qepi_envs.simulation.attributes import Path, get, parts, put
from qepi_envs.simulation.noise import Noise, hand_over, kept, positions
from qepi_envs.simulation.stepping import STEADY_RESET, reset


def steady_resets(env: gym.Env, noise: Noise, seed: int) -> None:
    """From now on, `reset` keeps this private copy's generators, and its noise has one source."""
    before, after = noise.own(), []
    for _ in range(2):
        with kept(noise.unusual):
            noise.seed_private(seed)
            reset(env)
            after.append(positions([*noise.own(), *noise.unusual]))
    seeds = random.Random(seed) if after[0] != after[1] else None
    if seeds or noise.own() != before:
        vars(env)[STEADY_RESET] = partial(_reset, noise.paths, seeds)
    reset(env, seed)


def _reset(paths: list[Path], seeds: random.Random | None, env: gym.Env, seed: int | None) -> Any:
    if seeds and seed is None:
        seed = seeds.getrandbits(31)
    elif seeds:
        seeds.seed(f"after {seed}")  # `Random(seed)` may be the environment's own
    roots = parts(env)
    generators = [get(roots, path) for path in paths]
    result = env.reset(seed=seed)
    for path, old in zip(paths, generators, strict=True):
        if hand_over(get(roots, path), old):
            put(roots, path, old)
    return result
