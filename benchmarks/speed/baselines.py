"""Extraction, SoftVI, predict and QEPI's own overhead, each against the plain way to do it."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler
from scipy import ndimage

from benchmarks import CAR
from benchmarks.measuring import best_time, timed
from benchmarks.results import Result
from benchmarks.speed.peers import GAMMA, TOL, car
from qepi_agents import QEPI, VI, ConvergenceWarning, SoftVI
from qepi_agents.comparison.zoo import make_ppo
from qepi_envs import GridMDPWrapper
from qepi_envs.mdp.finite import store_of


def _against(baseline: float, ours: float, **more: Any) -> Result:
    return {"ours_seconds": ours, "baseline_seconds": baseline, "ratio": baseline / ours, **more}


def extraction(env_id: str, grid: int, stepped: int) -> Result:
    """Seconds per transition. The baseline only sets the state and steps, at some vertices."""
    mdp = GridMDPWrapper(gym.make(env_id), grid).mdp
    ours = best_time(lambda: GridMDPWrapper(gym.make(env_id), grid).mdp, repeats=3)
    env: Any = gym.make(env_id).unwrapped
    rng, actions = np.random.default_rng(0), store_of(mdp).discretizer.actions
    assert mdp.grid is not None
    states = rng.choice(mdp.grid.vertices(), stepped)

    def step_each() -> None:
        env.reset(seed=0)
        for number, state in enumerate(states):
            env.state = state.copy()
            if env.step(actions[number % len(actions)])[2]:
                env.reset()

    baseline = best_time(step_each, repeats=3) / stepped
    return _against(baseline, ours / mdp.rewards.size, grid=str(mdp.grid))


def soft_vi(grid: int, sigma: float) -> Result:
    mdp = car(grid)
    matrices = [mdp.transition_matrix(action) for action in range(mdp.n_actions)]
    rewards = mdp.rewards.T.astype(float).copy()

    def with_scipy() -> np.ndarray:
        values, change = np.full(mdp.n_states, -1 / (1 - GAMMA)), np.inf
        while change * GAMMA / (1 - GAMMA) > TOL:
            q = [r + GAMMA * (matrix @ values) for r, matrix in zip(rewards, matrices, strict=True)]
            soft = [
                ndimage.gaussian_filter(x.reshape(grid, grid), sigma, mode="nearest") for x in q
            ]
            new = np.maximum.reduce(soft).ravel()
            values, change = new, np.abs(new - values).max()
        return values

    agent = SoftVI(mdp, sigma=sigma).learn()
    ours = best_time(lambda: SoftVI(mdp, sigma=sigma).learn(), repeats=2)
    values, baseline = timed(with_scipy)
    return _against(baseline, ours, value_gap=float(np.abs(values - agent.values.ravel()).max()))


def predict(grid: int) -> Result:
    observation = gym.make(CAR).reset(seed=0)[0]

    def latency(model: Any) -> float:
        return best_time(lambda: model.predict(observation, deterministic=True), calls=500)

    return _against(latency(make_ppo(CAR, seed=0)), latency(VI(CAR, grid=grid).learn()))


class _TimedAnnealer(SimulatedAnnealingSampler):
    """As a subclass it is not put on threads, so times inside and outside it add up."""

    seconds = 0.0

    def sample(self, bqm: Any, **options: Any) -> Any:
        answer, seconds = timed(lambda: super(_TimedAnnealer, self).sample(bqm, **options))
        self.seconds += seconds
        return answer


def qepi_overhead(grid: int) -> Result:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        QEPI(CAR, grid=4).learn(1)  # loads the kernels
    sampler = _TimedAnnealer()
    _, total = timed(lambda: QEPI(CAR, grid=grid, sampler=sampler, seed=0).learn())
    outside = total - sampler.seconds
    return {
        "inside_seconds": sampler.seconds,
        "outside_seconds": outside,
        "ratio": outside / sampler.seconds,
    }
