"""Undoing running normalisation, so that agents learn from raw observations and rewards."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer, IndexDiscretizer
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.simulator import Simulator, random_steps
from qepi_envs.simulation.vector import find_normaliser, vector_layers
from qepi_envs.simulation.wrappers import is_bookkeeping
from qepi_envs.types import Observation, VecEnv

NO_KEY = ""  # in place of a Dict's key, for an observation that is one Box
Scales = dict[str, tuple[np.ndarray, np.ndarray]]  # by key: the mean and the standard deviation

_WARM_COUNT = 1e6  # the weight that a million steps of training would give the statistics
_TRAINED_COUNT = 100  # observations; fewer are from a reset or a trial of a few steps
_STEPS = 500
_FLOAT32_ROUNDING = 2.0**-22


@dataclass(frozen=True)
class Denormaliser:
    """`source` is the live VecNormalize, whose statistics may move, or those that a file kept."""

    source: Any
    rounds: bool  # observations are integers, and must be exactly so

    @property
    def scales(self) -> Scales:
        if isinstance(self.source, Mapping):
            return dict(self.source)
        statistics = _statistics(self.source)
        return {k: (s.mean, np.sqrt(s.var + self.source.epsilon)) for k, s in statistics.items()}

    def __call__(self, observation: Observation) -> Observation:
        scales = self.scales
        try:
            if NO_KEY in scales:
                return self._undo(observation, *scales[NO_KEY])
            undone = {key: self._undo(observation[key], *each) for key, each in scales.items()}
            return {**observation, **undone} if undone else observation
        except (LookupError, TypeError, ValueError):
            return observation  # the predictor says what is wrong with it

    def normalise(self, raw: Observation) -> Observation:
        """The other way, and without clipping."""
        scales = self.scales
        if NO_KEY in scales:
            return (raw - scales[NO_KEY][0]) / scales[NO_KEY][1]
        return {**raw, **{k: (raw[k] - m) / d for k, (m, d) in scales.items()}} if scales else raw

    def last_rewards(self) -> np.ndarray:
        """Those of the live VecNormalize's latest step."""
        return self.source.get_original_reward()

    def last_observations(self, shown: Observation) -> Observation:
        """Exactly those that the live VecNormalize has just turned into `shown`."""
        keys = _statistics(self.source)
        if not keys:
            return shown
        raw = self.source.get_original_obs()
        return raw if NO_KEY in keys else {**shown, **{key: raw[key] for key in keys}}

    def restored(self, final: Observation, like: Observation) -> Observation:
        """An episode's final observation, in the types of the raw batch `like`.

        VecNormalize keeps no original of it. So it is exact only to float32's rounding, which is
        removed from integers, and it stays clipped if it was.
        """

        def restore(part: np.ndarray, key: str) -> np.ndarray:
            mean, _ = scales[key]
            nearest = np.rint(part)
            is_integer = np.abs(part - nearest) <= _FLOAT32_ROUNDING * np.abs(part - mean)
            dtype = (like if key == NO_KEY else like[key]).dtype
            return np.where(is_integer, nearest, part).astype(dtype)

        scales = self.scales
        raw = self(final)
        if NO_KEY in scales:
            return restore(raw, NO_KEY)
        return {**raw, **{key: restore(raw[key], key) for key in scales}} if scales else raw

    def clipped(self, raw: list[Any]) -> Iterator[tuple[int, Any, Any]]:
        """Those that VecNormalize clips: the index of each, itself, and what comes back of it."""
        keys = [] if isinstance(self.source, Mapping) else list(self.scales)
        for index, observation in enumerate(raw if keys else ()):
            shown = self.source.normalize_obs(observation)
            parts = (shown if key == NO_KEY else shown[key] for key in keys)
            if any(np.abs(part).max() >= self.source.clip_obs for part in parts):
                yield index, observation, self(shown)

    def _undo(self, normalised: Any, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        normalised = np.asarray(normalised, float)
        if normalised.shape[normalised.ndim - mean.ndim :] != mean.shape:
            raise ValueError("broadcasting would hide a wrong shape")
        raw = normalised * deviation + mean
        return np.rint(raw) if self.rounds else raw


def find_denormaliser(venv: VecEnv) -> Denormaliser | None:
    """None also where another wrapper changes what VecNormalize returns: it is then taken as is."""
    normaliser = find_normaliser(venv)
    for layer in vector_layers(venv):
        if layer is normaliser:
            return Denormaliser(normaliser, rounds=False)
        if not (is_bookkeeping(layer) or type(layer).__name__ == "VecTransposeImage"):
            break
    return None


class RewardScale:
    """What rewards were divided by, by wrappers that keep no original. False if by none."""

    def __init__(self, outer: list[Any], bare: VecEnv, inner: list[str]) -> None:
        """`outer` are wrappers of the vector `bare`, and `inner` names those of its members."""
        self._of_sb3 = [layer for layer in outer if layer is find_normaliser(layer)]
        self._of_gymnasium = [
            x for x in outer if isinstance(x, gym.wrappers.vector.NormalizeReward)
        ]
        self._members = bare if "NormalizeReward" in inner else None
        self._epsilon = bare.get_attr("epsilon")[0] if self._members else 0.0

    def __bool__(self) -> bool:
        return bool(self._of_sb3 or self._of_gymnasium or self._members)

    def undo(self, rewards: np.ndarray) -> np.ndarray:
        if not self:
            return rewards
        for normaliser in self._of_sb3:
            rewards = normaliser.unnormalize_reward(rewards)
        for layer in self._of_gymnasium:
            rewards = rewards * np.sqrt(layer.return_rms.var + layer.epsilon)
        if self._members:
            variances = np.array([each.var for each in self._members.get_attr("return_rms")])
            rewards = rewards * np.sqrt(variances + self._epsilon)
        # Without the rounding of a float32, rewards that were equal are equal again.
        return np.array([float(f"{reward:.6g}") for reward in rewards])


def warm_up(normaliser: Any, env: gym.Env, discretizer: Discretizer) -> None:
    """Give fresh statistics the values and weight of trained ones, from random steps of a copy.

    Deviations are widened as far as it takes for no observation of the model to be clipped.
    Statistics that are trained already are kept, since another model may depend on them.
    """
    with Simulator.open(env, discretizer.actions) as simulator:
        steps = list(random_steps(simulator, _STEPS))
    returns = _running_returns(steps, normaliser.gamma)
    moments = [(normaliser.ret_rms, returns.mean(), returns.var())]
    for key, running in _statistics(normaliser).items():
        observations = (step.observation for step in steps)
        seen = np.array([each if key == NO_KEY else each[key] for each in observations], float)
        if isinstance(discretizer, IndexDiscretizer) and (seen != np.rint(seen)).any():
            raise ModelError(
                "These observations are looked up exactly, and are not integers, so VecNormalize "
                "would blur them. Give it norm_obs=False: planning needs no scaling."
            )
        deviation = np.maximum(
            seen.std(axis=0), _reach(seen, discretizer, key) / normaliser.clip_obs
        )
        moments.append((running, seen.mean(axis=0), deviation**2))
    for running, mean, variance in moments if normaliser.training else ():
        if running.count < _TRAINED_COUNT + normaliser.num_envs:
            running.update_from_moments(mean, variance, _WARM_COUNT - running.count)


def is_fresh(normaliser: Any, steps: int) -> bool:
    """Whether it has seen too few observations to be the one that `steps` were trained under."""
    least = min(steps, _TRAINED_COUNT)
    return any(running.count < least for running in _statistics(normaliser).values())


def _statistics(normaliser: Any) -> dict[str, Any]:
    """Those of the observations, by key."""
    if not normaliser.norm_obs:
        return {}
    return (
        normaliser.obs_rms if isinstance(normaliser.obs_rms, dict) else {NO_KEY: normaliser.obs_rms}
    )


def _running_returns(steps: list[Step], gamma: float) -> np.ndarray:
    """The quantity by which VecNormalize scales rewards."""
    returns = []
    so_far = 0.0
    for step in steps:
        returns.append(gamma * so_far + step.reward)
        so_far = 0.0 if step.terminated or step.truncated else returns[-1]
    return np.array(returns)


def _reach(seen: np.ndarray, discretizer: Discretizer, key: str) -> np.ndarray:
    """How far from their mean observations may get, with a quarter to spare."""
    space: Any = discretizer.observation_space
    if key != NO_KEY:
        space = space[key]
    ends = space.low, space.high
    if isinstance(discretizer, GridDiscretizer) and discretizer.to_state is None:
        ends = discretizer.grid.low, discretizer.grid.high
    low, high = (np.reshape(end, space.shape) for end in ends)
    mean = seen.mean(axis=0)
    reach = np.maximum(high - mean, mean - low)
    return 1.25 * np.where(reach < 2**30, reach, 10 * (1 + np.abs(seen - mean).max(axis=0)))
