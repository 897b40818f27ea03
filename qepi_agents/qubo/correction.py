"""One QUBO of the refinement: how blocks become it, and how its answers are judged."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qepi_agents.qubo.blocks import Blocks
from qepi_agents.qubo.encoding import least_squares_qubo
from qepi_agents.samplers.caller import Qubo
from qepi_envs.compiling import kernel

MOST_ENERGY = 0.4  # of an accepted answer, as a share of the energy of no correction
_FAINT = 0.05  # a weaker coupling is not worth its couplers
_OVERCUT = 1 / 256  # of a level; without it, trimming around a cycle would never quite end


class Levels(NamedTuple):
    """A state's correction is a whole number of levels, on bits that weigh 1, 2, 2, 2...

    Plain binary has cliffs, as from 3 to 4, that an annealer flipping one bit cannot climb.
    """

    n_bits: int

    @property
    def weights(self) -> np.ndarray:
        return np.minimum(np.arange(1.0, self.n_bits + 1), 2)

    @property
    def top(self) -> int:
        return 2 * self.n_bits - 1

    @property
    def reach(self) -> float:
        """The top level, in units of a block's largest residual. Few levels must lie close."""
        return min(1.8, 0.75 + 0.15 * self.top)

    @property
    def most_trim(self) -> float:
        """Two levels of seven, and never less than rounding to the nearest level needs."""
        return max(0.6, 2 / 7 * self.top)

    @property
    def most_states(self) -> int:
        """In larger blocks, few levels round too coarsely, and many are too hard to anneal."""
        return min(16, 4 * self.n_bits, 96 // self.n_bits)


class Verdict(NamedTuple):
    accepted: np.ndarray  # per block
    answered: np.ndarray  # per state: the decoded correction, or 0 where it was discarded
    trimmed: np.ndarray  # per state: what is left of that


class Correction:
    """The problem min |A k - target|^2 over the levels k of some blocks."""

    def __init__(self, blocks: Blocks, levels: Levels, rng: np.random.Generator) -> None:
        self.blocks, self._levels = blocks, levels
        stretch = rng.uniform(0.85, 1.15, len(blocks.sizes))  # so that a failure need not repeat
        tops = levels.reach * stretch * blocks.peak(blocks.residuals)
        self._level = blocks.spread(tops / levels.top)
        self._target = blocks.residuals / self._level
        coupling = _weaken(blocks, room=(1 - self._target / levels.top).clip(min=0), rng=rng)
        self.matrix = sparse.eye_array(len(self._target), format="csr") - coupling

    def qubo(self) -> Qubo:
        return least_squares_qubo(self.matrix, self._target, self._levels.weights)

    def judge(self, reads: np.ndarray) -> Verdict:
        """Each block takes its best read, and keeps it only if it is good as it stands."""
        blocks, target = self.blocks, self._target
        candidates = (self._levels.weights @ reads.reshape(len(reads), -1, len(target))).T
        energies = blocks.total(np.square(self.matrix @ candidates - target[:, None]))
        answer = candidates[np.arange(len(target)), blocks.spread(energies.argmin(axis=1))]
        accepted = energies.min(axis=1) <= MOST_ENERGY * blocks.total(np.square(target))

        trimmed, coupling = answer.copy(), blocks.coupling
        rows = coupling.indptr.astype(np.int64), coupling.indices.astype(np.int64), coupling.data
        floor = answer - self._levels.most_trim
        _trim(rows, target, blocks.sizes.astype(np.int64), floor, trimmed, accepted)
        scale = self._level * blocks.spread(accepted)
        return Verdict(accepted, scale * answer, scale * trimmed)


def _weaken(blocks: Blocks, room: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """The coupling that the QUBO gets. A weaker one is always safe: it only asks for less."""
    coupling = blocks.coupling.copy()
    rows = np.repeat(np.arange(len(room)), np.diff(coupling.indptr))
    # With no row's sum above its room, the solution cannot pass the top level.
    coupling.data *= np.minimum(1, room / coupling.sum(axis=1).clip(min=1e-300))[rows]
    # Around a cycle, rounding errors add up without end, unless the solution leaves some slack.
    _, parts = csgraph.connected_components(coupling, connection="strong")
    slack = blocks.spread(rng.uniform(0, 0.4, len(blocks.sizes)))
    coupling.data *= 1 - slack[rows] * (parts[rows] == parts[coupling.indices])
    coupling.data[coupling.data < _FAINT] = 0
    return coupling


@kernel
def _trim(coupling: Any, target: Any, sizes: Any, floor: Any, levels: Any, accepted: Any) -> None:
    """Lower `levels` until no residual would be negative. Below `floor`, the block is discarded."""
    row_starts, columns, weights = coupling
    stop = 0
    for block, size in enumerate(sizes):
        start, stop = stop, stop + size
        settled = False
        while accepted[block] and not settled:
            settled = True
            for state in range(start, stop):
                allowed = target[state]
                for entry in range(row_starts[state], row_starts[state + 1]):
                    allowed += weights[entry] * levels[columns[entry]]
                if levels[state] > allowed:
                    levels[state], settled = max(0.0, allowed - _OVERCUT), False
                    accepted[block] &= levels[state] >= floor[state]
