"""The paper's policy evaluation: all bits of all values in one QUBO."""

from typing import Any

import numpy as np
from scipy import sparse

from qepi_agents.errors import SamplerError
from qepi_agents.qubo.encoding import (
    BinaryEncoding,
    least_squares_qubo,
    require_qubo_memory,
    sparsity,
)
from qepi_agents.samplers.annealer import Annealer, Answered
from qepi_agents.samplers.caller import Caller, CallStats, Qubo
from qepi_envs.errors import warn
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.store import Store

UPDATES = 10
SAMPLER_DEFAULTS = {"num_reads": 100, "num_sweeps": 1280}
_ADVICE = 'Use method="refine", which has no such limit, or a smaller grid or fewer bits.'


def anneal_system(
    encoding: BinaryEncoding,
    annealer: Annealer,
    rng: np.random.Generator,
    matrix: sparse.csr_array,
    rewards: np.ndarray,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Lines 3 to 5 of Algorithm 1. Returns the best read's values, and a record for `history`."""
    qubo = least_squares_qubo(matrix, rewards, encoding.weights, encoding.origin)
    answers: list[tuple[np.ndarray, CallStats]] = []
    while not answers:  # after a failover, it is embedded and sent again
        reserve(annealer, len(qubo.linear))
        answers = list(annealer.map(_sample_in_one_slot, [qubo], annealer.afford(1), rng))
    bits, stats = answers[0]
    if annealer.listener:
        states = np.arange(len(rewards))
        annealer.listener(
            Answered(matrix, rewards, encoding.weights, encoding.origin, bits, states)
        )
    candidates = encoding.decode(bits)
    best = np.square(matrix @ candidates.T - rewards[:, None]).sum(axis=0).argmin()
    size = {"variables": len(qubo.linear), "sparsity": sparsity(*qubo.size)}
    return candidates[best], {**size, "sampler_calls": 1, **stats}


def _sample_in_one_slot(qubo: Qubo, caller: Caller, seed: int) -> tuple[np.ndarray, CallStats]:
    return caller(qubo, np.zeros(len(qubo.linear), int), seed)


def encoding_for(
    mdp: Store, gamma: float, n_bits: int, value_range: tuple[float, float] | None
) -> BinaryEncoding:
    """Over `value_range`, or else over all the values that the rewards allow."""
    low, high = value_range or _possible_values(mdp, gamma)
    if low >= high:  # every reward is 0
        low = -1.0
    return BinaryEncoding.over((low, high), n_bits)


def require_room(n_states: int, grid: Grid | None, n_bits: int) -> None:
    """Refuse a QUBO that will not fit in memory, before the model is built.

    On a grid of n axes, a state is coupled to about 3^n + 2^(n+1) others.
    """
    neighbours = 3**grid.ndim + 2 ** (grid.ndim + 1) if grid else 16
    couplers = n_states * min(neighbours, n_states) * n_bits**2 // 2
    require_qubo_memory(n_states * n_bits, couplers, _ADVICE)


def reserve(annealer: Annealer, variables: int) -> None:
    """Make room on the sampler for one fully connected QUBO, or refuse."""
    if not annealer.slots(variables, variables, grain=variables):
        raise SamplerError(
            f"The paper's QUBO has {variables:,} variables, and does not fit "
            f"{annealer.describe_limit()}. {_ADVICE}"
        )


def warn_if_clipped(values: np.ndarray, encoding: BinaryEncoding, mdp: Store, gamma: float) -> bool:
    """Warn of values at an edge of the range, unless no value could lie beyond that edge."""
    least, most = _possible_values(mdp, gamma)
    high = encoding.origin
    low = high + encoding.weights.sum()
    half_step = -encoding.step / 2
    at_low = (values < low + half_step) & (low > least + half_step)
    at_high = (values > high - half_step) & (high < most - half_step)
    count = int((at_low | at_high).sum())
    if count:
        warn(
            f"{count} of {len(values)} decoded values sit at the edge of value_range "
            f"({low:g}, {high:g}), and may be clipped. Widen it: ({least:g}, {most:g}) fits all."
        )
    return count > 0


def _possible_values(mdp: Store, gamma: float) -> tuple[float, float]:
    least = float(mdp.rewards.min(initial=0, where=mdp.rewards > -np.inf))
    most = float(mdp.rewards.max(initial=0))
    return least / (1 - gamma), most / (1 - gamma)
