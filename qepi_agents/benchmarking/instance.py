"""One problem of a benchmark set: a QUBO, with the linear system that it stands for."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qepi_agents.benchmarking import optimum
from qepi_agents.qubo.encoding import decode, least_squares_qubo
from qepi_agents.samplers.annealer import Answered

if TYPE_CHECKING:
    import dimod


class Instance:
    """A sample's energy is the squared norm of `matrix @ decode(sample) - rhs`.

    With n unknowns, the variable i + n j is bit j of unknown i.

    Attributes:
        rhs: The right-hand side of the linear system.
        weights, origin: An unknown is `origin` plus the `weights` of its bits that are set.
        round: The policy update that posed it, from 1. Its record is `agent.history[round - 1]`.
        states: The state number of each unknown, or None for `ApproxQEPI`.
        sampled_energy: The lowest energy among the reads that the agent's sampler gave.
    """

    def __init__(self, answered: Answered, update: int) -> None:
        self._matrix = answered.matrix
        self.rhs = answered.rhs
        self.weights = answered.weights
        self.origin = answered.origin
        self.round = update
        self.states = answered.states
        energies = self._energies(answered.reads)
        self.sampled_energy = float(energies.min())
        self._best_read = answered.reads[energies.argmin()].astype(np.int8)

    def __repr__(self) -> str:
        unknowns = self._matrix.shape[1]
        return f"<QUBO of round {self.round}: {unknowns} x {len(self.weights)} bits>"

    @property
    def matrix(self) -> np.ndarray:
        """That of the linear system, with a column for each unknown."""
        return self._matrix.toarray()

    @cached_property
    def bqm(self) -> "dimod.BinaryQuadraticModel":
        """The QUBO, with the offset that makes its energy a squared norm."""
        return least_squares_qubo(self._matrix, self.rhs, self.weights, self.origin).bqm()

    def decode(self, sample: Any) -> np.ndarray:
        """The unknowns that a sample stands for.

        Args:
            sample: A `dimod.SampleSet`, whose lowest-energy sample is used; a mapping from
                variable to bit; or an array with the bits on its last axis. Spins do as bits.
        """
        return decode(sample, self.weights, self.origin)

    @property
    def best_sample(self) -> dict[int, int]:
        """The best that is known, from the run's reads and from a search of bounded length."""
        return dict(enumerate(self._best[0].tolist()))

    @property
    def best_energy(self) -> float:
        """That of `best_sample`."""
        return min(self.sampled_energy, float(self._energies(self._best[0][None])[0]))

    @property
    def proven(self) -> bool:
        """Whether the search ended, so that no sample has less than `best_energy`."""
        return self._best[1]

    @cached_property
    def _best(self) -> tuple[np.ndarray, bool]:
        """Every encoding has evenly spaced levels, so the search is over integers."""
        if self._matrix.shape[1] > optimum.MOST_UNKNOWNS:
            return self._best_read, False
        step = np.abs(self.weights).min()
        lowest = self.origin + self.weights.clip(max=0).sum()
        worths = np.rint(np.abs(self.weights) / step).astype(int)
        known = np.rint((self.decode(self._best_read) - lowest) / step)
        matrix = self.matrix
        rhs = self.rhs - lowest * matrix.sum(axis=1)
        levels, is_proven = optimum.search(step * matrix, rhs, worths.sum(), known)
        bits = np.zeros((len(worths), len(levels)), np.int8)
        for bit in np.argsort(-worths):
            raises = levels >= worths[bit]
            levels -= worths[bit] * raises
            bits[bit] = raises == (self.weights[bit] > 0)
        return bits.ravel(), is_proven

    def _energies(self, reads: np.ndarray) -> np.ndarray:
        return np.square(self._matrix @ self.decode(reads).T - self.rhs[:, None]).sum(axis=0)
