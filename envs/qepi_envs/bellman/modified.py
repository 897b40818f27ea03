"""Modified policy iteration with MacQueen's bounds, for models on which sweeps converge slowly."""

from collections.abc import Generator

import numpy as np

from qepi_envs.bellman.backup import greedy_sweep
from qepi_envs.bellman.evaluation import PolicyEvaluation
from qepi_envs.bellman.tolerance import ROUNDING
from qepi_envs.mdp.store import Arrays, TableArrays

_PATIENCE = 20  # policy updates without a new best
_REDUCTION = 0.1  # of the residuals, by one policy's sweeps
_MOST_SWEEPS = 24  # of one policy


def iterate(
    model: Arrays, gamma: float, values: np.ndarray, closed: bool, threshold: float
) -> Generator[tuple[int, float], None, float | None]:
    """Improve `values` in place. Yields each policy update's state visits and largest change.

    Returns the largest residual once it is within `threshold`, or None if progress has stopped. In
    a `closed` model no episode ends, so adding c to all values takes c (1 - gamma) from every
    residual, and only their spread has to shrink.
    """
    evaluator = PolicyEvaluation(model, gamma, closed)
    policy = np.zeros(len(values), np.int32)
    backed_up, leads = np.zeros((2, len(values)))
    drift = np.inf
    best = np.inf
    waited = 0
    swept = model
    if closed and isinstance(model, TableArrays) and np.ptp(values) == 0:
        # From values of 0, the first sweep need read no transition, so it gets empty rows.
        values[:] = 0
        swept = model._replace(row_stops=model.row_starts)
    while waited < _PATIENCE:
        gaps = greedy_sweep(swept, gamma, values, backed_up, policy, leads, drift)
        swept = model
        width = gaps.width(closed)
        shift = gaps.middle / (1 - gamma) if closed else 0.0
        if width <= threshold:
            values += shift
            yield len(values), abs(shift)
            return width + ROUNDING * abs(shift)
        waited = 0 if width < best else waited + 1
        best = min(best, width)
        backed_up += gamma * shift
        goal = max(_REDUCTION * width, threshold / 2)
        sweeps = evaluator.evaluate(policy, backed_up, goal, _MOST_SWEEPS)
        moves = backed_up - values
        low = float(moves.min())
        high = float(moves.max())
        values[:] = backed_up
        drift = gamma * (high - low if closed else max(high, 0) - min(low, 0))
        yield (1 + sweeps) * len(values), max(high, -low)
    return None
