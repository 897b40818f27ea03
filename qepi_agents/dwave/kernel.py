"""Calls the compiled kernel of Ocean's simulated annealing directly.

Around that kernel, `sample` copies the model and sorts its labels twice, which takes longer than
20 sweeps. The kernel gets the same start, schedule and seed here, and gives the same reads. It
is no public interface, so it is tried once against `sample`, which serves wherever they differ.
"""

from functools import cache
from typing import Any

import numpy as np


def can_replace(sampler: Any, options: dict[str, Any]) -> bool:
    """Whether it is Ocean's sampler, unaltered, and its `sample` would accept these options."""
    from dwave.samplers import SimulatedAnnealingSampler

    if type(sampler) is not SimulatedAnnealingSampler:
        return False
    written_in = getattr(sampler.sample, "__globals__", {}).get("__name__")
    if written_in != SimulatedAnnealingSampler.__module__ or not _agrees_with_sample():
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
    from dwave.samplers.sa.simulated_annealing import simulated_annealing

    count = len(linear)
    couplings = biases / 4  # the kernel takes the Ising form
    fields = linear / 2 + sum(np.bincount(ends, couplings, count) for ends in (rows, columns))
    spins = np.random.RandomState(seed).choice(np.array([-1, 1], np.int8), (num_reads, count))
    # The kernel reads these item by item, which is far quicker from a memoryview.
    ising = (each.data for each in (fields, rows, columns, couplings))
    betas = np.geomspace(*beta_range, num_sweeps)
    return simulated_annealing(num_reads, *ising, 1, betas, seed, spins)[0] > 0


@cache
def _agrees_with_sample() -> bool:
    """On a small QUBO, and so hot that the reads depend on every random number."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    linear = np.linspace(-1, 1, 9)
    couplers = np.arange(8), np.arange(1, 9), np.resize([0.5, -1.0], 8)
    options: dict[str, Any] = {"num_reads": 4, "num_sweeps": 3, "beta_range": (0.1, 1.0), "seed": 1}
    qubo = dimod.BQM.from_numpy_vectors(linear, couplers, 0, dimod.BINARY)
    expected = SimulatedAnnealingSampler().sample(qubo, **options).record.sample > 0
    try:
        return np.array_equal(anneal(linear, *couplers, **options), expected)
    except Exception:  # another version may have moved it, or changed its arguments
        return False
