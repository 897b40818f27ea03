"""What lets a taught model go on learning without losing its policy. This file loads torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C
from stable_baselines3.common.utils import FloatSchedule, obs_as_tensor

from qepi_envs.errors import warn
from qepi_envs.types import Observation

# The KL divergence of one step. PPO's is below 0.01 where it keeps a policy, and above 1 where it
# loses one. A2C takes a step for every few transitions, and nothing clips it.
_MOST_KL = 0.05
_MOST_KL_UNCLIPPED = 1e-4
_MINIBATCH = 64
_TRIALS = 4
_MOST_HALVINGS = 40

_TOO_SENSITIVE = (
    "Its observations or actions are far from unit size, so at the old rate one update would undo "
    "the teaching. To keep your rate, wrap the model's environment in VecNormalize, and rescale a "
    "wide Box action with gymnasium.wrappers.RescaleAction, for the model and the planner alike."
)
_UNCLIPPED = (
    "With normalised rewards, A2C's steps at the old rate would soon undo the teaching. To keep "
    "your rate, use PPO."
)


@contextmanager
def sde_noise_kept(policy: Any, inputs: Any) -> Iterator[None]:
    """gSDE's noise grows with the last hidden layer, which teaching drives towards saturation."""
    if not getattr(policy, "use_sde", False):
        yield
        return

    @torch.no_grad()
    def log_deviations() -> torch.Tensor:
        return policy.get_distribution(inputs).distribution.variance.mean(dim=0).log() / 2

    before = log_deviations()
    try:
        yield
    finally:
        change = before - log_deviations()
        with torch.no_grad():
            policy.log_std += change if policy.log_std.shape[1] == len(change) else change.mean()


def limit_learning_rate(
    model: Any, batch: Observation, has_scaled_rewards: bool, rng: np.random.Generator
) -> None:
    """Halve it until one step of the model's optimiser moves the policy only a little."""
    is_unclipped = has_scaled_rewards and isinstance(model, A2C)
    most_kl = _MOST_KL_UNCLIPPED if is_unclipped else _MOST_KL
    trial = _TrialSteps(model.policy, obs_as_tensor(batch, model.device), rng)
    rate = model.lr_schedule(1.0)
    first = trial.divergence(rate)
    if first <= most_kl:
        return
    shares = [0.5**count for count in range(1, _MOST_HALVINGS)]
    share = next((each for each in shares if trial.divergence(each * rate) <= most_kl), shares[-1])

    given = model.learning_rate
    model.learning_rate = (lambda left: share * given(left)) if callable(given) else share * given
    model.lr_schedule = FloatSchedule(model.learning_rate)
    warn(
        f"pretrain has lowered the model's learning_rate from {rate:.2g} to {share * rate:.2g}. "
        + (_UNCLIPPED if first <= _MOST_KL else _TOO_SENSITIVE)
    )


class _TrialSteps:
    """Adam and RMSprop move each weight by about the learning rate, however much depends on it.

    These steps do so too, along the gradients for a few minibatches with random advantages.
    """

    def __init__(self, policy: Any, inputs: Any, rng: np.random.Generator) -> None:
        self._policy = policy
        self._inputs = inputs
        self._weights = [each for each in policy.parameters() if each.requires_grad]
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(int(rng.integers(2**30)))
            if getattr(policy, "use_sde", False):
                policy.reset_noise()
            self._actions = policy(inputs)[0]
        log_probs = self._log_probs()
        self._before = log_probs.detach()
        self._directions = []
        for _ in range(_TRIALS):
            rows = torch.as_tensor(rng.integers(len(log_probs), size=_MINIBATCH))
            loss = log_probs[rows] @ torch.as_tensor(rng.normal(size=_MINIBATCH)).to(log_probs)
            gradients = torch.autograd.grad(
                loss, self._weights, retain_graph=True, materialize_grads=True
            )
            self._directions.append([gradient.sign() for gradient in gradients])

    def divergence(self, rate: float) -> float:
        """The mean KL divergence of such a step, to second order."""
        return float(np.mean([self._try(rate, direction) for direction in self._directions]))

    @torch.no_grad()
    def _try(self, rate: float, direction: list[torch.Tensor]) -> float:
        taught = [weights.clone() for weights in self._weights]
        try:
            for weights, signs in zip(self._weights, direction, strict=True):
                weights += rate * signs
            return float((self._log_probs() - self._before).square().mean() / 2)
        finally:
            for weights, values in zip(self._weights, taught, strict=True):
                weights.copy_(values)

    def _log_probs(self) -> torch.Tensor:
        return self._policy.evaluate_actions(self._inputs, self._actions)[1]
