"""Making, resetting and stepping an environment, with what it returns checked."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, brief

Step = tuple[Any, float, bool, bool, Any]  # observation, reward, terminated, truncated, info

STEADY_RESET = "_steady_reset"  # where a private copy keeps what `resets` gave it


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """`gym.make`, with the id in any letter case."""
    known = {name.lower(): name for name in gym.registry}
    env_id = env_id if env_id in gym.registry else known.get(env_id.lower(), env_id)
    try:
        return gym.make(env_id, **kwargs)
    except (gym.error.NameNotFound, gym.error.NamespaceNotFound) as error:
        hint = f"If a package registers it, name that too, as module:id: some_package:{env_id}"
        raise error if ":" in env_id else type(error)(f"{error} {hint}") from None


def check_reset(env: gym.Env, seed: int = 0) -> None:
    takes = inspect.signature(env.unwrapped.reset).parameters
    seeded = "seed" in takes or any(each.kind is each.VAR_KEYWORD for each in takes.values())
    result = reset(env, seed) if seeded else None
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise ModelError(
            "reset must be Gymnasium's: reset(self, *, seed=None, options=None), returning "
            "(observation, info)."
        )


def reset(env: gym.Env, seed: int | None = None) -> tuple[Any, Any]:
    try:
        steady = vars(env).get(STEADY_RESET)
        return steady(env, seed) if steady else env.reset(seed=seed)
    except Exception as error:
        raise blame("reset", error) from error


def blame(what: str, error: Exception) -> ModelError:
    return ModelError(
        f"On a private copy of the environment, {what} raised {type(error).__name__}: "
        f"{brief(error)}. Mend that; the traceback above shows where."
    )


def blame_step(action: Any, state: Any, error: Exception) -> ModelError:
    where = "" if state is None else f" from state {brief(state)}"
    return blame(f"action {action}{where}", error)


def raw_step(env: gym.Env, action: Any, state: Any = None) -> Step:
    """`state` is only for the message, should the step fail."""
    try:
        result = env.step(action.copy() if action.ndim else action)
    except Exception as error:
        raise blame_step(action, state, error) from error
    if len(result) != 5:
        raise ModelError(
            f"step returned {len(result)} values. Gymnasium's returns (observation, reward, "
            "terminated, truncated, info)."
        )
    if type(result[1]) is float and type(result[2]) is type(result[3]) is bool:
        return result  # type: ignore[return-value]
    return result[0], as_float(result[1]), bool(result[2]), bool(result[3]), result[4]


def as_float(reward: Any) -> float:
    try:
        return float(reward.item() if isinstance(reward, np.ndarray) else reward)
    except (TypeError, ValueError):
        raise ModelError(
            f"The reward must be one number, and is {brief(reward)}. Turn a vector of rewards into "
            "one with a wrapper, such as TransformReward or mo-gymnasium's LinearReward."
        ) from None
