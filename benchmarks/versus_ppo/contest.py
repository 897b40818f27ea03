"""A run of `compare`'s, with what only this benchmark measures: memory, and the time to predict."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks import CAR, HELD
from benchmarks.measuring import PeakMemory, best_time, timed
from benchmarks.results import Result, hardware
from benchmarks.versus_ppo.frozen import Frozen
from benchmarks.versus_ppo.own_car import OWN_CAR
from qepi_agents import QEPI, VI, ConvergenceWarning, Dyna, SoftVI
from qepi_agents.common.view import Access
from qepi_agents.comparison.contestant import Contestant
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.comparison.run import Job
from qepi_agents.comparison.zoo import PPOSettings, make_ppo


def planners(env_id: str) -> dict[str, Callable[..., Any]]:
    held = {"QEPI, held": partial(QEPI, **HELD[env_id])} if env_id in HELD else {}
    return {"VI": VI, "SoftVI": SoftVI, "QEPI": QEPI, **held}


def from_real_steps(
    env_id: str, grid: int | None, dyna_steps: int
) -> dict[str, Callable[..., Result]]:
    """Jobs that get no help from our physics. They take a seed and a number of episodes."""
    own = {"VI, real steps": partial(run_planner, OWN_CAR, "VI", grid)} if env_id == CAR else {}
    return {**own, "Dyna": partial(run_dyna, env_id, dyna_steps)}


def run_planner(env_id: str, name: str, grid: int | None, seed: int, episodes: int) -> Result:
    make = planners(env_id)[name]

    def warm_up() -> None:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            make(env_id, grid=3).learn(2)

    contestant = Contestant(name, partial(make, grid=grid) if grid else make, total_timesteps=0)
    agent, result = _measure(env_id, contestant, seed, episodes, warm_up)
    if result["access"] == Access.PHYSICS:  # which stands in for these steps
        steps = agent.mdp.rewards.size * getattr(make, "keywords", {}).get("repeat", 1)
        result |= {"simulator_steps": steps, "curve_steps": [steps] * len(result["curve"])}
    return result | {"grid": str(agent.mdp.grid), "converged": agent.converged}


def run_dyna(env_id: str, steps: int, seed: int, episodes: int) -> Result:
    def warm_up() -> None:
        with warnings.catch_warnings(action="ignore"):
            Dyna(env_id, seed=seed).learn(50)

    return _measure(env_id, Contestant("Dyna", Dyna, steps), seed, episodes, warm_up)[1]


def run_ppo(env_id: str, tuning: PPOSettings, seed: int, episodes: int) -> Result:
    make = partial(make_ppo, tuning=tuning)
    contestant = Contestant("PPO", make, tuning.steps)
    return _measure(env_id, contestant, seed, episodes, lambda: make(env_id, seed))[1]


def _measure(
    env_id: str, contestant: Contestant, seed: int, episodes: int, warm_up: Callable[[], Any]
) -> tuple[Any, Result]:
    """Warming up imports torch, or loads the compiled kernels. It is reported, and not counted."""
    _, warm_up_seconds = timed(warm_up)
    job = Job(EnvFactory(env_id), contestant, seed, episodes, episodes, time.process_time)
    with PeakMemory() as memory:
        model, run = job.train()
    policy = Frozen(model) if model.get_vec_normalize_env() else model
    observation, _ = gym.make(env_id).reset(seed=0)
    return model, {
        "returns": run.returns,
        "terminated": run.terminated,
        "seconds": run.curve[-1].seconds,
        "simulator_steps": run.curve[-1].steps,
        "access": run.access,
        "warm_up_seconds": warm_up_seconds,
        "peak_bytes": memory.peak,
        "predict_seconds": best_time(
            lambda: policy.predict(observation, deterministic=True), calls=200
        ),
        "curve": [(point.seconds, point.mean) for point in run.curve],
        "curve_steps": [point.steps for point in run.curve],
        "hardware": hardware(),
    }
