"""What a problem asks of an annealer, worked out before anything is sampled."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qepi_agents.annealing.blocks import Partition, block_states, tile_shape
from qepi_agents.annealing.qubo import gram
from qepi_envs import FiniteMDP

# The largest complete graphs that chips with typical defects hold. A real chip may differ a little.
LARGEST_CLIQUE = {"Advantage": 177, "Advantage2": 115}


@dataclass(frozen=True)
class Resources:
    """`variables` to `sparsity` describe the largest QUBO."""

    variables: int
    couplers: int
    largest_degree: int
    sparsity: float
    qubos_per_update: int
    clique: int  # variables that must be embedded together, so that any policy fits

    @property
    def fits(self) -> dict[str, bool]:
        return {chip: self.clique <= most for chip, most in LARGEST_CLIQUE.items()}

    def __str__(self) -> str:
        rows = {
            "variables": f"{self.variables:,}",
            "couplers": f"{self.couplers:,}",
            "largest degree": f"{self.largest_degree:,}",
            "sparsity": f"{self.sparsity:.4f}",
            "QUBOs per update": f"{self.qubos_per_update:,}",
            "clique to embed": f"{self.clique:,}",
            **{f"fits {chip}": "yes" if fits else "no" for chip, fits in self.fits.items()},
        }
        return "\n".join(f"{name:<18}{value}" for name, value in rows.items())


def sparsity(variables: int, couplers: int) -> float:
    """The share of zeros in the symmetric matrix of a QUBO."""
    return 1 - (variables + 2 * couplers) / variables**2


def of_paper(matrix: sparse.csr_array, n_bits: int) -> Resources:
    variables, couplers, degree = _count(matrix, n_bits)
    return Resources(variables, couplers, degree, sparsity(variables, couplers), 1, variables)


def of_refinement(
    mdp: FiniteMDP, policy: np.ndarray, gamma: float, n_bits: int, limit: int
) -> Resources:
    """For a round in which every block takes part, with QUBOs of at most `limit` variables."""
    shape = mdp._interface.shape
    tile = tile_shape(shape, block_states(n_bits, limit))
    partition, clique = Partition(shape, tile, shifted=False), math.prod(tile) * n_bits
    batches = np.split(
        np.arange(len(partition)), range(0, len(partition), max(1, limit // clique))[1:]
    )
    counts = [_count(partition.system(each, mdp, policy, gamma).matrix, n_bits) for each in batches]
    variables, couplers, _ = max(counts)
    degree = max(count[2] for count in counts)
    return Resources(
        variables, couplers, degree, sparsity(variables, couplers), len(counts), clique
    )


def _count(matrix: sparse.csr_array, n_bits: int) -> tuple[int, int, int]:
    """The variables, couplers and largest degree of a system's QUBO, without building it."""
    diagonal, (rows, columns, _) = gram(matrix)
    neighbours = np.bincount(np.append(rows, columns), minlength=len(diagonal))
    couplers = len(rows) * n_bits**2 + len(diagonal) * math.comb(n_bits, 2)
    return len(diagonal) * n_bits, couplers, int(neighbours.max() + 1) * n_bits - 1
