"""A Stable-Baselines3 policy's networks, and the losses that fit them. This file loads torch."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from scipy import special
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.utils import obs_as_tensor

from qepi_agents.imitation.handover import sde_noise_kept
from qepi_agents.imitation.scaling import standardised_inputs, unit_outputs
from qepi_agents.imitation.teacher import Teacher
from qepi_agents.linear.policies import box_units
from qepi_envs.mdp.actions import combinations, part_sizes
from qepi_envs.types import Observation

_BATCH = 512
_RATE = 0.01  # Adam's first learning rate, for a layer of up to `_USUAL_WIDTH` inputs
_USUAL_WIDTH = 64
_SHARPNESS = 10.0  # of the target's softmax, per mean regret of the state's actions
_CROSS_ENTROPY = 0.3  # its weight beside the expected regret
_SPREAD = 0.4  # the standard deviation of a Box action while fitting, in half ranges
_MASKED = -1e8  # an illegal action's logit, as in MaskablePPO


class Student:
    """Its logits are laid out as the teacher's labels are: by observation, part and choice."""

    def __init__(
        self, policy: Any, teacher: Teacher, is_masked: bool, rng: np.random.Generator
    ) -> None:
        self._policy = policy
        self._device = policy.device
        self._space = policy.action_space
        self._teacher = teacher
        self._is_masked = is_masked
        self._rng = rng
        policy.set_training_mode(False)  # as when it predicts, with no dropout or batch statistics
        is_fused = torch.__version__ >= "2.4"  # it compares as a version; older ones fuse on no CPU
        self._optimiser = torch.optim.Adam(_parameter_groups(policy), fused=is_fused)
        self._centre = self._half_range = np.zeros(0)
        if isinstance(self._space, spaces.Box):
            dtype = np.result_type(self._space.low, np.float32)
            self._centre, half_range = (x.ravel().astype(dtype) for x in box_units(self._space))
            self._half_range = np.where(half_range > 0, half_range, 1)
        if teacher.sizes:
            self._statistics, self._offsets = map(self._tensor, self._exponential_family())

    def act(self, batch: Observation, labels: np.ndarray) -> np.ndarray:
        """For each observation, the mean action of a Box, or else a draw among the legal ones."""
        with torch.inference_mode():
            outputs = self._outputs(obs_as_tensor(batch, self._device))
            if isinstance(self._space, spaces.Box):
                means = self._centre + self._half_range * outputs.cpu().numpy()
                actions = means.reshape(-1, *self._space.shape)
                return actions.clip(self._space.low, self._space.high).astype(self._space.dtype)
            logits = self._logits(outputs).cpu().numpy() + self._rng.gumbel(size=labels.shape)
        return self._teacher.action_of(np.where(labels == -np.inf, -np.inf, logits).argmax(axis=2))

    def relative_regret(self, batch: Observation, labels: np.ndarray) -> float:
        """What its likeliest actions lose by the teacher's scores, over what random ones would."""
        if not self._teacher.sizes:
            return np.inf
        regrets, masks = self._regrets(labels)
        with torch.inference_mode():
            logits = self._logits(self._outputs(obs_as_tensor(batch, self._device))).cpu().numpy()
        chosen = np.take_along_axis(regrets, (logits + masks).argmax(axis=2)[..., None], axis=2)
        return float(chosen.mean() / regrets.mean()) if regrets.any() else np.inf

    def fit(self, batch: Observation, labels: np.ndarray, rates: np.ndarray) -> None:
        """Take a step of Adam for each of `rates`, which are shares of the first learning rate."""
        inputs = obs_as_tensor(batch, self._device)
        loss: Callable[..., Any]
        if not self._teacher.sizes:
            targets = [(labels.reshape(len(labels), -1) - self._centre) / self._half_range]
            loss = torch.nn.functional.smooth_l1_loss
        else:
            targets = self._targets(labels)
            loss = self._ranking_loss
        self._descend(
            lambda rows, *of_rows: loss(self._outputs(rows), *of_rows), inputs, targets, rates
        )

    def fit_critic(self, batch: Observation, values: np.ndarray, rates: np.ndarray) -> None:
        """Or else PPO's first advantages would be wrong, and would wear the taught policy down."""
        policy = self._policy
        inputs = obs_as_tensor(batch, self._device)
        mean, scale = values.mean(keepdims=True), values.std(keepdims=True)

        def loss(rows: Any, targets: Any) -> Any:
            with torch.no_grad():  # the actor may share the extractor
                features = self._features(rows, policy.vf_features_extractor)
            outputs = policy.value_net(policy.mlp_extractor.forward_critic(features))
            return torch.nn.functional.mse_loss(outputs[:, 0], targets)

        first = _first_layer(policy, "value_net", policy.value_net)
        with (
            self._standardised_inputs(first, inputs, policy.vf_features_extractor),
            unit_outputs(policy.value_net, self._tensor(mean), self._tensor(scale)),
        ):
            self._descend(loss, inputs, [(values - mean) / (scale.item() or 1)], rates)

    def _descend(
        self, loss: Callable[..., Any], inputs: Any, targets: list[np.ndarray], rates: np.ndarray
    ) -> None:
        """`loss` takes a minibatch of the inputs, and then the same rows of each target."""
        tensors = list(map(self._tensor, targets))
        with _batch_statistics(self._policy):
            for rate in rates:
                rows = torch.as_tensor(self._rng.integers(len(targets[0]), size=_BATCH))
                for group in self._optimiser.param_groups:
                    group["lr"] = group["first_lr"] * rate
                self._optimiser.zero_grad()
                loss(_select(inputs, rows), *(each[rows] for each in tensors)).backward()
                self._optimiser.step()

    def _regrets(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each action loses against the best, and what masking adds to its logit."""
        legal = scores > -np.inf
        regrets = np.where(legal, scores.max(axis=2, keepdims=True) - scores, 0)
        if self._is_masked:
            return regrets, np.where(legal, 0, _MASKED)
        worst = regrets.max(axis=2, keepdims=True)
        penalty = np.maximum(2 * worst, worst.mean() or 1)  # it must learn to avoid them by itself
        exists = np.broadcast_to(self._teacher.exists, scores.shape)
        return np.where(legal | ~exists, regrets, penalty), np.where(exists, 0, _MASKED)

    def _targets(self, scores: np.ndarray) -> list[np.ndarray]:
        """The arguments of `_ranking_loss`. A state weighs more where more is at stake."""
        regrets, masks = self._regrets(scores)
        stakes = regrets.mean(axis=2, keepdims=True)
        sharpness = _SHARPNESS / stakes.clip(min=1e-300)
        # Tiny chances are rounded to 0, since arithmetic on subnormal floats is slow.
        chances = special.softmax(masks - sharpness * regrets, axis=2).round(6)
        unit = stakes.mean() or 1
        return [regrets / unit, stakes / unit * chances, masks]

    def _ranking_loss(self, outputs: Any, regrets: Any, chances: Any, masks: Any) -> Any:
        """The expected regret, and a little cross-entropy, whose gradient never vanishes.

        Where two ways round an obstacle are as good, cross-entropy alone would take a Box action
        to their mean, which is into the obstacle. The expected regret picks one of them.
        """
        log_probs = torch.log_softmax(self._logits(outputs) + masks, dim=2)
        return (log_probs.exp() * regrets - _CROSS_ENTROPY * chances * log_probs).sum(dim=2).mean()

    def _outputs(self, inputs: Any) -> Any:
        """Logits, or the mean of a Box action in units that put its bounds at -1 and 1."""
        policy = self._policy
        features = self._features(inputs, policy.pi_features_extractor)
        outputs = policy.action_net(policy.mlp_extractor.forward_actor(features))
        return torch.tanh(outputs) if policy.squash_output else outputs

    def _features(self, inputs: Any, extractor: Any) -> Any:
        policy = self._policy
        return extractor(preprocess_obs(inputs, policy.observation_space, policy.normalize_images))

    def _logits(self, outputs: Any) -> Any:
        logits = torch.addmm(self._offsets, outputs, self._statistics)
        return logits.reshape(-1, *self._teacher.exists.shape)

    def _exponential_family(self) -> tuple[np.ndarray, np.ndarray]:
        """T and c, such that the choices' log-probabilities are outputs @ T + c + constant."""
        actions = self._teacher.actions
        has_one_logit = isinstance(self._space, spaces.MultiBinary) and not self._is_masked
        if actions is None:
            exists = self._teacher.exists.ravel()
            selection = np.flatnonzero(exists)[:, None] == np.arange(len(exists))
            return selection[1::2] if has_one_logit else selection, np.zeros(len(exists))
        rows = actions.reshape(len(actions), -1)
        if isinstance(self._space, spaces.Box):
            scaled = (rows - self._centre) / self._half_range / _SPREAD
            return scaled.T / _SPREAD, -0.5 * np.square(scaled).sum(axis=1)
        if not has_one_logit:
            sizes = part_sizes(self._space) or [len(actions)]
            parts = zip(sizes, combinations(sizes).T, strict=True)
            rows = np.hstack([np.eye(size)[choices] for size, choices in parts])
        return rows.T, np.zeros(len(actions))

    @contextmanager
    def standardised(self, batch: Observation) -> Iterator[None]:
        """`act` and `fit` work within this block. After it, the network needs nothing of ours."""
        policy = self._policy
        first = _first_layer(policy, "policy_net", policy.action_net)
        inputs = obs_as_tensor(batch, self._device)
        with ExitStack() as stack:
            stack.enter_context(sde_noise_kept(policy, inputs))
            stack.enter_context(
                self._standardised_inputs(first, inputs, policy.pi_features_extractor)
            )
            if isinstance(self._space, spaces.Box) and not policy.squash_output:
                units = self._tensor(self._centre), self._tensor(self._half_range)
                stack.enter_context(unit_outputs(policy.action_net, *units))
            elif first is policy.action_net:  # random weights would be a bad policy to unlearn
                torch.nn.init.zeros_(first.weight)
            yield

    def _standardised_inputs(
        self, layer: Any, inputs: Any, extractor: Any
    ) -> AbstractContextManager[None]:
        """Features that are themselves learned have no fixed scale, and are left as they are."""
        is_affine = isinstance(layer, torch.nn.Linear) and layer.bias is not None
        if not is_affine or list(extractor.parameters()):
            return nullcontext()
        return standardised_inputs(layer, self._features(inputs, extractor), self._rng)

    def _tensor(self, array: np.ndarray) -> Any:
        return torch.as_tensor(array, dtype=torch.float32, device=self._device)


@contextmanager
def _batch_statistics(network: Any) -> Iterator[None]:
    """The model's own updates will move BatchNorm's running statistics, so they must be true."""
    layers = [each for each in network.modules() if getattr(each, "track_running_stats", False)]
    try:
        for layer in layers:
            layer.train()
        yield
    finally:
        for layer in layers:
            layer.eval()


def _first_layer(policy: Any, body: str, head: Any) -> Any:
    """None for a network of the user's own that has no such body."""
    layers = getattr(policy.mlp_extractor, body, None)
    return next(iter(layers), head) if isinstance(layers, torch.nn.Sequential) else None


def _parameter_groups(network: Any) -> list[dict[str, Any]]:
    """Adam moves every weight about as far, so a layer with more inputs needs a lower rate."""
    by_rate = defaultdict(list)
    for parameter in network.parameters():
        n_inputs = parameter[0].numel() if parameter.ndim > 1 else 1
        by_rate[_RATE * min(1, _USUAL_WIDTH / n_inputs)].append(parameter)
    return [{"params": group, "first_lr": rate} for rate, group in by_rate.items()]


def _select(inputs: Any, rows: Any) -> Any:
    return (
        {k: part[rows] for k, part in inputs.items()} if isinstance(inputs, dict) else inputs[rows]
    )
