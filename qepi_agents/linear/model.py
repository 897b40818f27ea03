"""All that an approximate agent learns, and the named arrays that a file keeps of it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from qepi_agents.linear.critic import LEAST_WEIGHTS, Critic
from qepi_agents.linear.features import Moments, PolicyFeatures, ValueFeatures
from qepi_agents.linear.policies import GaussianPolicy, Policy, make_policy
from qepi_envs.errors import check_integer

MAX_FEATURES = 2048


@dataclass(frozen=True)
class ActorCritic:
    """`moments` are of all observations so far, and standardise the policy's features."""

    moments: Moments
    policy: Policy
    critic: Critic

    @classmethod
    def untrained(
        cls, n_inputs: int, action_space: spaces.Space, features: int, rng: np.random.Generator
    ) -> Self:
        features = check_integer("features", features)
        if features > MAX_FEATURES:
            raise ValueError(f"features must be at most {MAX_FEATURES:,}, got {features:,}.")
        policy = make_policy(n_inputs, action_space, rng)
        critic = Critic.zero(n_inputs, max(features, LEAST_WEIGHTS), rng)
        return cls(Moments.empty(n_inputs), policy, critic)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "observation_mean": self.moments.mean,
            "observation_variance": self.moments.variance,
            "observation_count": np.array([self.moments.count], np.int64),
            "policy_unit_weights": self.policy.features.unit_weights,
            "policy_unit_biases": self.policy.features.unit_biases,
            "policy_weights": self.policy.weights,
            "value_input_mean": self.critic.features.mean,
            "value_input_scale": self.critic.features.scale,
            "value_unit_weights": self.critic.features.unit_weights,
            "value_unit_biases": self.critic.features.unit_biases,
            "value_basis": self.critic.basis,
            "value_weights": self.critic.weights,
        }
        if isinstance(self.policy, GaussianPolicy):
            arrays["policy_log_std"] = self.policy.log_std
        return arrays

    def with_arrays(self, given: Any) -> Self:
        """A model of this shape with copies of the arrays, or a ValueError if they do not fit."""
        own = self.arrays()
        if not isinstance(given, Mapping) or given.keys() != own.keys():
            raise ValueError(f"the arrays must be {sorted(own)}")
        arrays = {name: np.array(given[name], own[name].dtype, order="C") for name in own}
        for name, array in arrays.items():
            if array.shape != own[name].shape:
                raise ValueError(f"{name} has shape {array.shape}, not {own[name].shape}")
            check_array(name, array)

        count = int(arrays["observation_count"][0])
        moments = Moments(arrays["observation_mean"], arrays["observation_variance"], count)
        policy = copy.copy(self.policy)
        policy.features = PolicyFeatures(
            moments.mean, moments.scale, arrays["policy_unit_weights"], arrays["policy_unit_biases"]
        )
        policy.weights = arrays["policy_weights"]
        if isinstance(policy, GaussianPolicy):
            policy.log_std = arrays["policy_log_std"]
        features = ValueFeatures(
            arrays["value_input_mean"],
            arrays["value_input_scale"],
            arrays["value_unit_weights"],
            arrays["value_unit_biases"],
        )
        critic = Critic(features, arrays["value_basis"], arrays["value_weights"])
        return type(self)(moments, policy, critic)


def check_array(name: str, array: np.ndarray) -> None:
    least = {"observation_variance": 0, "observation_count": 0, "value_input_scale": 1e-300}
    if not (np.isfinite(array).all() and (array >= least.get(name, -np.inf)).all()):
        raise ValueError(f"{name} holds numbers that no agent could have")
