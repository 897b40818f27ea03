"""Stable-Baselines3's agents, with the settings that RL Zoo tuned for each environment."""

import time
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks import CAR, POLE
from benchmarks.dyna.runs import score
from benchmarks.measuring import timed
from benchmarks.results import Result
from benchmarks.versus_ppo.contest import run_ppo
from qepi_agents.comparison.zoo import TUNED
from qepi_agents.errors import import_extra

_DQN = {"learning_starts": 1000, "policy_kwargs": {"net_arch": [256, 256]}}
# The algorithm, its steps and its options. DQN takes only discrete actions and SAC only continuous
# ones, so each environment has just one of the two.
OFF_POLICY: dict[str, tuple[str, int, dict[str, Any]]] = {
    CAR: (
        "DQN",
        120_000,
        {"learning_rate": 4e-3, "batch_size": 128, "buffer_size": 10_000, "gamma": 0.98}
        | {"target_update_interval": 600, "train_freq": 16, "gradient_steps": 8}
        | {"exploration_fraction": 0.2, "exploration_final_eps": 0.07, **_DQN},
    ),
    "Pendulum-v1": ("SAC", 20_000, {"learning_rate": 1e-3}),
    POLE: (
        "DQN",
        50_000,
        {"learning_rate": 2.3e-3, "batch_size": 64, "buffer_size": 100_000, "gamma": 0.99}
        | {"target_update_interval": 10, "train_freq": 256, "gradient_steps": 128}
        | {"exploration_fraction": 0.16, "exploration_final_eps": 0.04, **_DQN},
    ),
    "MountainCarContinuous-v0": (
        "SAC",
        50_000,
        {"learning_rate": 3e-4, "buffer_size": 50_000, "batch_size": 512, "ent_coef": 0.1}
        | {"train_freq": 32, "gradient_steps": 32, "gamma": 0.9999, "tau": 0.01}
        | {"learning_starts": 0, "use_sde": True}
        | {"policy_kwargs": {"log_std_init": -3.67, "net_arch": [64, 64], "use_expln": True}},
    ),
}
_CHECKPOINTS = 20


def run_off_policy(env_id: str, steps: int, episodes: int) -> Result:
    """The mean return at evenly spaced checkpoints, on seed 0."""
    name, _, options = OFF_POLICY[env_id]
    import_extra("torch", "sb3").set_num_threads(1)
    algorithm = getattr(import_extra("stable_baselines3", "sb3"), name)
    model = algorithm("MlpPolicy", gym.make(env_id), seed=0, device="cpu", **options)
    curve = []

    def note(*_: object) -> bool:
        if model.num_timesteps % (steps // _CHECKPOINTS) == 0:
            curve.append((model.num_timesteps, score(model, env_id, episodes)["mean"]))
        return True

    model.learn(steps, callback=note)
    return {"algorithm": name, "curve": curve}


def time_ppo(episodes: int) -> Result:
    """Tuned PPO's run on MountainCar, for its CPU time on this machine."""
    result, seconds = timed(partial(run_ppo, CAR, TUNED[CAR], 0, episodes), time.process_time)
    return result | {"cpu_seconds": seconds}
