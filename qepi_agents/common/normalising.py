"""Planning under Stable-Baselines3's VecNormalize: on raw states, from normalised observations."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.mdp.interface import Interface
from qepi_envs.simulation.game import Clock, Game, sandbox, wander
from qepi_envs.simulation.layers import time_limit

WHOLE = ""  # in place of a Dict's key, for an observation that is one Box
Scales = dict[str, tuple[np.ndarray, np.ndarray]]  # by key: the mean and the standard deviation

_SETTLED_COUNT = 1e6  # the weight that a million steps of training would give the statistics
_TRAINED_COUNT = 100  # observations; fewer are from a reset or a trial of a few steps
_STEPS = 500


@dataclass(frozen=True)
class Denormaliser:
    """`source` is the live VecNormalize, whose statistics may move, or those that a file kept."""

    source: Any
    rounds: bool  # observations are whole numbers, and must be exactly so

    @property
    def scales(self) -> Scales:
        if isinstance(self.source, Mapping):
            return dict(self.source)
        statistics = _by_key(self.source.obs_rms) if self.source.norm_obs else {}
        return {k: (s.mean, np.sqrt(s.var + self.source.epsilon)) for k, s in statistics.items()}

    def __call__(self, observation: Any) -> Any:
        scales = self.scales
        try:
            if WHOLE in scales:
                return self._undo(observation, *scales[WHOLE])
            undone = {key: self._undo(observation[key], *each) for key, each in scales.items()}
            return {**observation, **undone} if undone else observation
        except (LookupError, TypeError, ValueError):
            return observation  # the predictor says what is wrong with it

    def normalise(self, raw: Any) -> Any:
        """The other way, and without clipping."""
        scales = self.scales
        if WHOLE in scales:
            return (raw - scales[WHOLE][0]) / scales[WHOLE][1]
        return {**raw, **{k: (raw[k] - m) / d for k, (m, d) in scales.items()}} if scales else raw

    def clipped(self, raw: list[Any]) -> Iterator[tuple[int, Any, Any]]:
        """Those that VecNormalize clips: the index of each, itself, and what comes back of it."""
        keys = [] if isinstance(self.source, Mapping) else list(self.scales)
        for index, observation in enumerate(raw if keys else ()):
            shown = self.source.normalize_obs(observation)
            parts = (shown if key == WHOLE else shown[key] for key in keys)
            if any(np.abs(part).max() >= self.source.clip_obs for part in parts):
                yield index, observation, self(shown)

    def _undo(self, normalised: Any, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        normalised = np.asarray(normalised, float)
        if normalised.shape[normalised.ndim - mean.ndim :] != mean.shape:
            raise ValueError("broadcasting would hide a wrong shape")
        raw = normalised * deviation + mean
        return np.rint(raw) if self.rounds else raw


def settle(normaliser: Any, env: gym.Env, interface: Interface) -> None:
    """Give fresh statistics the values and weight of trained ones, from random play on a copy.

    Deviations are widened as far as it takes for no observation of the model to be clipped.
    Statistics that are trained already are kept, since another model may depend on them.
    """
    statistics = _by_key(normaliser.obs_rms) if normaliser.norm_obs else {}
    observations, returns = _play(env, interface, normaliser.gamma)
    moments = [(normaliser.ret_rms, returns.mean(), returns.var())]
    for key, running in statistics.items():
        seen = np.array([each if key == WHOLE else each[key] for each in observations], float)
        if interface.catalogue is not None and (seen != np.rint(seen)).any():
            raise ModelError(
                "These observations are looked up exactly, and are not whole numbers, so "
                "VecNormalize would blur them. Give it norm_obs=False: planning needs no scaling."
            )
        mean, reach = seen.mean(axis=0), _reach(seen, interface, key)
        moments.append(
            (running, mean, np.maximum(seen.std(axis=0), reach / normaliser.clip_obs) ** 2)
        )
    for running, mean, variance in moments if normaliser.training else ():
        if running.count < _TRAINED_COUNT + normaliser.num_envs:
            running.update_from_moments(mean, variance, _SETTLED_COUNT - running.count)


def is_fresh(normaliser: Any, steps: int) -> bool:
    """Whether it has seen too few observations to be the one that `steps` were trained under."""
    statistics = _by_key(normaliser.obs_rms) if normaliser.norm_obs else {}
    return any(running.count < min(steps, _TRAINED_COUNT) for running in statistics.values())


def _by_key(statistics: Any) -> dict[str, Any]:
    return statistics if isinstance(statistics, dict) else {WHOLE: statistics}


def _play(env: gym.Env, interface: Interface, gamma: float) -> tuple[list[Any], np.ndarray]:
    observations, returns, so_far = [], [], 0.0
    with sandbox(env, 0) as own:
        game = Game(own, interface.actions, Clock(time_limit(env) or np.inf))
        for number in wander(game, _STEPS):
            observations.append(copy.deepcopy(game.observation))
            returns.append(gamma * so_far + game.step(game.actions[number]))
            so_far = 0.0 if game.over else returns[-1]
    return observations, np.array(returns)


def _reach(seen: np.ndarray, interface: Interface, key: str) -> np.ndarray:
    """How far from their mean observations may get, with a quarter to spare."""
    whole: Any = interface.observation_space
    space, mean = whole if key == WHOLE else whole[key], seen.mean(axis=0)
    low, high = space.low, space.high
    if interface.grid is not None and interface.to_state is None:
        low, high = (
            np.reshape(end, space.shape) for end in (interface.grid.low, interface.grid.high)
        )
    reach = np.maximum(high - mean, mean - low)
    return 1.25 * np.where(reach < 2**30, reach, 10 * (1 + np.abs(seen - mean).max(axis=0)))
