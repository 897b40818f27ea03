"""Making, resetting and stepping an environment, with what it returns checked."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError

FullStep = tuple[np.ndarray, float, bool, bool]  # observation, reward, terminated, truncated


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """`gym.make`, with the id in any letter case."""
    known = {name.lower(): name for name in gym.registry}
    return gym.make(
        env_id if env_id in gym.registry else known.get(env_id.lower(), env_id), **kwargs
    )


def check_reset(env: gym.Env) -> None:
    takes = inspect.signature(env.unwrapped.reset).parameters
    seeded = "seed" in takes or any(each.kind is each.VAR_KEYWORD for each in takes.values())
    result = env.reset(seed=0) if seeded else None
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise ModelError(
            "reset must be Gymnasium's: reset(self, *, seed=None, options=None), returning "
            "(observation, info)."
        )


def step(env: gym.Env, action: Any) -> tuple[np.ndarray, float, bool]:
    """One step, with no array shared with the environment. A time limit is not terminal."""
    return step_in_full(env, action)[:3]


def step_in_full(env: gym.Env, action: Any) -> FullStep:
    result = env.step(action.copy() if action.ndim else action)
    if len(result) != 5:
        raise ModelError(
            f"step returned {len(result)} values. Gymnasium's returns (observation, reward, "
            "terminated, truncated, info)."
        )
    observation, reward, terminated, truncated, _ = result
    return np.array(observation, dtype=float), as_float(reward), bool(terminated), bool(truncated)


def as_float(reward: Any) -> float:
    return float(reward.item() if isinstance(reward, np.ndarray) else reward)
