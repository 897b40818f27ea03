"""One QUBO of the refinement: how blocks become it, and how its answers are validated."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qepi_agents.qubo.blocks import Blocks
from qepi_agents.qubo.encoding import least_squares_qubo
from qepi_agents.samplers.annealer import Answered
from qepi_agents.samplers.caller import Qubo
from qepi_envs.compiling import kernel

_MOST_ENERGY = 0.4  # of an accepted answer, as a share of the energy of no correction
_LEAST_COUPLING = 0.05  # a weaker coupling is not worth its couplers
_EXTRA_TRIM = 1 / 256  # of a level; without it, trimming around a cycle would never quite end


class Levels(NamedTuple):
    """A state's correction is an integer number of levels, on bits that weigh 1, 2, 2, 2...

    In plain binary, going from 3 to 4 flips three bits at once, and an annealer flips only one.
    """

    n_bits: int

    @property
    def weights(self) -> np.ndarray:
        return np.minimum(np.arange(1.0, self.n_bits + 1), 2)

    @property
    def top(self) -> int:
        """The highest level."""
        return 2 * self.n_bits - 1

    @property
    def reach(self) -> float:
        """The top level over a block's largest residual. With few levels, less keeps them fine."""
        return min(1.8, 0.75 + 0.15 * self.top)

    @property
    def most_trim(self) -> float:
        """The levels that trimming may take off: two in seven, or enough to undo rounding up."""
        return max(0.6, 2 / 7 * self.top)

    @property
    def most_states(self) -> int:
        """The largest block. Beyond it, few levels are too coarse, and many too hard to anneal."""
        return min(16, 4 * self.n_bits, 96 // self.n_bits)


class Answer(NamedTuple):
    """The corrections that a sampler found, after validation."""

    accepted: np.ndarray  # per block
    decoded: np.ndarray  # per state: the sampler's correction, or 0 where it was discarded
    trimmed: np.ndarray  # per state: that correction, lowered until no residual is negative


class Correction:
    """The problem min |A k - target|^2 over the levels k of some blocks."""

    def __init__(self, blocks: Blocks, levels: Levels, rng: np.random.Generator) -> None:
        self._blocks = blocks
        self._levels = levels
        stretch = rng.uniform(0.85, 1.15, len(blocks.sizes))  # so that a failure need not repeat
        tops = levels.reach * stretch * blocks.peak(blocks.residuals)
        self._level = blocks.spread(tops / levels.top)  # per state: what one level is worth
        self._target = blocks.residuals / self._level
        room = (1 - self._target / levels.top).clip(min=0)
        coupling = _weaken(blocks, room, rng)
        self.matrix = sparse.eye_array(len(self._target), format="csr") - coupling

    def qubo(self) -> Qubo:
        return least_squares_qubo(self.matrix, self._target, self._levels.weights)

    def with_reads(self, reads: np.ndarray) -> Answered:
        weights, states = self._levels.weights, self._blocks.states
        return Answered(self.matrix, self._target, weights, 0.0, reads, states, is_packed=True)

    def validate(self, reads: np.ndarray) -> Answer:
        """Each block takes its best read, and keeps it if its energy is low and it trims little."""
        blocks = self._blocks
        target = self._target
        candidates = (self._levels.weights @ reads.reshape(len(reads), -1, len(target))).T
        energies = blocks.total(np.square(self.matrix @ candidates - target[:, None]))
        best = candidates[np.arange(len(target)), blocks.spread(energies.argmin(axis=1))]
        accepted = energies.min(axis=1) <= _MOST_ENERGY * blocks.total(np.square(target))

        trimmed = best.copy()
        coupling = blocks.coupling
        rows = coupling.indptr.astype(np.int64), coupling.indices.astype(np.int64), coupling.data
        floor = best - self._levels.most_trim
        _trim(rows, target, blocks.sizes.astype(np.int64), floor, trimmed, accepted)
        scale = np.where(blocks.spread(accepted), self._level, 0.0)
        return Answer(accepted, scale * best, scale * trimmed)


def _weaken(blocks: Blocks, room: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """The coupling that the QUBO gets. A weaker one is safe: it asks for a smaller correction."""
    coupling = blocks.coupling.copy()
    rows = np.repeat(np.arange(len(room)), np.diff(coupling.indptr))
    # With no row's sum above its room, the solution cannot pass the top level.
    coupling.data *= np.minimum(1, room / coupling.sum(axis=1).clip(min=1e-300))[rows]
    # Around a cycle, rounding errors add up without end, unless the solution leaves some slack.
    _, components = csgraph.connected_components(coupling, connection="strong")
    slack = blocks.spread(rng.uniform(0, 0.4, len(blocks.sizes)))
    on_cycle = components[rows] == components[coupling.indices]
    coupling.data *= np.where(on_cycle, 1 - slack[rows], 1.0)
    coupling.data[coupling.data < _LEAST_COUPLING] = 0
    return coupling


@kernel
def _trim(coupling: Any, target: Any, sizes: Any, floor: Any, levels: Any, accepted: Any) -> None:
    """Lower `levels` until no residual would be negative. Below `floor`, the block is discarded."""
    row_starts, columns, weights = coupling
    stop = 0
    for block, size in enumerate(sizes):
        start = stop
        stop += size
        changed = True
        while accepted[block] and changed:
            changed = False
            for state in range(start, stop):
                allowed = target[state]
                for entry in range(row_starts[state], row_starts[state + 1]):
                    allowed += weights[entry] * levels[columns[entry]]
                if levels[state] > allowed:
                    levels[state] = max(0.0, allowed - _EXTRA_TRIM)
                    changed = True
                    accepted[block] &= levels[state] >= floor[state]
