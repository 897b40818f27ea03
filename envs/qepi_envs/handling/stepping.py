"""Making, resetting and stepping an environment, with what it returns checked."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, brief
from qepi_envs.handling.masks import legal_actions

FullStep = tuple[np.ndarray, float, bool, bool]  # observation, reward, terminated, truncated


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """`gym.make`, with the id in any letter case."""
    known = {name.lower(): name for name in gym.registry}
    env_id = env_id if env_id in gym.registry else known.get(env_id.lower(), env_id)
    try:
        return gym.make(env_id, **kwargs)
    except (gym.error.NameNotFound, gym.error.NamespaceNotFound) as error:
        hint = f"If a package registers it, name that too, as module:id: some_package:{env_id}"
        raise error if ":" in env_id else type(error)(f"{error} {hint}") from None


def check_reset(env: gym.Env) -> None:
    takes = inspect.signature(env.unwrapped.reset).parameters
    seeded = "seed" in takes or any(each.kind is each.VAR_KEYWORD for each in takes.values())
    result = _guarded_reset(env, 0) if seeded else None
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise ModelError(
            "reset must be Gymnasium's: reset(self, *, seed=None, options=None), returning "
            "(observation, info)."
        )


def reset(env: gym.Env, seed: int | None = None) -> Any:
    return _guarded_reset(env, seed)[0]


def _guarded_reset(env: gym.Env, seed: int | None) -> Any:
    try:
        return env.reset(seed=seed)
    except Exception as error:
        raise blame("reset", error) from error


def blame(what: str, error: Exception) -> ModelError:
    return ModelError(
        f"On a private copy of the environment, {what} raised {type(error).__name__}: "
        f"{brief(error)}. Mend that; the traceback above shows where."
    )


def step(env: gym.Env, action: Any, state: Any = None) -> tuple[np.ndarray, float, bool]:
    """One step, with no array shared with the environment. A time limit is not terminal."""
    return step_in_full(env, action, state)[:3]


def step_in_full(env: gym.Env, action: Any, state: Any = None) -> FullStep:
    observation, reward, terminated, truncated = raw_step(env, action, state)
    return np.array(observation, dtype=float), reward, terminated, truncated


def raw_step(env: gym.Env, action: Any, state: Any = None) -> tuple[Any, float, bool, bool]:
    """`state` is only for the message, should the step fail."""
    try:
        result = env.step(action.copy() if action.ndim else action)
    except Exception as error:
        where = "" if state is None else f" from state {brief(state)}"
        raise blame(f"action {action}{where}", error) from error
    if len(result) != 5:
        raise ModelError(
            f"step returned {len(result)} values. Gymnasium's returns (observation, reward, "
            "terminated, truncated, info)."
        )
    return result[0], as_float(result[1]), bool(result[2]), bool(result[3])


def as_float(reward: Any) -> float:
    try:
        return float(reward.item() if isinstance(reward, np.ndarray) else reward)
    except (TypeError, ValueError):
        raise ModelError(
            f"The reward must be one number, and is {brief(reward)}. Turn a vector of rewards into "
            "one with a wrapper, such as TransformReward or mo-gymnasium's LinearReward."
        ) from None


def wander(
    env: gym.Env, actions: np.ndarray, steps: int, limit: float | None, rng: np.random.Generator
) -> Iterator[tuple[Any, Any, Callable[..., Any]]]:
    """Random play. Yields the observation, an action, and a function that must then take the step.

    Actions are often repeated, which gets much further than dithering does.
    """
    left, observation, number = 0.0, None, 0

    def take(instead: Any = None) -> tuple[Any, float, bool, bool]:
        nonlocal left, observation
        result = raw_step(env, actions[number] if instead is None else instead, observation)
        observation, left = result[0], 0 if result[2] or result[3] else left - 1
        return result

    for _ in range(steps):
        if left <= 0:
            observation, left = reset(env), min(limit or 300, 300)
        legal = legal_actions(env, len(actions))
        if rng.random() < 0.6 or number not in legal:
            number = legal[rng.integers(len(legal))]
        yield observation, actions[number], take
