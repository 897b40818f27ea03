"""Gets the environments out of a Gymnasium or Stable-Baselines3 vector environment."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from qepi_envs.errors import ModelError
from qepi_envs.simulation.copying import pack_env, unpack_env
from qepi_envs.simulation.wrappers import is_bookkeeping

_COURIER = "_qepi_pack_env"


def is_vector(env: Any) -> bool:
    return not isinstance(env, gym.Env) and hasattr(env, "num_envs")


def vector_layers(venv: Any) -> Iterator[Any]:
    """The wrappers around a vector environment, outermost first, and last the environment."""
    yield venv
    if (inner := vars(venv).get("venv", vars(venv).get("env"))) is not None:
        yield from vector_layers(inner)


def find_normaliser(env: Any) -> Any:
    """Stable-Baselines3's VecNormalize, if it is among the wrappers."""
    for layer in vector_layers(env) if is_vector(env) else ():
        if any(kind.__name__ == "VecNormalize" for kind in type(layer).__mro__):
            return layer
    return None


def is_open_vector(env: Any) -> bool:
    return is_vector(env) and not getattr(env, "closed", False)


def first_env(venv: Any) -> gym.Env:
    return all_envs(venv, most=1)[0]


def all_envs(venv: Any, most: int | None = None) -> list[gym.Env]:
    """The sub-environments, or faithful copies where they live in other processes."""
    normaliser = find_normaliser(venv)  # it is left to the agent, which undoes it
    *wrappers, venv = vector_layers(venv)
    for wrapper in wrappers:
        if not (is_bookkeeping(wrapper) or wrapper is normaliser):
            raise ModelError(
                f"{type(wrapper).__name__} changes what the environments return, and a model "
                "cannot see through it. If the observations beneath it hold the whole state, "
                "learn without it. For a change that needs no history, wrap each environment "
                "instead."
            )
    if hasattr(venv, "envs"):
        return venv.envs[:most]
    if hasattr(venv, "env_method"):
        indices = list(range(venv.num_envs))[:most]
        venv.set_attr(_COURIER, _pack_callers_env, indices=indices)
        return list(map(_unpack, venv.env_method(_COURIER, indices=indices)))
    if isinstance(venv, gym.vector.AsyncVectorEnv):
        venv.set_attr(_COURIER, _pack_callers_env)
        return list(map(_unpack, venv.call(_COURIER)[:most]))
    return [_single_twin(venv)]


def _pack_callers_env() -> bytes | str:
    """Runs in a worker process, where an exception would kill the worker.

    Workers can call an attribute but do not pass it the environment, and asking for the environment
    itself would pickle it plainly, log files and all. So it is taken from the worker's frame.
    """
    try:
        worker = inspect.stack(0)[1].frame
        env = next(value for value in worker.f_locals.values() if isinstance(value, gym.Env))
        vars(env).pop(_COURIER, None)
        return pack_env(env)
    except Exception as error:
        return repr(error)


def _unpack(reply: bytes | str) -> gym.Env:
    if isinstance(reply, str):
        raise ModelError(
            f"The environment could not be fetched from its worker process: {reply}. "
            "Give the agent a single environment."
        )
    return unpack_env(reply)


def _single_twin(venv: Any) -> gym.Env:
    """For a natively batched environment, such as CartPole's: the single one, same constants."""
    spec = getattr(venv, "spec", None)
    if (
        spec is None
        or spec.entry_point is None
        or not type(venv).__module__.startswith("gymnasium")
    ):
        raise ModelError(
            f"{type(venv).__name__} holds no single environment to build a model from. "
            "Give the agent a single environment."
        )
    only_batched = ("num_envs", "vectorization_mode", "max_episode_steps")
    kwargs = {name: value for name, value in spec.kwargs.items() if name not in only_batched}
    limit = getattr(venv, "max_episode_steps", spec.max_episode_steps)
    env = gym.make(dataclasses.replace(spec, kwargs=kwargs, max_episode_steps=limit))
    for name, value in vars(venv).items():
        if name in vars(env.unwrapped) and isinstance(value, int | float | str):
            setattr(env.unwrapped, name, value)
    return env
