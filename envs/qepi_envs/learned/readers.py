"""Logs as people keep them: a mapping, an .npz file, a replay buffer or a Minari dataset."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief, warn_of_model
from qepi_envs.learned.log import Log, read_mapping
from qepi_envs.mdp.observations import flat_bounds, is_float_box, map_leaves

LogLike: TypeAlias = Any  # Stable-Baselines3 and Minari need not be installed

_MOST_NUMBERS = 64  # of an observation, since each may need a regression on all the others
_ACTION_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def read_log(given: LogLike, observation_space: spaces.Space, action_space: spaces.Space) -> Log:
    both = observation_space, action_space
    if isinstance(given, Log):
        return given
    if isinstance(given, str | os.PathLike):
        return read_mapping(_read_file(given), *both)
    if isinstance(given, Mapping):
        return read_mapping(given, *both)
    if hasattr(given, "handle_timeout_termination"):
        return _read_replay_buffer(given, *both)
    if hasattr(given, "iterate_episodes"):
        return _read_minari(given, *both)
    raise TypeError(
        "transitions must be a mapping of arrays, the path of an .npz file, a replay buffer of "
        f"Stable-Baselines3 or a Minari dataset; got {brief(given)}."
    )


def check_spaces(observation_space: spaces.Space, action_space: spaces.Space) -> None:
    """Refuse spaces that no model here can be fitted to."""
    for name, space in (("observation_space", observation_space), ("action_space", action_space)):
        if not isinstance(space, spaces.Space):
            raise TypeError(f"{name} must be one of Gymnasium's spaces, got {brief(space)}.")
    bounds = flat_bounds(observation_space)
    if bounds is None:
        raise ModelError(
            f"A model is learned from numbers, and the observations are {brief(observation_space)}"
            ". Turn them into a Box or a Discrete with a wrapper."
        )
    if len(bounds[0]) > _MOST_NUMBERS:
        raise ModelError(
            f"A model can be learned of at most {_MOST_NUMBERS} observed numbers, and these "
            f"observations have {len(bounds[0]):,}. Show fewer with a wrapper, or use ApproxPI. "
            "For images, use a network such as PPO's CnnPolicy."
        )
    if not isinstance(action_space, _ACTION_SPACES):
        raise ModelError(
            "The action space must be a Box, Discrete, MultiDiscrete or MultiBinary, and is "
            f"{brief(action_space)}. Turn it into one of those with a gymnasium.ActionWrapper."
        )


def _read_file(path: str | os.PathLike) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except OSError:
        raise
    except Exception as error:  # NumPy, zipfile and zlib each have their own
        raise ValueError(
            f"{path} is not an .npz file of arrays of numbers ({brief(error)}). Write it with "
            "numpy.savez(path, observations=..., actions=..., ...). Give the observations of a "
            "Dict or a Tuple as one array, with a row of numbers for each step."
        ) from None


def _read_replay_buffer(buffer: Any, observation_space: spaces.Space, action_space: Any) -> Log:
    """Its arrays are steps x environments, and a full one goes on at `pos`."""
    if buffer.optimize_memory_usage:
        raise ValueError(
            "A replay buffer with optimize_memory_usage=True keeps neither the last observation "
            "of an episode nor why it ended, and a model needs both. Fill one without that option."
        )
    if not buffer.handle_timeout_termination:
        warn_of_model(
            "This replay buffer has handle_timeout_termination=False, so every end of an episode "
            "is taken for a termination. If some were time limits, fill one without that option."
        )
    order = np.arange(buffer.buffer_size if buffer.full else buffer.pos)
    order = np.roll(order, -buffer.pos)

    def by_env(array: Any) -> Any:
        if isinstance(array, Mapping):
            return {key: by_env(part) for key, part in array.items()}
        return np.concatenate(array[order].swapaxes(0, 1))

    dones, timeouts = by_env(buffer.dones) > 0, by_env(buffer.timeouts) > 0
    arrays = {
        "observations": by_env(buffer.observations),
        "actions": _unscaled(by_env(buffer.actions), action_space),
        "rewards": by_env(buffer.rewards),
        "next_observations": by_env(buffer.next_observations),
        "terminations": dones & ~timeouts,
        "truncations": dones & timeouts,
    }
    log = read_mapping(arrays, observation_space, action_space)
    # Where the buffer has wrapped, each environment's oldest step is in the middle of an episode.
    starts = log.starts & ~(buffer.full & (np.arange(len(log)) % len(order) == 0))
    return replace(log, starts=starts) if starts.any() else log


def _unscaled(actions: np.ndarray, space: spaces.Space) -> np.ndarray:
    """Stable-Baselines3's agents store a Box's actions scaled to [-1, 1], and `add` does not."""
    if not (is_float_box(space) and space.is_bounded() and actions.shape[1] == space.low.size):
        return actions
    low, high = space.low.ravel(), space.high.ravel()
    is_narrow = (low >= -1).all() and (high <= 1).all()
    if (np.abs(actions) > 1).any() or (is_narrow and ((low <= actions) & (actions <= high)).all()):
        return actions
    return np.clip(low + (actions + 1.0) / 2 * (high - low), low, high)


def _read_minari(dataset: Any, observation_space: spaces.Space, action_space: spaces.Space) -> Log:
    """An episode has one more observation than it has steps."""
    logs = []
    for episode in dataset.iterate_episodes():
        seen = episode.observations
        arrays = {
            "observations": map_leaves(lambda part: part[:-1], observation_space, seen),
            "actions": episode.actions,
            "rewards": episode.rewards,
            "next_observations": map_leaves(lambda part: part[1:], observation_space, seen),
            "terminations": episode.terminations,
            "truncations": episode.truncations,
        }
        try:
            logs.append(read_mapping(arrays, observation_space, action_space))
        except ValueError as error:
            raise ValueError(f"In episode {episode.id} of the Minari dataset: {error}") from None
    if not logs:
        raise ValueError("The Minari dataset has no episodes. Give it at least one step.")
    return Log.join(logs)
