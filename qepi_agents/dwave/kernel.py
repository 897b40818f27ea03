"""Calls the compiled kernel of Ocean's simulated annealing directly.

Around that kernel, `sample` copies the model and sorts its labels twice, which takes longer than
20 sweeps. The kernel gets the same start, schedule and seed here, and gives the same reads.
"""

from typing import Any

import numpy as np
from dwave.samplers import SimulatedAnnealingSampler
from dwave.samplers.sa.simulated_annealing import simulated_annealing

_ORIGINAL_SAMPLE = SimulatedAnnealingSampler.sample


def can_replace(sampler: Any, options: dict[str, Any]) -> bool:
    """Whether it is Ocean's sampler, unaltered, and its `sample` would accept these options."""
    if type(sampler) is not SimulatedAnnealingSampler:
        return False
    if getattr(sampler.sample, "__func__", None) is not _ORIGINAL_SAMPLE:
        return False
    match options:
        case {
            "num_reads": int(reads),
            "num_sweeps": int(sweeps),
            "beta_range": (float(hot), float(cold)),
            "seed": int(seed),
            **others,
        } if not others:
            return reads > 0 and sweeps > 1 and min(hot, cold) > 0 and 0 <= seed < 2**31
    return False


def anneal(
    linear: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    biases: np.ndarray,
    *,
    num_reads: int,
    num_sweeps: int,
    beta_range: tuple[float, float],
    seed: int,
) -> np.ndarray:
    """One row of bits per read, for the QUBO with these linear terms and couplers."""
    count = len(linear)
    couplings = biases / 4  # the kernel takes the Ising form
    fields = linear / 2 + sum(np.bincount(ends, couplings, count) for ends in (rows, columns))
    spins = np.random.RandomState(seed).choice(np.array([-1, 1], np.int8), (num_reads, count))
    # The kernel reads these item by item, which is far quicker from a memoryview.
    ising = (each.data for each in (fields, rows, columns, couplings))
    betas = np.geomspace(*beta_range, num_sweeps)
    return simulated_annealing(num_reads, *ising, 1, betas, seed, spins)[0] > 0
