"""The problems, and one run of the refinement on one of them."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from dwave.samplers import SteepestDescentSampler

from benchmarks.mocks import NoisySampler
from benchmarks.results import Result
from benchmarks.samplers.controls import BLIND, Blind
from qepi_agents import QEPI, ConvergenceWarning, evaluate
from qepi_agents.benchmarking.controls import AssessedQEPI, Classical
from qepi_agents.samplers.choice import LOCAL
from qepi_envs import FiniteMDP, GridMDPWrapper

_IDS = {"MountainCar": "v0", "Pendulum": "v1", "CartPole": "v1"}


def problem(name: str) -> tuple[FiniteMDP, str | None]:
    """The model, and the id of its environment if it has one.

    Names are such as "Pendulum 33x33", "MountainCar 32x32 repeat=8", "ring 10" and "Taxi-v4".
    """
    name, _, repeat = name.partition(" repeat=")
    kind, _, size = name.partition(" ")
    rng = np.random.default_rng(0)
    if kind in _IDS:
        env_id, grid = f"{kind}-{_IDS[kind]}", tuple(map(int, size.split("x")))
        return GridMDPWrapper(gym.make(env_id), grid, repeat=int(repeat or 1)).mdp, env_id
    if not size:
        return FiniteMDP.from_env(gym.make(kind)), kind
    n = int(size)
    if kind == "ring":
        return FiniteMDP.from_arrays([np.roll(np.eye(n), 1, axis=1)], rng.normal(size=(n, 1))), None
    successors = np.eye(n)[rng.integers(n, size=(3, n, 3))].mean(axis=2)  # 3 actions, 3 successors
    return FiniteMDP.from_arrays(successors, rng.normal(size=(n, 3))), None


def trial(
    name: str,
    sampler: str,
    most_rounds: int,
    seed: int = 0,
    *,
    sweeps: int | None = None,
    noise: float = 0.0,
    block: int | None = None,
    n_bits: int | None = None,
    episodes: int = 0,
) -> Result:
    """A run that stalls is resumed, so that every sampler gets all its rounds."""
    mdp, env_id = problem(name)
    options: dict[str, Any] = {}
    if sweeps:  # tabu search has no sweeps, so it gets as many moves per variable
        options = {"coefficient_z_first" if sampler == "tabu" else "num_sweeps": sweeps}
    agent: QEPI
    if sampler in ("none", "exact"):
        agent = Classical(mdp, block_states=1 if sampler == "none" else block, seed=seed)
    else:
        made = _make(sampler, noise)
        agent = AssessedQEPI(
            mdp, block_states=block, sampler=made, sampler_kwargs=options, n_bits=n_bits, seed=seed
        )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        while not agent.converged and agent.num_timesteps < most_rounds:
            agent.learn(most_rounds - agent.num_timesteps)
    played = {"return": evaluate(agent, env_id, episodes).mean} if env_id and episodes else {}
    return summarise(agent) | played


def summarise(agent: QEPI) -> Result:
    """`accepted` is over all blocks of the run, and `survived` is the mean over its rounds."""
    result = {
        "rounds": agent.num_timesteps,
        "converged": agent.converged,
        "error_bound": agent.error_bound,
    }
    if isinstance(agent, Classical):
        return result
    blocks, accepted, survived = (
        [record[key] for record in agent.history] for key in ("blocks", "accepted", "survived")
    )
    return result | {
        "accepted": float(np.average(accepted, weights=blocks)),
        "survived": float(np.mean(survived)),
    }


def _make(name: str, noise: float) -> Any:
    if name in BLIND:
        return Blind(BLIND[name])
    sampler = SteepestDescentSampler() if name == "descent" else LOCAL[name]()
    return NoisySampler(noise, sampler) if noise else sampler
