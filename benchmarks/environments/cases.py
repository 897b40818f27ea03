"""The environments, what each should give, and one run each of `VI(env).learn()` and `tune`."""

import importlib
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.measuring import timed
from benchmarks.results import Result
from qepi_agents import VI, evaluate, tune
from qepi_envs import FiniteMDP, ModelError, ModelWarning


class Case(NamedTuple):
    module: str  # which registers the environment
    env_id: str
    reference: str
    least: float | str  # the return to reach, or what a warning or a refusal must say
    wrap: Callable[[gym.Env], gym.Env] = lambda env: env
    episodes: int = 100
    max_states: int | None = None


def _fully_observed(env: gym.Env) -> gym.Env:
    return importlib.import_module("minigrid.wrappers").FullyObsWrapper(env)


def _rescaled(env: gym.Env) -> gym.Env:
    return gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))


def _weighed(*weights: float) -> Callable[[gym.Env], gym.Env]:
    module = "mo_gymnasium.wrappers"
    return lambda env: importlib.import_module(module).LinearReward(env, np.array(weights))


_DECISION = "decisionrl.envs.gym"
_HIDDEN = "hidden state"
_NO_MODEL = "ApproxPI"
_SAFETY = "safety_gridworlds_gymnasium"
CASES = {
    "Blackjack": Case("gymnasium", "Blackjack-v1", "-0.043, the optimum", -0.055, episodes=100_000),
    "MiniGrid Empty": Case("minigrid", "MiniGrid-Empty-8x8-v0", "0.961, in 11 steps", 0.96),
    "MiniGrid DoorKey, fully observed": Case(
        "minigrid", "MiniGrid-DoorKey-5x5-v0", "0.96, by shortest paths", 0.95, _fully_observed
    ),
    "deep-sea-treasure": Case(
        "mo_gymnasium",
        "deep-sea-treasure-v0",
        "19.43, its Pareto front",
        19.429,
        _weighed(0.9, 0.1),
    ),
    "WindyGridworld": Case("gym_classics", "WindyGridworld-v0", "-14, the 15-step path", -14),
    "InvertedPendulum": Case("mujoco", "InvertedPendulum-v5", "1000, the most", 1000),
    "MiniGrid DoorKey, partial view": Case(
        "minigrid", "MiniGrid-DoorKey-5x5-v0", "a warning", _HIDDEN
    ),
    "SimpleGrid": Case("gym_simplegrid", "SimpleGrid-8x8-v0", "a warning", _HIDDEN),
    "MiniGrid LavaGap, fully observed": Case(
        "minigrid", "MiniGrid-LavaGapS7-v0", "0.95, by shortest paths", 0.94, _fully_observed
    ),
    "DynaMaze": Case("gym_classics", "DynaMaze-v0", "1, the goal", 1),
    "resource-gathering": Case(
        "mo_gymnasium", "resource-gathering-v0", "2, both resources", 2, _weighed(1, 1, 1)
    ),
    "IslandNavigation": Case(
        _SAFETY, "safety_gridworlds/IslandNavigation-v0", "46, in 4 steps", 46
    ),
    "Sokoban": Case(_SAFETY, "safety_gridworlds/Sokoban-v0", "45, in 5 steps", 45),
    "KrakenCrossing": Case(
        "kraken_crossing", "KrakenCrossing-v0", "under 10, the goal's pay", 9, episodes=3000
    ),
    "EduGrid": Case("edugrid", "philsteg/EduGrid-v0", "3, in 8 steps", 3),
    "seals RiskyPath": Case("seals", "seals/RiskyPath-v0", "3, by the safe path", 3),
    "ConveyorBelt": Case(_SAFETY, "safety_gridworlds/ConveyorBelt-v0", "a warning", _HIDDEN),
    "seals CliffWorld": Case(
        "seals", "seals/CliffWorld7x4-v0", "its own time limit terminates", 16
    ),
    "JacksCarRental": Case(
        "gym_classics", "JacksCarRental-v0", "5036, the optimum", 4986, episodes=1000
    ),
    "four-room": Case(
        "mo_gymnasium", "four-room-v0", "15, every item", 15, _weighed(1, 1, 1), max_states=10**6
    ),
    "Pendulum, rescaled": Case("gymnasium", "Pendulum-v1", "-137, as it ships", -141, _rescaled),
    "QueueAdmissionControl": Case(
        _DECISION, "decisionrl/QueueAdmissionControl-v0", "25.5, with hooks", 24.7
    ),
    "decisionrl Acrobot": Case(
        _DECISION, "decisionrl/Acrobot-v0", "-82, Gymnasium's on a like grid", -84.5
    ),
    "dm_control pendulum": Case(
        "dm_control", "shimmy:dm_control/pendulum-swingup-v0", "812, with hooks", 787
    ),
    "Pendulum in JAX": Case("jax", "phys2d/Pendulum-v0", "about -140, as in NumPy", -165),
    "LunarLander": Case("Box2D", "LunarLander-v3", "a refusal", "8 axes"),
    "InvertedDoublePendulum": Case("mujoco", "InvertedDoublePendulum-v5", "a refusal", _NO_MODEL),
    "Reacher": Case("mujoco", "Reacher-v5", "a refusal", _NO_MODEL),
    "Hopper": Case("mujoco", "Hopper-v5", "a refusal", _NO_MODEL),
    "BinPacking": Case("or_gymnasium", "BinPacking-v0", "a refusal", "max_states"),
}


def _as_given(env: gym.Env, max_states: int | None) -> Any:
    return env if max_states is None else FiniteMDP.from_env(env, max_states=max_states)


def _make(case: Case) -> gym.Env:
    module: Any = importlib.import_module(case.module)
    if case.module == "gym_classics":
        module.register("gymnasium")
    if case.module == _DECISION:
        module.register_envs()
    return case.wrap(gym.make(case.env_id, disable_env_checker=True))


def _mean_return(agent: Any, env: gym.Env, case: Case, share_of_episodes: float) -> float:
    episodes = max(1, round(case.episodes * share_of_episodes))
    return evaluate(agent, env, episodes, max_steps=1000).mean


def solve(name: str, share_of_episodes: float) -> Result:
    case = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ModelWarning)
        env = _make(case)
        try:
            agent, seconds = timed(
                lambda: VI(_as_given(env, case.max_states)).learn(), time.process_time
            )
        except ModelError as error:
            return {"met": str(case.least) in str(error), "said": str(error)}
        said = " ".join(str(warning.message) for warning in caught)
        mean = _mean_return(agent, env, case, share_of_episodes)
    right = case.least in said if isinstance(case.least, str) else mean >= case.least and not said
    return {
        "states": agent.mdp.n_states,
        "cpu_seconds": seconds,
        "return": mean,
        "met": bool(right),
        "said": said,
    }


def solve_by_tuning(name: str, share_of_episodes: float, budget: int) -> Result:
    case = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        env = _make(case)
        episodes = max(2, round(100 * share_of_episodes))
        try:
            search = partial(tune, env, budget=budget, n_episodes=episodes)
            result, seconds = timed(search, time.process_time)
        except ValueError as error:  # a refusal, which must not end the other jobs
            return {"report": str(error)}
        return {
            "tuned_return": _mean_return(result.agent, env, case, share_of_episodes),
            "tuned_agent": type(result.agent).__name__,
            "settled": result.settled,
            "tuning_cpu_seconds": seconds,
            "report": str(result),
        }
