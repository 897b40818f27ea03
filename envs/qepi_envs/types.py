"""Names for what users hand us. Gymnasium's spaces decide the real types, so most are `Any`."""

from typing import Any, Protocol, TypeAlias

import gymnasium as gym

Observation: TypeAlias = Any  # an element of an observation space, or a batch of them
Action: TypeAlias = Any  # an element of an action space, or a batch of them
VecEnv: TypeAlias = Any  # a vector environment with Stable-Baselines3's calls
EnvLike: TypeAlias = str | gym.Env | gym.vector.VectorEnv | VecEnv
Sampler: TypeAlias = Any  # a `dimod.Sampler`, which is slow to import


class Predicts(Protocol):
    """A trained model of any library. Its `predict` may take more, such as `action_masks`."""

    def predict(self, observation: Observation, /) -> tuple[Action, Any]: ...


class Rule(Protocol):
    """A policy that was written by hand."""

    def __call__(self, observation: Observation, /) -> Action: ...


PolicyLike: TypeAlias = Predicts | Rule
