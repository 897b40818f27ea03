"""Fixed random features of a standardised observation."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

CLIP = 6.0  # standard deviations
_MOST_LINEAR = 512  # numbers in an observation; more are seen only through the random units
_MOST_QUADRATIC = 14  # numbers whose products are features too
_PRODUCT_SCALE = np.float32(0.3)  # products have heavy tails, and would lead the components


@dataclass(frozen=True)
class Moments:
    """The mean and variance of some observations."""

    mean: np.ndarray
    variance: np.ndarray
    count: int = 0

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros(size))

    @classmethod
    def of(cls, observations: np.ndarray) -> Self:
        return cls(observations.mean(axis=0), observations.var(axis=0), len(observations))

    def including(self, observations: np.ndarray) -> Self:
        new = self.of(observations)
        count = self.count + new.count
        share = new.count / count
        shift = new.mean - self.mean
        within = (1 - share) * self.variance + share * new.variance
        between = share * (1 - share) * shift**2
        return type(self)(self.mean + share * shift, within + between, count)

    @property
    def scale(self) -> np.ndarray:
        """The standard deviation, or 1 for a number that has varied by no more than rounding."""
        deviation = np.sqrt(self.variance)
        return np.where(deviation > 1e-9 * np.abs(self.mean), deviation, 1.0)


@dataclass(frozen=True)
class Features:
    """Functions of x = clip((observation - mean) / scale), with random units of x W + b."""

    mean: np.ndarray
    scale: np.ndarray
    unit_weights: np.ndarray
    unit_biases: np.ndarray

    @classmethod
    def draw(cls, n_inputs: int, n_units: int, rng: np.random.Generator) -> Self:
        if n_inputs > _MOST_LINEAR:
            n_units = max(n_units, _MOST_LINEAR)
        weights = rng.normal(0, n_inputs**-0.5, (n_inputs, n_units)).astype(np.float32)
        biases = rng.normal(0, 1, n_units).astype(np.float32)
        return cls(np.zeros(n_inputs), np.ones(n_inputs), weights, biases)

    def standardised_by(self, moments: Moments) -> Self:
        return replace(self, mean=moments.mean, scale=moments.scale)

    @property
    def size(self) -> int:
        return self(self.mean[None]).shape[1]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """A row of float32 features for each row of observations. The first feature is 1."""
        x = ((observations - self.mean) / self.scale).clip(-CLIP, CLIP).astype(np.float32)
        constant = np.ones((len(x), 1), np.float32)
        linear = [x] if x.shape[1] <= _MOST_LINEAR else []
        units = x @ self.unit_weights
        units += self.unit_biases
        return np.concatenate([constant, *linear, *self._nonlinear(x, units)], axis=1)

    def _nonlinear(self, x: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
        raise NotImplementedError


class PolicyFeatures(Features):
    """1, x and tanh units, which are bounded, so that the policy extrapolates no more than x."""

    def _nonlinear(self, x: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
        return [np.tanh(units, out=units)]


class ValueFeatures(Features):
    """1, x, ReLU units, and the products of a short x, since costs are often quadratic."""

    def _nonlinear(self, x: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
        first, second = _pairs(x.shape[1] if x.shape[1] <= _MOST_QUADRATIC else 0)
        return [_PRODUCT_SCALE * x[:, first] * x[:, second], np.maximum(units, 0, out=units)]


_pairs = cache(np.triu_indices)
