"""From a linear system to a QUBO: the paper's binary encoding and least-squares form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from qepi_agents.samplers.caller import Qubo
from qepi_envs.errors import check_integer, require_memory

if TYPE_CHECKING:
    import dimod

MAX_BITS = 26  # couplings span 4^bits, and beyond this float64 loses the smallest
BYTES_PER_COUPLER = 150  # our arrays, dimod's model, and the sampler's two copies


@dataclass(frozen=True)
class BinaryEncoding:
    """x_i = origin + step * sum_j 2^j y[i + n j], for n unknowns and bits j from 0."""

    n_bits: int
    origin: float
    step: float

    @classmethod
    def over(cls, value_range: tuple[float, float], n_bits: int) -> "BinaryEncoding":
        """Counts down from the top of the range. With 0 at the top, this is the paper's."""
        low, high = value_range
        return cls(n_bits, high, (low - high) / (2**n_bits - 1))

    @property
    def weights(self) -> np.ndarray:
        return self.step * 2.0 ** np.arange(self.n_bits)

    def decode(self, sample: Any) -> np.ndarray:
        """The unknowns x that a sampler's answer stands for.

        Args:
            sample: A `dimod.SampleSet`, whose lowest-energy sample is used; a mapping from
                variable to bit; or an array with the bits on its last axis. Spins do as bits.

        Returns:
            The n unknowns. An array with several rows of bits gives a row for each.
        """
        return decode(sample, self.weights, self.origin)


def decode(sample: Any, weights: np.ndarray, origin: float) -> np.ndarray:
    """x_i = origin + sum_j weights[j] y[i + n j], from a sample y in any of dimod's forms."""
    import dimod

    if isinstance(sample, dimod.SampleSet):
        sample = sample.first.sample
    if isinstance(sample, Mapping):
        sample = [sample[variable] for variable in range(len(sample))]
    bits = np.asarray(sample) > 0
    return origin + weights @ bits.reshape(*bits.shape[:-1], len(weights), -1)


def linear_system_to_qubo(
    matrix: Any, rhs: Any, *, n_bits: int, value_range: tuple[float, float]
) -> tuple["dimod.BinaryQuadraticModel", BinaryEncoding]:
    """The QUBO whose energy is |A x - b|^2, with each x_i on 2^n_bits levels over `value_range`.

    Args:
        matrix: A, dense or sparse, of shape (m, n).
        rhs: b, of length m.
        n_bits: Bits per unknown, at most 26. Bit j of x_i is the variable i + n j.
        value_range: `(low, high)`, the least and the largest value that an unknown can take.

    Returns:
        The binary quadratic model, and its encoding, whose `decode` turns samples back into x.

    >>> import dimod
    >>> matrix, rhs = [[2, 0], [1, 1]], [4, 3]
    >>> bqm, encoding = linear_system_to_qubo(matrix, rhs, n_bits=2, value_range=(0, 3))
    >>> encoding.decode(dimod.ExactSolver().sample(bqm))
    array([2., 1.])
    """
    n_bits = check_bits(n_bits)
    matrix = sparse.csr_array(matrix, dtype=float)
    rhs = np.asarray(rhs, dtype=float)
    if matrix.ndim != 2 or rhs.shape != matrix.shape[:1]:
        raise ValueError(
            f"matrix must be m x n and rhs of length m, got shapes {matrix.shape} and {rhs.shape}."
        )
    if not (np.isfinite(matrix.data).all() and np.isfinite(rhs).all()):
        raise ValueError("matrix and rhs must contain no NaN and no infinity.")
    encoding = BinaryEncoding.over(check_value_range(value_range), n_bits)
    row_lengths = np.diff(matrix.indptr).astype(np.int64)
    pairs = min(int((row_lengths**2).sum()), matrix.shape[1] ** 2)  # a bound on A^T A's entries
    require_qubo_memory(matrix.shape[1] * n_bits, pairs * n_bits**2 // 2, "Use fewer bits.")
    return least_squares_qubo(matrix, rhs, encoding.weights, encoding.origin).bqm(), encoding


def least_squares_qubo(
    matrix: sparse.csr_array, rhs: np.ndarray, weights: np.ndarray, origin: float = 0.0
) -> Qubo:
    """The paper's y^T P y + p^T y, plus the constant that makes it |A x - b|^2.

    Here x_i = origin + sum_j weights[j] y[i + n j].
    """
    n = matrix.shape[1]
    n_bits = len(weights)
    gap = rhs - matrix @ np.full(n, origin)
    diagonal, (first, second, products) = gram(matrix)
    linear = np.outer(weights**2, diagonal) - 2 * np.outer(weights, gap @ matrix)  # y^2 = y

    # Two bits of one unknown are coupled by the diagonal of A^T A, and bits of two by the rest.
    # A sampler reads the couplers faster if they are listed by unknown, and not by bit.
    low, high = np.triu_indices(n_bits, 1)
    one, other = np.divmod(np.arange(n_bits**2), n_bits)
    unknowns = np.arange(n)
    rows = np.append(np.add.outer(unknowns, n * low), np.add.outer(first, n * one))
    columns = np.append(np.add.outer(unknowns, n * high), np.add.outer(second, n * other))
    biases = np.append(
        np.outer(diagonal, 2 * weights[low] * weights[high]),
        np.outer(products, 2 * weights[one] * weights[other]),
    )
    return Qubo(linear.ravel(), rows, columns, biases, float(np.square(gap).sum()))


def gram(matrix: sparse.csr_array) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A^T A, as its diagonal and the (row, column, value) of the entries above it."""
    product = matrix.T.tocsr() @ matrix
    diagonal = product.diagonal()
    rows = np.repeat(np.arange(len(diagonal)), np.diff(product.indptr))
    above = np.flatnonzero(rows < product.indices)
    rows = rows[above]
    columns = product.indices[above]
    values = product.data[above]
    # Annealers take their lowest temperature from the smallest coupling, so drop rounding errors.
    real = np.abs(values) > 1e-14 * np.sqrt(diagonal[rows] * diagonal[columns])
    return diagonal, (rows[real], columns[real], values[real])


def sparsity(variables: int, couplers: int) -> float:
    """The share of zeros in the symmetric matrix of a QUBO."""
    return 1 - (variables + 2 * couplers) / variables**2


def check_bits(n_bits: Any) -> int:
    n_bits = check_integer("n_bits", n_bits)
    if n_bits > MAX_BITS:
        raise ValueError(f"n_bits must be at most {MAX_BITS}, got {n_bits}.")
    return n_bits


def check_value_range(value_range: Any) -> tuple[float, float]:
    try:
        low, high = map(float, value_range)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"value_range must be finite (low, high), low first; got {value_range!r}.")
    return low, high


def require_qubo_memory(variables: int, couplers: int, fix: str) -> None:
    what = f"A QUBO of {variables:,} variables and about {couplers:,} couplers"
    require_memory(BYTES_PER_COUPLER * (variables + couplers), what, fix)
