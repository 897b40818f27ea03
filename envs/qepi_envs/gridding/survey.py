"""What some random play shows of an environment with Box observations, before a grid is chosen."""

from contextlib import suppress
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.builtin import find_builtin
from qepi_envs.errors import ModelError
from qepi_envs.gridding.layout import MAX_AXES, choose_actions
from qepi_envs.handling.copying import private_env
from qepi_envs.handling.layers import time_limit
from qepi_envs.handling.snapshots import own_global_noise
from qepi_envs.handling.state import Setter, find_setter, read_attributes
from qepi_envs.handling.stepping import check_reset, raw_step, wander
from qepi_envs.options import Options

_STEPS = 600


class Survey(NamedTuple):
    states: np.ndarray  # from which a step was taken
    whole: np.ndarray  # per axis: all were whole numbers
    repeats: bool  # the same few values keep coming back
    setter: Setter | None
    clock: int | None  # an axis that counts the steps until the environment truncates


def survey(env: gym.Env, options: Options) -> Survey:
    own, (actions, _) = private_env(env), choose_actions(env, options)
    seen, later, readings, ran_out = [], [], [], False
    with own_global_noise(0):
        check_reset(own)
        steps = wander(own, actions, _STEPS, time_limit(env), np.random.default_rng(0))
        for observation, _, take in steps:
            seen.append(np.array(observation))
            readings.append(read_attributes(own))
            successor, _, _, truncated = take()
            later.append(np.array(successor))
            ran_out |= truncated
    states, successors = (_as_states(np.array(each), options) for each in (seen, later))
    if not np.isfinite(states).all():
        raise ModelError("In random play, an observation held a NaN or an infinity. Mend that.")
    known = find_builtin(env) or options.set_state or states.shape[1] > MAX_AXES
    ticking = np.flatnonzero((np.abs(successors - states) == 1).all(axis=0) & ran_out)
    clocks = [axis for axis in ticking.tolist() if np.ptp((successors - states)[:, axis]) == 0]

    def shows(setter: Setter, axis: int) -> bool:
        with own_global_noise(0), suppress(Exception):  # it may be set to what it must never be
            trial = private_env(env)
            trial.reset(seed=0)
            setter.write(trial.unwrapped, 1.0 * (states[:1, axis] == 0))
            after = np.array([raw_step(trial, actions[0])[0]])
            return bool(_as_states(after, options)[0, axis] != states[0, axis])
        return False

    return Survey(
        states,
        whole=((states == np.rint(states)) & (successors == np.rint(successors))).all(axis=0),
        repeats=len(np.unique(states)) <= _STEPS / 4,
        setter=None if known else find_setter(states, readings, shows),
        clock=clocks[0] if clocks else None,
    )


def _as_states(observations: np.ndarray, options: Options) -> np.ndarray:
    if options.to_state is None:
        return observations.reshape(len(observations), -1)
    states = np.asarray(options.to_state(observations.astype(float)), float)
    if len(states) != len(observations):
        raise ModelError(
            f"to_state turned observations of shape {observations.shape} into shape "
            f"{states.shape}. It takes a batch, and returns one row for each."
        )
    return states.reshape(len(states), -1)
