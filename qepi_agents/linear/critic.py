"""A value function that is linear in features, and the linear system that evaluates a policy."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qepi_agents.linear.batch import Batch
from qepi_agents.linear.features import Moments, ValueFeatures
from qepi_envs.compiling import kernel

LEAST_WEIGHTS = 200  # with fewer, the values' errors mislead the policy

_SAMPLE = 3000  # observations that the principal components are found from
_VARIANCE_FLOOR = 1e-3  # a fainter component is not magnified to full size
_DAMPING = 3e-3  # towards the last weights; it makes A regular where the data say nothing
_CHUNK = 512  # rows whose features fit in the cache


@dataclass(frozen=True)
class Critic:
    """V(s) = phi(s) . weights, where phi(s) = features(s) @ basis."""

    features: ValueFeatures
    basis: np.ndarray
    weights: np.ndarray

    @classmethod
    def zero(cls, n_inputs: int, n_weights: int, rng: np.random.Generator) -> Self:
        features = ValueFeatures.draw(n_inputs, n_weights, rng)
        return cls(features, np.zeros((features.size, n_weights), np.float32), np.zeros(n_weights))

    def phi(self, observations: np.ndarray) -> np.ndarray:
        phi = np.empty((len(observations), len(self.weights)), np.float32)
        for start in range(0, len(phi), _CHUNK):
            rows = slice(start, start + _CHUNK)
            np.matmul(self.features(observations[rows]), self.basis, out=phi[rows])
        return phi

    def rebased(self, observations: np.ndarray) -> Self:
        """The same function, as nearly as can be, in a basis that suits these observations.

        The basis is a constant and the features' leading principal components, made orthonormal.
        No reward is looked at, so nothing is learned about the values here.
        """
        sample = observations[:: max(1, len(observations) // _SAMPLE)]
        values = self.features(sample) @ (self.basis @ self.weights).astype(np.float32)

        features = self.features.standardised_by(Moments.of(observations))
        centred = features(sample)
        mean = centred.mean(axis=0)
        centred -= mean
        variances, components = np.linalg.eigh((centred.T @ centred).astype(float) / len(sample))
        leading = np.argsort(-variances)[: len(self.weights) - 1]
        whitening = components[:, leading] / np.sqrt(variances[leading].clip(min=_VARIANCE_FLOOR))

        basis = np.zeros_like(self.basis)
        basis[:, 1:] = whitening
        basis[0] = [1, *(-mean @ whitening)]  # the first feature is 1, so this row centres phi
        coordinates = (values - values.mean()) @ centred @ whitening / len(sample)
        return type(self)(features, basis, np.append(values.mean(), coordinates))


class System(NamedTuple):
    """LSTD(lambda)'s A w = b, and each step's phi - gamma phi', which gives its TD error."""

    matrix: np.ndarray
    rhs: np.ndarray
    differences: np.ndarray


def lstd(critic: Critic, batch: Batch, gamma: float, decay: float) -> System:
    """A = mean z (phi - gamma phi')^T and b = mean z r, for eligibility traces z.

    phi' is 0 after a termination, but not at a time limit. Traces decay by `decay`, which is
    gamma lambda. Both sides are damped towards the critic's weights.
    """
    phi = critic.phi(batch.observations)
    differences = np.empty_like(phi)
    np.multiply(phi[1:], -gamma, out=differences[:-1])
    differences[batch.last] = -gamma * critic.phi(batch.final_observations)
    differences[batch.terminated] = 0
    differences += phi

    traces = phi  # in place
    _accumulate(traces, ~batch.last[:-1], np.float32(decay))
    matrix = (traces.T @ differences).astype(float) / len(traces)
    rhs = (batch.rewards.astype(np.float32) @ traces).astype(float) / len(traces)
    damping = _DAMPING * np.eye(len(rhs))
    return System(matrix + damping, rhs + damping @ critic.weights, differences)


def gae(td_errors: np.ndarray, last: np.ndarray, decay: float) -> np.ndarray:
    """Generalised advantage estimates: each trajectory's later TD errors, discounted by `decay`."""
    backwards = td_errors[::-1, None].copy()
    _accumulate(backwards, ~last[::-1][1:], decay)
    return backwards[::-1, 0]


@kernel
def _accumulate(rows: np.ndarray, linked: np.ndarray, decay: float) -> None:
    """In place, add `decay` times each row to the next, where the two are linked."""
    for index in range(len(linked)):
        if linked[index]:
            row = rows[index]
            following = rows[index + 1]
            for column in range(len(row)):
                following[column] += decay * row[column]
