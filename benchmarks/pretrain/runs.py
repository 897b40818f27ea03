"""The jobs: stock PPO is taught with `pretrain`'s defaults, and then trains by itself."""

import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import gymnasium as gym

from benchmarks import CAR, HELD
from benchmarks.pretrain import robot
from benchmarks.results import Result
from qepi_agents import QEPI, VI, evaluate, pretrain
from qepi_agents.comparison.contestant import Contestant
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.comparison.run import Job
from qepi_agents.errors import import_extra
from qepi_envs import GridMDPWrapper

Settings = dict[str, Any]


def _robots_planner(env_id: str, seed: int, grid: int = 31) -> VI:
    return VI(GridMDPWrapper(gym.make(env_id), grid, actions=3, dynamics=robot.dynamics), seed=seed)


CASES: dict[str, tuple[str, Callable[..., Any]]] = {
    "MountainCar, VI": (CAR, VI),
    "MountainCar, QEPI": (CAR, partial(QEPI, **HELD[CAR])),
    "Pendulum, VI": ("Pendulum-v1", VI),
    "Acrobot, VI": ("Acrobot-v1", partial(VI, grid=31)),
    "Robot, VI": (robot.ROBOT, _robots_planner),
}
LEARNERS = {
    "PPO, taught by QEPI": "MountainCar, QEPI",
    "PPO, taught by VI": "MountainCar, VI",
    "PPO": None,
}


def score_planner(case: str, settings: Settings) -> Result:
    planner = _planner(case, settings["grid"])
    return {"returns": evaluate(planner, CASES[case][0], settings["episodes"]).returns.tolist()}


def teach_once(case: str, seed: int, settings: Settings) -> Result:
    env_id = CASES[case][0]
    planner = _planner(case, settings["grid"])
    model = _stock_ppo(env_id, seed)
    start = time.process_time()
    pretrain(model, planner, seed=seed, **settings["teaching"])
    return {
        "cpu_seconds": time.process_time() - start,
        "steps": model.get_env().env_method("get_total_steps")[0],
        "returns": evaluate(model, env_id, settings["episodes"]).returns.tolist(),
    }


def go_on(learner: str, seed: int, settings: Settings) -> Result:
    case = LEARNERS[learner]
    planner = case and _planner(case, settings["grid"])

    def make(env_id: str, seed: int) -> Any:
        model = _stock_ppo(env_id, seed)
        return pretrain(model, planner, seed=seed, **settings["teaching"]) if planner else model

    contestant = Contestant(learner, make, settings["ppo_steps"])
    _, run = Job(EnvFactory(CAR), contestant, seed, settings["episodes"]).train()
    return {"returns": run.returns, "curve": run.curve}


@lru_cache(maxsize=2)
def _planner(case: str, grid: int | None) -> Any:
    env_id, make = CASES[case]
    return make(env_id, seed=0, **{"grid": grid} if grid else {}).learn()


def _stock_ppo(env_id: str, seed: int) -> Any:
    torch = import_extra("torch", "sb3")
    torch.set_num_threads(1)  # more are slower for so small a network
    ppo = import_extra("stable_baselines3", "sb3").PPO
    return ppo("MlpPolicy", gym.make(env_id), seed=seed, device="cpu")
