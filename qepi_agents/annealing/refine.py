"""Policy evaluation by refinement: the annealer finds small corrections, block by block.

The values x start below the solution, so the residual r = b - A x is never negative. A correction
d >= 0 that keeps it so cannot carry x past the optimum, whatever the sampler answers.
"""

import math
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qepi_agents.annealing.annealer import Annealer, Caller, Costs, total_costs
from qepi_agents.annealing.blocks import Partition, System, block_states, tile_shape
from qepi_agents.annealing.qubo import BinaryEncoding, least_squares_qubo
from qepi_agents.annealing.resources import sparsity
from qepi_agents.errors import SamplerError
from qepi_envs import FiniteMDP


def sampler_defaults(n_bits: int) -> dict[str, Any]:
    """A short anneal will do. In units of a step, every block needs the same temperatures."""
    hottest = 0.3 * (3 / (2**n_bits - 1)) ** 2
    return {"num_reads": 1, "num_sweeps": 5 * n_bits, "beta_range": (hottest, 8.0)}


class Refinement:
    def __init__(
        self,
        mdp: FiniteMDP,
        gamma: float,
        n_bits: int,
        annealer: Annealer,
        rng: np.random.Generator,
    ) -> None:
        self._mdp, self._gamma, self._n_bits = mdp, gamma, n_bits
        self._annealer, self._rng = annealer, rng
        shape = mdp._interface.shape
        usual = block_states(n_bits, annealer.preferred_variables)
        for most in range(usual, 0, -1):  # the largest block that the annealer can take
            tile = tile_shape(shape, most)
            if math.prod(tile) < most:
                continue
            self._partitions = [Partition(shape, tile, shifted) for shifted in (False, True)]
            wanted = max(map(len, self._partitions))
            self._per_call = annealer.blocks_per_call(most * n_bits, wanted)
            if self._per_call:
                return
        raise SamplerError(
            f"Even the {n_bits} bits of one state do not fit {annealer.describe_limit()}. "
            "Use fewer bits, or another sampler."
        )

    def correct(
        self,
        values: np.ndarray,
        policy: np.ndarray,
        residuals: np.ndarray,
        threshold: float,
        shifted: bool,
    ) -> dict[str, Any]:
        """One round: raise `values`, in place, in the blocks whose residuals matter."""
        partition = self._partitions[shifted]
        peaks = partition.peaks(residuals)
        blocks = np.flatnonzero(peaks > threshold)
        calls = self._annealer.afford(math.ceil(len(blocks) / self._per_call))
        if len(blocks) > calls * self._per_call:  # spend what is left where it helps most
            blocks = np.sort(blocks[np.argsort(-peaks[blocks])[: calls * self._per_call]])

        def batch(first: int) -> tuple[System, np.ndarray]:
            chosen = blocks[first : first + self._per_call]
            system = partition.system(chosen, self._mdp, policy, self._gamma)
            return system, residuals[system.states].clip(min=0) / system.diagonal

        batches = map(batch, range(0, len(blocks), self._per_call))
        job = partial(_anneal_blocks, self._n_bits)
        gain, largest, costs = 0.0, (0, 0), []
        with closing(self._annealer.map(job, batches, calls, self._rng)) as answers:
            for answer in answers:
                values[answer.states] += answer.correction
                gain += float(answer.correction.sum())
                largest = max(largest, answer.size)
                costs.append(answer.costs)
        return {
            "gain": gain,
            "blocks": len(blocks),
            "variables": largest[0],
            "sparsity": sparsity(*largest),
            "sampler_calls": calls,
            **total_costs(costs),
        }


@dataclass(frozen=True)
class _Answer:
    states: np.ndarray
    correction: np.ndarray
    size: tuple[int, int]  # variables and couplers
    costs: Costs


def _anneal_blocks(
    n_bits: int, batch: tuple[System, np.ndarray], caller: Caller, seed: int
) -> _Answer:
    """Solve A d = r in each block for d = step * k, with k in 0..2^n_bits - 1, in one QUBO."""
    system, residuals = batch
    matrix, sizes = system.matrix, system.sizes
    step = np.repeat(np.maximum.reduceat(residuals, system.starts) / (2**n_bits - 1), sizes)
    target = residuals / step
    encoding = BinaryEncoding(n_bits, origin=0.0, step=1.0)
    qubo = least_squares_qubo(matrix, target, encoding)
    block_of = np.repeat(np.arange(len(sizes)), sizes)
    bits, costs = caller(qubo, np.tile(block_of, n_bits), seed)

    reads = encoding.decode(bits).T  # blocks are independent, so each takes its own best read
    errors = np.add.reduceat(np.square(matrix @ reads - target[:, None]), system.starts)
    levels = reads[np.arange(len(reads)), errors.argmin(axis=1)[block_of]]
    correction = step * _safeguard(levels, step, system, residuals)
    return _Answer(system.states, correction, (qubo.num_variables, qubo.num_interactions), costs)


def _safeguard(
    levels: np.ndarray, step: np.ndarray, system: System, residuals: np.ndarray
) -> np.ndarray:
    """Lower the sampler's levels until no residual would turn negative. None is ever raised."""
    while True:
        allowed = np.floor((residuals + system.coupling @ (step * levels)) / step + 1e-12)
        if (levels <= allowed).all():
            return levels
        levels = np.minimum(levels, allowed)
