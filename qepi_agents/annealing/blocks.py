"""Cuts the states into blocks, and builds the part of the linear system inside them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qepi_envs import FiniteMDP


def block_states(n_bits: int, max_variables: int) -> int:
    """16 states of 2 bits make a clique that a chip holds with chains of 4 or 5 qubits."""
    return max(1, min(16, max_variables // n_bits))


def tile_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """A tile of at most `most` states, as square as may be: 4x4 or 2x2x2x2 for 16."""
    tile = [1] * len(shape)
    while True:
        size = math.prod(tile)
        may_grow = [
            axis
            for axis, side in enumerate(tile)
            if side < shape[axis] and size // side * (side + 1) <= most
        ]
        if not may_grow:
            return tuple(tile)
        tile[min(may_grow, key=tile.__getitem__)] += 1


class System(NamedTuple):
    """A x = b within some blocks, with every row divided by its diagonal: A = I - coupling."""

    states: np.ndarray  # block by block
    starts: np.ndarray  # where each block begins in `states`
    diagonal: np.ndarray  # as it was before the division
    coupling: sparse.csr_array  # not negative

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.states))

    @property
    def matrix(self) -> sparse.csr_array:
        """A without the entries between blocks."""
        block_of = np.repeat(np.arange(len(self.starts)), self.sizes)
        inside = self.coupling.copy()
        inside.data *= np.repeat(block_of, np.diff(inside.indptr)) == block_of[inside.indices]
        return sparse.eye_array(len(self.states), format="csr") - inside


class Partition:
    """Tiles that cover the states. Shifted by half a tile, they straddle the usual borders."""

    def __init__(self, shape: tuple[int, ...], tile: tuple[int, ...], shifted: bool) -> None:
        self._block_of: np.ndarray = np.zeros((), np.int32)
        for length, side in zip(shape, tile, strict=True):
            shift = side // 2 if shifted and side < length else 0
            along = (np.arange(length, dtype=np.int32) + shift) // side
            self._block_of = np.add.outer(self._block_of * (along[-1] + 1), along)
        self._block_of = self._block_of.ravel()
        self._order = np.argsort(self._block_of, kind="stable")
        self._sizes = np.bincount(self._block_of)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._rank = np.empty(len(self._order), np.int32)  # each state's place in its block
        self._rank[self._order] = np.arange(len(self._order)) - np.repeat(self._starts, self._sizes)

    def __len__(self) -> int:
        return len(self._sizes)

    def peaks(self, per_state: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(per_state[self._order], self._starts)

    def system(
        self, blocks: np.ndarray, mdp: FiniteMDP, policy: np.ndarray, gamma: float
    ) -> System:
        sizes = self._sizes[blocks]
        starts = np.cumsum(sizes) - sizes
        count = int(sizes.sum())
        states = self._order[np.arange(count) + np.repeat(self._starts[blocks] - starts, sizes)]
        hops = mdp._rows(states, policy[states])
        start_of = np.full(len(self), -len(self._order), np.int32)  # negative: not among `blocks`
        start_of[blocks] = starts
        rows = np.repeat(np.arange(count, dtype=np.int32), np.diff(hops.indptr))
        columns = start_of[self._block_of[hops.indices]] + self._rank[hops.indices]
        weights = gamma * hops.data
        stays = rows == columns
        diagonal = 1 - np.bincount(rows[stays], weights[stays], count)
        keep = np.flatnonzero((columns >= 0) & ~stays)
        rows, columns = rows[keep], columns[keep]
        row_starts = np.append(0, np.bincount(rows, minlength=count).cumsum())
        coupling = (weights[keep] / diagonal[rows], columns, row_starts)
        return System(states, starts, diagonal, sparse.csr_array(coupling, (count, count)))
