"""Groups the states into blocks that follow the policy, and assigns the blocks to calls."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qepi_envs.compiling import inline, kernel
from qepi_envs.mdp.store import Store

# A state is linked only to successors whose likely correction is at least this share of its own.
_LEAST_SHARE = 0.15


class Blocks(NamedTuple):
    """Independent systems d = residuals + coupling @ d, one after another.

    `states` and `residuals` have an entry per state, block by block, and `sizes` one per block.
    """

    states: np.ndarray
    sizes: np.ndarray
    residuals: np.ndarray
    coupling: sparse.csr_array  # not negative, and zero on the diagonal and between blocks

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def total(self, per_state: np.ndarray) -> np.ndarray:
        """The sum over each block."""
        return np.add.reduceat(per_state, self.starts)

    def peak(self, per_state: np.ndarray) -> np.ndarray:
        """The maximum over each block."""
        return np.maximum.reduceat(per_state, self.starts)

    def spread(self, per_block: np.ndarray) -> np.ndarray:
        """Each block's value, repeated for each of its states."""
        return np.repeat(per_block, self.sizes)

    def select(self, chosen: np.ndarray) -> "Blocks":
        """The blocks with these numbers, in this order."""
        sizes = self.sizes[chosen]
        shifts = np.repeat(self.starts[chosen] - (np.cumsum(sizes) - sizes), sizes)
        rows = np.arange(len(shifts)) + shifts
        part = self.coupling[rows]
        columns = part.indices - np.repeat(shifts, np.diff(part.indptr))
        coupling = sparse.csr_array((part.data, columns, part.indptr), (len(rows), len(rows)))
        return Blocks(self.states[rows], sizes, self.residuals[rows], coupling)


def form_blocks(
    mdp: Store,
    policy: np.ndarray,
    gamma: float,
    residuals: np.ndarray,
    limits: np.ndarray | float,
    most: int,
    rng: np.random.Generator,
) -> Blocks:
    """The blocks, of at most `most` states, in which some residual is above its limit.

    The largest residuals come first. Each row of (I - gamma P) d = r is divided by its diagonal.
    """
    count = mdp.n_states
    transitions = mdp.rows(np.arange(count), policy)
    diagonal = 1 - gamma * transitions.diagonal()
    rows = np.repeat(np.arange(count, dtype=np.int32), np.diff(transitions.indptr))
    off_diagonal = np.flatnonzero(rows != transitions.indices)
    rows = rows[off_diagonal]
    columns = transitions.indices[off_diagonal]
    weights = gamma * transitions.data[off_diagonal] / diagonal[rows]
    scaled = residuals.clip(min=0) / diagonal

    # A transition matters as much as the correction that it would pass back, which one step of
    # lookahead estimates. The random factors move the blocks' borders from round to round.
    likely = scaled + np.bincount(rows, weights * scaled[columns], count)
    strengths = weights * (likely + limits)[columns] * rng.uniform(0.5, 1, len(weights))
    useful = np.flatnonzero(likely[columns] >= _LEAST_SHARE * likely[rows])
    labels = _merge(rows[useful], columns[useful], strengths[useful], count, most)

    # Rank the blocks by their largest residual, and drop those that have converged.
    peaks = np.zeros(labels.max() + 1)
    np.maximum.at(peaks, labels, np.where(residuals > limits, residuals, 0.0))
    ranked = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
    members = sparse.csr_array((np.ones(count, bool), (labels, np.arange(count))))[ranked]
    states = members.indices

    # Keep the transitions within those blocks, numbered by their states' new places.
    place = np.full(count, -1, np.int32)
    place[states] = np.arange(len(states))
    inside = np.flatnonzero((labels[rows] == labels[columns]) & (place[rows] >= 0))
    entries = weights[inside], (place[rows[inside]], place[columns[inside]])
    coupling = sparse.csr_array(entries, (len(states), len(states)))
    return Blocks(states, np.diff(members.indptr), scaled[states], coupling)


def _merge(
    first: np.ndarray, second: np.ndarray, strengths: np.ndarray, count: int, most: int
) -> np.ndarray:
    """Label each state with its block. The strongest pairs merge first, up to 2, 4, 8... states."""
    labels = np.arange(count, dtype=np.int32)
    sizes = np.ones(count, np.int32)
    limit = 1
    while limit < most:
        limit = min(2 * limit, most)
        links = _sum_links(first, second, strengths, len(sizes))
        first = first[:links]
        second = second[:links]
        strengths = strengths[:links]
        merged = np.arange(len(sizes), dtype=np.int32)
        _join(first, second, np.argsort(-strengths), limit, sizes, merged)
        labels = merged[labels]
        sizes = sizes[sizes > 0]
        first = merged[first]
        second = merged[second]
    return labels


@kernel
def _sum_links(first: Any, second: Any, strengths: Any, count: int) -> int:
    """Sum the links of each pair of blocks into one, at the arrays' front. Returns how many."""
    lower = np.minimum(first, second)
    higher = np.maximum(first, second)
    given = strengths.copy()
    # For each block, a linked list of its links to higher blocks.
    head = np.full(count, -1, np.int64)
    following = np.empty(len(first), np.int64)
    for link in range(len(first) - 1, -1, -1):
        if lower[link] != higher[link]:
            following[link] = head[lower[link]]
            head[lower[link]] = link
    place = np.full(count, -1, np.int64)  # where the latest link to each block was written
    total = 0
    for block in range(count):
        link = head[block]
        start = total
        while link >= 0:
            other = higher[link]
            if place[other] < start:
                first[total] = block
                second[total] = other
                strengths[total] = 0.0
                place[other] = total
                total += 1
            strengths[place[other]] += given[link]
            link = following[link]
    return total


@inline
def _root(parents: Any, block: int) -> int:
    while parents[block] != block:
        block = parents[block]
    return block


@kernel
def _join(first: Any, second: Any, order: Any, limit: int, sizes: Any, merged: Any) -> None:
    """Join the linked blocks, in `order`, where they fit. `merged` gets their new numbers."""
    parents = merged.copy()
    for link in order:
        one = _root(parents, first[link])
        other = _root(parents, second[link])
        if one != other and sizes[one] + sizes[other] <= limit:
            parents[other] = one
            sizes[one] += sizes[other]
            sizes[other] = 0
    numbers = np.cumsum(sizes > 0) - 1
    for block in range(len(merged)):
        merged[block] = numbers[_root(parents, block)]


def assign_slots(sizes: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's call, and its slot there. `sizes` and a call's `slots` count states.

    >>> assign_slots(np.array([3, 3, 1, 4]), slots=np.array([4, 4]))
    (array([0, 0, 0, 1]), array([0, 1, 0, 0]))
    """
    places = np.empty(len(sizes), np.int64)
    _first_fit(sizes, slots, places)
    return np.divmod(places, len(slots))


@kernel
def _first_fit(sizes: Any, slots: Any, places: Any) -> None:
    used = np.zeros(len(sizes) * len(slots), np.int32)
    earliest = np.zeros(sizes.max() + 1, np.int64)  # no slot before it has room for that size
    for block, size in enumerate(sizes):
        place = earliest[size]
        while used[place] + size > slots[place % len(slots)]:
            place += 1
        used[place] += size
        places[block] = place
        earliest[size] = place
