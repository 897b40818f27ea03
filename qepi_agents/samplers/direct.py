"""A QUBO as plain arrays, and the short way from there into Ocean's simulated annealing.

Around that kernel, `sample` copies the model and sorts its labels twice, which takes longer than
20 sweeps. The kernel gets the same start, schedule and seed here, and gives the same reads.
"""

from typing import Any, NamedTuple

import dimod
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler
from dwave.samplers.sa.simulated_annealing import simulated_annealing

_OCEANS_OWN = SimulatedAnnealingSampler.sample


class Qubo(NamedTuple):
    """Over the variables 0 to n - 1. No coupler is listed twice."""

    linear: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    biases: np.ndarray
    offset: float

    @property
    def size(self) -> tuple[int, int]:
        """Variables and couplers."""
        return len(self.linear), len(self.biases)

    def bqm(self) -> dimod.BinaryQuadraticModel:
        quadratic = self.rows, self.columns, self.biases
        return dimod.BQM.from_numpy_vectors(self.linear, quadratic, self.offset, dimod.BINARY)


def is_direct(sampler: Any, options: dict[str, Any]) -> bool:
    """Whether it is Ocean's sampler, unaltered, and `sample` would find nothing to refuse."""
    match options:
        case {
            "num_reads": int(reads),
            "num_sweeps": int(sweeps),
            "beta_range": (float(hot), float(cold)),
            "seed": int(seed),
            **others,
        } if not others and reads > 0 and sweeps > 1 and min(hot, cold) > 0 and 0 <= seed < 2**31:
            unaltered = getattr(sampler.sample, "__func__", None) is _OCEANS_OWN
            return unaltered and type(sampler) is SimulatedAnnealingSampler
    return False


def anneal(
    qubo: Qubo, num_reads: int, num_sweeps: int, beta_range: tuple[float, float], seed: int
) -> np.ndarray:
    """Rows of bits."""
    count, couplings = len(qubo.linear), qubo.biases / 4
    fields = qubo.linear / 2 + sum(np.bincount(ends, couplings, count) for ends in qubo[1:3])
    spins = np.random.RandomState(seed).choice(np.array([-1, 1], np.int8), (num_reads, count))
    # The kernel reads these item by item, which is far quicker from a memoryview.
    ising = (each.data for each in (fields, qubo.rows, qubo.columns, couplings))
    betas = np.geomspace(*beta_range, num_sweeps)
    return simulated_annealing(num_reads, *ising, 1, betas, seed, spins)[0] > 0
