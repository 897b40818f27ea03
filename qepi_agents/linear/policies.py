"""Policies that are linear in features, and their natural-gradient step."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.sparse.linalg import LinearOperator, cg

from qepi_agents.linear.batch import Batch
from qepi_agents.linear.features import Moments, PolicyFeatures
from qepi_envs.simulation.masks import Choices

MAX_OUTPUTS = 1024

_UNITS = 64
# The ridges on the Fisher matrix. The random units get the larger, so the policy stays near to
# linear unless the data insist.
_LINEAR_RIDGE = 0.03
_UNIT_RIDGE = 0.3
_MAX_IMPORTANCE = 2.0  # the weight of a step that an earlier policy took


class Policy(ABC):
    """A distribution of actions, whose parameters are the outputs features(s) @ weights."""

    def __init__(self, n_inputs: int, space: Any, rng: np.random.Generator) -> None:
        self._space = space
        self.features = PolicyFeatures.draw(n_inputs, _UNITS, rng)
        self.weights = np.zeros((self.features.size, count_outputs(space)))

    def outputs(self, observations: np.ndarray) -> np.ndarray:
        return self.features(observations) @ self.weights

    def improve(
        self, batch: Batch, advantages: np.ndarray, moments: Moments, max_kl: float
    ) -> None:
        """Adopt the scaling of `moments`, and take one natural-gradient step of size `max_kl`."""
        rescaled = self.features.standardised_by(moments)
        features = rescaled(batch.observations)
        gram = (features.T @ features).astype(float) / len(features)

        # New scaling means new features. Refit the weights, so that the policy stays as it was.
        drift = (self.features(batch.observations) - features) @ self.weights.astype(np.float32)
        refit = np.linalg.solve(gram + 1e-4 * np.eye(len(gram)), _mean_outer(features, drift))
        self.features = rescaled
        self.weights = self.weights + refit

        outputs = (features @ self.weights.astype(np.float32)).astype(float)
        log_ratios = self.log_prob(outputs, batch.masks, batch.actions) - batch.log_probs
        importance = np.exp(log_ratios.clip(max=np.log(_MAX_IMPORTANCE)))
        centred = advantages - advantages.mean()
        if not centred.any():
            return
        ridge = np.full(len(gram), _LINEAR_RIDGE)
        ridge[-len(self.features.unit_biases) :] = _UNIT_RIDGE
        weighted = importance * centred / centred.std()
        self._step(features, gram, np.diag(ridge), outputs, batch, weighted, max_kl)

    @abstractmethod
    def mode(self, outputs: np.ndarray, masks: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def sample(
        self, outputs: np.ndarray, masks: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...

    @abstractmethod
    def log_prob(self, outputs: np.ndarray, masks: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Up to a constant."""

    @abstractmethod
    def to_env(self, actions: np.ndarray) -> np.ndarray:
        """A batch of elements of the action space."""

    @abstractmethod
    def _step(
        self,
        features: np.ndarray,
        gram: np.ndarray,
        ridge: np.ndarray,
        outputs: np.ndarray,
        batch: Batch,
        advantages: np.ndarray,
        max_kl: float,
    ) -> None:
        """Move along (F + ridge)^-1 g, for the Fisher matrix F and the policy gradient g."""


class GaussianPolicy(Policy):
    """For a Box. The outputs are means, in units that put the bounds at -1 and 1."""

    _FIRST_STD = 0.5
    _STD_RATE = 0.2  # at its full natural rate, exploration collapses before the mean is learned

    def __init__(self, n_inputs: int, space: spaces.Box, rng: np.random.Generator) -> None:
        super().__init__(n_inputs, space, rng)
        self.log_std = np.full(space.low.size, np.log(self._FIRST_STD))
        self.centre, self.half_range = box_units(space)

    def mode(self, outputs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return outputs

    def sample(
        self, outputs: np.ndarray, masks: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return outputs + np.exp(self.log_std) * rng.standard_normal(outputs.shape)

    def log_prob(self, outputs: np.ndarray, masks: np.ndarray, actions: np.ndarray) -> np.ndarray:
        noise = (actions - outputs) / np.exp(self.log_std)
        return -0.5 * np.square(noise).sum(axis=1) - self.log_std.sum()

    def to_env(self, actions: np.ndarray) -> np.ndarray:
        space = self._space
        scaled = self.centre + self.half_range * actions.reshape(len(actions), *space.shape)
        if not np.issubdtype(space.dtype, np.floating):
            scaled = np.rint(scaled)
        return scaled.clip(space.low, space.high).astype(space.dtype)

    def _step(
        self,
        features: np.ndarray,
        gram: np.ndarray,
        ridge: np.ndarray,
        outputs: np.ndarray,
        batch: Batch,
        advantages: np.ndarray,
        max_kl: float,
    ) -> None:
        # F is gram / std^2 for the weights of each mean, and 2 for each log_std.
        std = np.exp(self.log_std)
        noise = (batch.actions - outputs) / std
        gradient = _mean_outer(features, advantages[:, None] * noise)
        direction = np.linalg.solve(gram + ridge, gradient)
        widening = self._STD_RATE * advantages @ (noise**2 - 1) / (2 * len(noise))

        of_widening = 2 * widening @ widening
        curvature = np.vdot(direction, gram @ direction) + of_widening
        length = _step_length(curvature, np.vdot(direction, gradient) + of_widening, max_kl)
        self.weights = self.weights + length * direction * std
        self.log_std = self.log_std + length * widening


class SoftmaxPolicy(Policy):
    """For Discrete, MultiDiscrete and MultiBinary. The outputs are logits, part after part."""

    _CG_ITERATIONS = 10
    _TYPICAL_VARIANCE = 0.2  # of a choice, p (1 - p); it puts the ridge on the scale of F

    def __init__(self, n_inputs: int, space: Any, rng: np.random.Generator) -> None:
        super().__init__(n_inputs, space, rng)
        choices = Choices(space)
        self.sizes, self._starts = choices.counts, choices.starts

    def mode(self, outputs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        logits = np.where(masks, outputs, -np.inf)
        parts = zip(self._starts, self._starts + self.sizes, strict=True)
        return np.array([logits[:, start:stop].argmax(axis=1) for start, stop in parts]).T

    def sample(
        self, outputs: np.ndarray, masks: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self.mode(outputs + rng.gumbel(size=outputs.shape), masks)

    def log_prob(self, outputs: np.ndarray, masks: np.ndarray, actions: np.ndarray) -> np.ndarray:
        log_probs = self._log_softmax(outputs, masks)
        return np.take_along_axis(log_probs, self._starts + actions, axis=1).sum(axis=1)

    def to_env(self, actions: np.ndarray) -> np.ndarray:
        space = self._space
        shaped = actions.reshape(len(actions), *space.shape)
        return (shaped + getattr(space, "start", 0)).astype(space.dtype)

    def _step(
        self,
        features: np.ndarray,
        gram: np.ndarray,
        ridge: np.ndarray,
        outputs: np.ndarray,
        batch: Batch,
        advantages: np.ndarray,
        max_kl: float,
    ) -> None:
        log_probs = self._log_softmax(outputs, batch.masks)
        probs = np.exp(log_probs).astype(np.float32)
        taken = np.zeros_like(probs)
        np.put_along_axis(taken, self._starts + batch.actions, 1, axis=1)
        gradient = _mean_outer(features, advantages[:, None] * (taken - probs))

        def fisher_times(direction: np.ndarray) -> np.ndarray:
            change = probs * (features @ direction.astype(np.float32))
            return _mean_outer(features, change - probs * self._by_part(np.add, change))

        # F is too large to form where there are many choices. Conjugate gradients need only F v.
        damping = self._TYPICAL_VARIANCE * ridge
        preconditioner = np.linalg.inv(gram + ridge)
        solution, _ = cg(
            _operator(lambda v: fisher_times(v) + damping @ v, gradient.shape),
            gradient.ravel(),
            M=_operator(lambda v: preconditioner @ v, gradient.shape),
            maxiter=self._CG_ITERATIONS,
        )
        direction = solution.reshape(gradient.shape)

        curvature = np.vdot(direction, fisher_times(direction))
        step = _step_length(curvature, np.vdot(direction, gradient), max_kl) * direction
        while True:  # F gives the KL divergence only to second order, so check the real one
            moved = self._log_softmax(outputs + features @ step.astype(np.float32), batch.masks)
            if not np.vdot(probs, log_probs - moved) / len(probs) > 1.5 * max_kl:
                break
            step *= 0.7
        self.weights = self.weights + step

    def _log_softmax(self, outputs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        logits = np.where(masks, outputs, -1e30)  # finite, so that 0 log 0 is 0
        logits -= self._by_part(np.maximum, logits)
        return logits - np.log(self._by_part(np.add, np.exp(logits)))

    def _by_part(self, reduction: np.ufunc, columns: np.ndarray) -> np.ndarray:
        """Reduce each part's columns, and repeat the result across them."""
        return reduction.reduceat(columns, self._starts, axis=1).repeat(self.sizes, axis=1)


def make_policy(n_inputs: int, space: Any, rng: np.random.Generator) -> Policy:
    kind = GaussianPolicy if isinstance(space, spaces.Box) else SoftmaxPolicy
    return kind(n_inputs, space, rng)


def box_units(space: spaces.Box) -> tuple[np.ndarray, np.ndarray]:
    """The centre and half range of each axis. An unbounded axis is left as it is."""
    low = space.low.astype(float)
    high = space.high.astype(float)
    # An integer type has no infinity, and some write it as the largest float32.
    is_wide_integer = space.low.dtype in (np.int32, np.int64)
    infinity = float(np.iinfo(space.low.dtype.name).max) if is_wide_integer else 1e30
    bounded = np.maximum(-low, high) < infinity
    half_range = np.where(bounded, high / 2 - low / 2, 1.0)
    return np.where(bounded, low + half_range, np.clip(0, low, high)), half_range


def count_outputs(space: spaces.Space) -> int:
    """Of a policy for this action space. It refuses a space that no policy here fits."""
    if isinstance(space, spaces.Box):
        count = space.low.size
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        count = Choices(space).width
    else:
        raise ValueError(
            "The action space must be a Box, Discrete, MultiDiscrete or MultiBinary, and is "
            f"{space}. Turn it into one of those with a gymnasium.ActionWrapper."
        )
    if count > MAX_OUTPUTS:
        raise ValueError(
            f"The action space has {count:,} choices or axes, and the most is {MAX_OUTPUTS:,}. "
            "Split a large Discrete into a MultiDiscrete, or use a Box."
        )
    return count


def _step_length(curvature: float, damped_curvature: float, max_kl: float) -> float:
    """The multiple of a direction v whose KL divergence is `max_kl`, given v^T F v.

    F vanishes near a deterministic policy, so v^T (F + ridge) v bounds the step as well.
    """
    bound = max(curvature, damped_curvature / 2)
    return float(np.sqrt(2 * max_kl / bound)) if bound > 0 else 0.0


def _mean_outer(features: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The mean over rows of their outer products."""
    return (features.T @ columns.astype(np.float32)).astype(float) / len(features)


def _operator(function: Any, shape: tuple[int, ...]) -> LinearOperator:
    """A linear function of matrices of this shape, as SciPy's solvers take it."""
    size = int(np.prod(shape))
    return LinearOperator((size, size), lambda v: function(v.reshape(shape)).ravel(), dtype=float)
