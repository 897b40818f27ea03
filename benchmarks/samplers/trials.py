"""The problems, and one run of the refinement on one of them."""

import warnings
from contextlib import nullcontext
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from dwave.samplers import SteepestDescentSampler

from benchmarks.mocks import NoisySampler
from benchmarks.results import Result
from benchmarks.samplers.controls import BLIND, Blind, classical_rounds
from qepi_agents import QEPI, ConvergenceWarning
from qepi_agents.annealing.correction import Levels
from qepi_agents.sampling.choice import LOCAL
from qepi_envs import FiniteMDP, GridMDPWrapper

GAMMA = 0.99
_IDS = {"MountainCar": "v0", "Pendulum": "v1", "CartPole": "v1"}


def problem(name: str) -> FiniteMDP:
    """Such as "Pendulum 33x33", "ring 10", "random 200", or the id of a toy-text environment."""
    kind, _, size = name.partition(" ")
    rng = np.random.default_rng(0)
    if kind in _IDS:
        grid = tuple(map(int, size.split("x")))
        return GridMDPWrapper(gym.make(f"{kind}-{_IDS[kind]}"), grid).mdp
    if not size:
        return FiniteMDP.from_env(gym.make(kind))
    n = int(size)
    if kind == "ring":
        return FiniteMDP.from_arrays([np.roll(np.eye(n), 1, axis=1)], rng.normal(size=(n, 1)))
    successors = np.eye(n)[rng.integers(n, size=(3, n, 3))].mean(axis=2)  # 3 actions, 3 successors
    return FiniteMDP.from_arrays(successors, rng.normal(size=(n, 3)))


def trial(
    name: str,
    sampler: str,
    most_rounds: int,
    seed: int = 0,
    *,
    sweeps: int | None = None,
    noise: float = 0.0,
    block: int = 16,
    n_bits: int | None = None,
) -> Result:
    """A run that stalls is resumed, so that every sampler gets all its rounds."""
    mdp = problem(name)
    if sampler in ("none", "exact"):
        states = 1 if sampler == "none" else block
        return {"rounds": classical_rounds(mdp, GAMMA, states, seed), "converged": True}
    options: dict[str, Any] = {}
    if sweeps:  # tabu search has no sweeps, so it gets as many moves per variable
        options = {"coefficient_z_first" if sampler == "tabu" else "num_sweeps": sweeps}
    agent = QEPI(
        mdp, sampler=_make(sampler, noise), sampler_kwargs=options, n_bits=n_bits, seed=seed
    )
    resized = mock.patch.object(Levels, "most_states", block) if block != 16 else nullcontext()
    with resized, warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        while not agent.converged and agent.num_timesteps < most_rounds:
            agent.learn(most_rounds - agent.num_timesteps)
    return summarise(agent)


def summarise(agent: QEPI) -> Result:
    """`accepted` is over all blocks of the run, and `survived` is the mean over its rounds."""
    blocks, accepted, survived = (
        [record[key] for record in agent.history] for key in ("blocks", "accepted", "survived")
    )
    return {
        "rounds": agent.num_timesteps,
        "converged": agent.converged,
        "accepted": float(np.average(accepted, weights=blocks)),
        "survived": float(np.mean(survived)),
        "error_bound": agent.error_bound,
    }


def _make(name: str, noise: float) -> Any:
    if name in BLIND:
        return Blind(BLIND[name])
    sampler = SteepestDescentSampler() if name == "descent" else LOCAL[name]()
    return NoisySampler(noise, sampler) if noise else sampler
