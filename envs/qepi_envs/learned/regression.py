"""One number as a smooth function of a state and an action: a sparse Gaussian process.

It is a linear function plus squared-exponential kernels on a few hundred centres, with a length
scale for each input, as in PILCO (Deisenroth and Rasmussen, 2011). scikit-learn's is not sparse,
and would take the cube of the log's length.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, optimize

_TUNING_ROWS = 200  # on which the length scales are fitted
_COLD_EVALUATIONS = 50  # of the marginal likelihood
_WARM_EVALUATIONS = 12
_LINEAR_VARIANCE = 10.0
_FLOAT32_ERROR = 1e-5  # of a kernel's value, which the weights must not magnify
_REWEIGHTINGS = 3
_CHUNK = 64  # rows whose kernels fit in the cache


@dataclass(frozen=True)
class Regression:
    """Inputs are a state's features and then an action's, and each spans about 1.

    Attributes:
        hyperparameters: The logarithms of the length scales, the signal and the noise.
    """

    polynomial: np.ndarray  # the weights of `_powers`
    weights: np.ndarray  # one for each centre
    hyperparameters: np.ndarray | None

    @classmethod
    def fit(
        cls,
        inputs: np.ndarray,
        targets: np.ndarray,
        centres: np.ndarray,
        guess: np.ndarray | None,
        *,
        degree: int,
        is_robust: bool,
    ) -> Self:
        """Rows come in random order. `guess` is the `hyperparameters` of an earlier fit.

        If it `is_robust`, rows that no smooth function explains, as at a wall, count for little.
        """
        powers = _powers(inputs, degree)
        ridge = 1e-9 * len(inputs) * np.eye(powers.shape[1])
        shift = np.median(targets)
        targets = targets - shift
        size = targets.std()
        polynomial, trust = _least_squares(powers, targets, ridge, size if is_robust else 0)
        rest = targets - powers @ polynomial
        scale = np.sqrt(np.average(rest**2, weights=trust))
        if scale <= 1e-4 * size:  # the polynomial says it all
            polynomial[0] += shift
            return cls(polynomial, np.zeros(0), None)

        rows = np.flatnonzero(trust > 0.5)[:_TUNING_ROWS]
        tuned = _tune(inputs[rows], powers[rows], rest[rows] / scale, guess)
        lengths, (signal, noise) = np.exp(tuned[:-2]), np.exp(tuned[-2:])
        prior = (noise / signal) ** 2 * _kernel(centres / lengths, centres / lengths)
        prior += len(inputs) * _FLOAT32_ERROR**2 * np.eye(len(centres))
        ridge += noise**2 / _LINEAR_VARIANCE * np.eye(len(ridge))
        basis = np.hstack([powers, _kernel(inputs / lengths, centres / lengths)])
        penalty = linalg.block_diag(ridge, prior)
        weights, _ = _least_squares(basis, rest, penalty, size if is_robust else 0, trust)
        polynomial += weights[: len(polynomial)]
        polynomial[0] += shift
        return cls(polynomial, weights[len(polynomial) :], tuned)


class Regressions:
    """Several outputs on the same centres, predicted together.

    A kernel's exponent is a polynomial of the inputs too, so one product gives them all.
    """

    def __init__(self, outputs: list[Regression], centres: np.ndarray) -> None:
        self.hyperparameters = [each.hyperparameters for each in outputs]
        width = centres.shape[1]
        self._polynomials = np.zeros((1 + 2 * width, len(outputs)))
        for column, each in zip(self._polynomials.T, outputs, strict=True):
            column[: len(each.polynomial)] = each.polynomial
        self._curved = [n for n, each in enumerate(outputs) if each.hyperparameters is not None]
        logs = np.reshape([self.hyperparameters[n] for n in self._curved], (-1, width + 2))
        precisions = np.exp(-2 * logs[:, :-2, None])
        # Each is outputs x inputs x centres: the terms of -(x - c)^2 / 2 l^2, by power of x.
        factors = -0.5 * centres.T**2, centres.T, np.full(centres.T.shape, -0.5)
        self._terms = [precisions * factor for factor in factors]
        self._whole = self._exponents(slice(None))
        weights = [outputs[n].weights for n in self._curved]
        self._weights = np.array(weights, np.float32).reshape(-1, len(centres), 1)

    def at(self, inputs: np.ndarray) -> np.ndarray:
        """Rows x outputs."""
        powers = _powers(inputs, 2)
        result = powers @ self._polynomials
        powers = powers.astype(np.float32)
        for start in range(0, len(inputs), _CHUNK):
            rows = slice(start, start + _CHUNK)
            kernels = _exp(powers[rows] @ self._whole)
            result[rows, self._curved] += (kernels @ self._weights)[..., 0].T
        return result

    def across(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """States x actions x outputs. The kernel is a product, so actions share its costly half."""
        split = states.shape[1]
        linear, square = np.split(self._polynomials[1:], 2)
        by_state = self._polynomials[0] + states @ linear[:split] + states**2 @ square[:split]
        result = by_state[:, None] + (actions @ linear[split:] + actions**2 @ square[split:])
        of_states, of_actions = (_powers(x, 2).astype(np.float32) for x in (states, actions))
        weights = _exp(of_actions @ self._exponents(slice(split, None))).mT * self._weights
        for output, exponents, each in zip(
            self._curved, self._exponents(slice(split)), weights, strict=True
        ):
            result[..., output] += _exp(of_states @ exponents) @ each
        return result

    def _exponents(self, inputs: slice) -> np.ndarray:
        """Outputs x the `_powers` of these inputs x centres."""
        constant, linear, square = (term[:, inputs] for term in self._terms)
        parts = constant.sum(axis=1, keepdims=True), linear, square
        return np.concatenate(parts, axis=1, dtype=np.float32)


def _powers(inputs: np.ndarray, degree: int) -> np.ndarray:
    return np.hstack([np.ones((len(inputs), 1)), *(inputs**n for n in range(1, degree + 1))])


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """exp(-|x - y|^2 / 2) for each pair of rows, by one product of matrices."""
    left, right = (np.ones((len(x), x.shape[1] + 2), x.dtype) for x in (first, second))
    left[:, :-2], left[:, -2] = first, -0.5 * np.einsum("ij,ij->i", first, first)
    right[:, :-2], right[:, -1] = second, -0.5 * np.einsum("ij,ij->i", second, second)
    return _exp(left @ right.T)


def _exp(exponents: np.ndarray) -> np.ndarray:
    """In place. Smaller results would be denormal later, and slow."""
    return np.exp(np.maximum(exponents, -30, out=exponents), out=exponents)


def _least_squares(
    basis: np.ndarray,
    targets: np.ndarray,
    penalty: np.ndarray,
    size: float,
    trust: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and the trust in each row. Given the targets' `size`, outliers lose trust."""
    gram = basis.T @ basis + penalty
    trust = np.ones(len(basis)) if trust is None else trust
    for _ in range(_REWEIGHTINGS + 1):
        doubted = trust < 1  # few, so it is quicker to take them out than to sum again
        lost = basis[doubted] * np.sqrt(1 - trust[doubted, None])
        weights = np.linalg.solve(gram - lost.T @ lost, (trust * targets) @ basis)
        if not size:
            break
        errors = np.abs(targets - basis @ weights)
        usual = max(4 * np.quantile(errors, 0.8), 0.02 * size)
        before, trust = trust, (usual / np.maximum(errors, usual)) ** 4
        if np.abs(trust - before).max() < 0.05:
            break
    return weights, trust


def _tune(
    inputs: np.ndarray, powers: np.ndarray, targets: np.ndarray, guess: np.ndarray | None
) -> np.ndarray:
    """The hyperparameters of the highest marginal likelihood (Rasmussen and Williams, 5.4.1)."""
    linear = _LINEAR_VARIANCE * powers @ powers.T
    diagonal = np.diag_indices(len(inputs))

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = inputs * np.exp(-logs[:-2])
        signal, noise = np.exp(2 * logs[-2:])
        smooth = signal * _kernel(scaled, scaled)
        covariance = smooth + linear
        covariance[diagonal] += noise
        factor, _ = linalg.lapack.dpotrf(covariance, lower=True)
        lower, _ = linalg.lapack.dpotri(factor, lower=True)
        inverse = lower + lower.T
        inverse[diagonal] /= 2
        alpha = inverse @ targets
        slope = inverse - np.outer(alpha, alpha)
        weighted = slope * smooth
        sums = weighted.sum(axis=1)
        by_length = 2 * (sums @ scaled**2 - (scaled * (weighted @ scaled)).sum(axis=0))
        gradient = np.append(by_length / 2, [sums.sum(), noise * np.trace(slope)])
        value = targets @ alpha / 2 + np.log(factor[diagonal]).sum()
        return value / len(inputs), gradient / len(inputs)

    width = inputs.shape[1]
    limits = np.log([*[(0.04, 100)] * width, (0.01, 30), (1e-3, 2)])
    start = np.log([*[0.25 * np.sqrt(width)] * width, 1, 0.2])
    evaluations = _COLD_EVALUATIONS
    if guess is not None and len(guess) == len(start) and cost(guess)[0] < cost(start)[0]:
        start, evaluations = guess, _WARM_EVALUATIONS
    options = {"maxfun": evaluations, "ftol": 1e-4}
    return optimize.minimize(cost, start, jac=True, bounds=limits, options=options).x
