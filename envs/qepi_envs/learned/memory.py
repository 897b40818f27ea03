"""Tells hidden state from noise: earlier steps predict the one, and not the other."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from qepi_envs.learned.log import Log

_LAGS = 6
_ROWS_PER_INPUT = 2  # at least


def explained_by_history(
    log: Log, rows: np.ndarray, misses: np.ndarray, inputs_of: Callable[[Log], np.ndarray]
) -> float:
    """The largest share of an output's squared `misses`, at these rows, that the past explains."""
    has_past = log.episode_lengths[rows] > _LAGS
    if not (has_past.any() and misses.size):
        return 0
    inputs = [inputs_of(log[rows[has_past] - lag]) for lag in range(_LAGS + 1)]
    history = np.hstack(inputs)
    if len(history) < _ROWS_PER_INPUT * history.shape[1]:
        return 0
    with_past, without = (_unexplained(x, misses[has_past]) for x in (history, inputs[0]))
    return float(np.max((without - with_past) / without.clip(min=1e-300)))


def _unexplained(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The summed squared errors of a linear regression, each on a row that it leaves out."""
    basis = linalg.orth(np.column_stack([inputs, np.ones(len(inputs))]))
    leverages = np.square(basis).sum(axis=1, keepdims=True)
    errors = (targets - basis @ (basis.T @ targets)) / (1 - leverages).clip(min=1e-9)
    return np.square(errors).sum(axis=0)
