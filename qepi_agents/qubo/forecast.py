"""Estimates the rounds and calls of a refinement, before anything is sampled.

A dry run with no sampler, which is value iteration, shows how many states stay above their limits,
and for how long. Its values are thrown away.
"""

import math

import numpy as np

from qepi_agents.qubo.refine import Packing
from qepi_envs.bellman import backup
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.mdp.store import Store

_DRY_ROUNDS = 2000  # the rest is extrapolated


def forecast(
    mdp: Store, gamma: float, values: np.ndarray, tolerance: Tolerance, packing: Packing
) -> tuple[int, int]:
    """The rounds and calls that should bring the residuals of `values` within `tolerance`."""
    peaks, calls = _dry_run(mdp, gamma, values.copy(), tolerance, packing)
    if not peaks:
        return 0, 0
    dry_rounds = float(len(peaks))
    threshold = min(tolerance.most, peaks[-1])
    if dry_rounds == _DRY_ROUNDS:
        decay = math.log(peaks[_DRY_ROUNDS // 2] / peaks[-1]) / (_DRY_ROUNDS / 2)
        dry_rounds += math.log(peaks[-1] / threshold) / max(decay, 1 - gamma)
    # Fitted to simulated annealing: blocks of 16 halve the rounds, and coarse levels add some.
    speed_up = 1 + math.log2(packing.block_states) / 4
    rounds = dry_rounds / speed_up + 0.45 * math.log(max(peaks) / threshold)
    return math.ceil(rounds), math.ceil(rounds * float(np.mean(calls)))


def _dry_run(
    mdp: Store, gamma: float, values: np.ndarray, tolerance: Tolerance, packing: Packing
) -> tuple[list[float], list[int]]:
    """Each round's largest residual, and the calls that it would take. It changes `values`."""
    model = mdp.arrays
    policy = np.zeros(len(values), np.int32)
    previous = np.full(len(values), -1, np.int32)
    diagonal = np.ones(len(values))  # of I - gamma P
    peaks: list[float] = []
    calls: list[int] = []
    while len(peaks) < _DRY_ROUNDS:
        margin = backup.margin_for(values, tolerance)
        _, residuals = backup.improve(model, gamma, values, policy, margin)
        active = np.count_nonzero(residuals > tolerance.at(values))
        if not active:
            break
        changed = np.flatnonzero(policy != previous)
        transitions = mdp.rows(changed, policy[changed]).tocoo()
        self_loops = np.where(changed[transitions.row] == transitions.col, transitions.data, 0)
        diagonal[changed] = 1 - gamma * np.bincount(transitions.row, self_loops, len(changed))
        previous[:] = policy
        values += residuals.clip(min=0) / diagonal
        in_blocks = min(len(values), 1.25 * active)  # blocks take in some converged states too
        peaks.append(float(residuals.max()))
        calls.append(math.ceil(in_blocks / packing.slots.sum()))
    return peaks, calls
