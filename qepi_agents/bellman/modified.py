"""Modified policy iteration with MacQueen's bounds, for values that sweeps settle only slowly."""

from collections.abc import Generator

import numpy as np

from qepi_agents.bellman.backup import greedy_sweep
from qepi_agents.bellman.evaluation import PolicyEvaluation
from qepi_agents.bellman.tolerance import ROUNDING
from qepi_envs.mdp.store import Model, TableModel

_PATIENCE = 20  # policy updates without a new best
_REDUCTION = 0.1  # of the residuals, by one policy's sweeps
_MOST_SWEEPS = 24  # of one policy


def iterate(
    model: Model, gamma: float, values: np.ndarray, closed: bool, threshold: float
) -> Generator[tuple[int, float], None, float | None]:
    """Improve `values` in place. Yields each policy update's state visits and largest change.

    Returns the largest residual once it is within `threshold`, or None if progress has stopped. In
    a `closed` model no episode ends, so adding c to all values takes c (1 - gamma) from every
    residual, and only their spread has to shrink.
    """
    evaluator, policy = PolicyEvaluation(model, gamma, closed), np.zeros(len(values), np.int32)
    backed_up, leads = np.zeros((2, len(values)))
    best, waited, drift, swept = np.inf, 0, np.inf, model
    if closed and isinstance(model, TableModel) and np.ptp(values) == 0:
        # From values of 0, the first sweep need read no transition.
        values[:], swept = 0, model._replace(row_stops=model.row_starts)
    while waited < _PATIENCE:
        gaps = greedy_sweep(swept, gamma, values, backed_up, policy, leads, drift)
        width, shift = gaps.width(closed), gaps.middle / (1 - gamma) * closed
        if width <= threshold:
            values += shift
            yield len(values), abs(shift)
            return width + ROUNDING * abs(shift)
        best, waited = min(best, width), 0 if width < best else waited + 1
        backed_up += gamma * shift
        goal = max(_REDUCTION * width, threshold / 2)
        sweeps = evaluator.evaluate(policy, backed_up, goal, _MOST_SWEEPS)
        moves = backed_up - values
        low, high = float(moves.min()), float(moves.max())
        values[:], swept = backed_up, model
        drift = gamma * (high - low if closed else max(high, 0) - min(low, 0))
        yield (1 + sweeps) * len(values), max(high, -low)
    return None
