"""The linear systems of a Markov chain that leaks, in memory proportional to its transitions.

A small or narrow system is eliminated, by the method of Grassmann, Taksar and Heyman. That never
subtracts, so it is accurate however seldom the chain passes between its parts. Any other system
would fill in. It goes to a Krylov method, with multigrid by aggregation as the preconditioner.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg
from threadpoolctl import threadpool_limits

from qepi_envs.compiling import kernel
from qepi_envs.errors import warn_of_model

Inverse = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 1e-14  # on the residual, as a share of the terms that cancel in it
_MOST_FILL = 2**23  # entries of a factor, beyond those of the system itself
_MOST_OPERATIONS = 2**28  # of an elimination
_MOST_RESTARTS = 40
_STRONG = 0.5  # a link's share of its state's strongest


def solve(
    flows: sparse.csr_array,
    leaks: np.ndarray,
    rhs: np.ndarray,
    *,
    transposed: bool = False,
    tolerance: float = _TOLERANCE,
) -> np.ndarray:
    """x = rhs + P x, or `transposed`, x = rhs + x P. Every state must lead to a leak.

    `flows` is P, and `leaks` is what each of its rows lacks of summing to 1. The diagonal of P is
    never read, since 1 - P[s, s] would lose the digits of a state that is seldom left.

    >>> solve(sparse.csr_array([[0.5, 0.5], [0, 0.75]]), np.array([0, 0.25]), np.ones(2))
    array([6., 4.])
    """
    if not rhs.any():
        return np.zeros(len(rhs))
    flows = _off_diagonal(flows)
    if exact := _elimination(flows, leaks, transposed):
        return exact(rhs)
    diagonal = leaks + flows.sum(axis=1)
    matrix = sparse.diags_array(diagonal, format="csr") - (flows.T if transposed else flows)
    cycle = linalg.LinearOperator(matrix.shape, _multigrid(flows, leaks, transposed), dtype=float)
    x = cycle @ rhs
    recycled: list[Any] = []
    with threadpool_limits(1):  # BLAS's sums depend on the number of threads
        for _ in range(_MOST_RESTARTS):
            size = np.linalg.norm(diagonal * x) + np.linalg.norm(rhs)
            error = np.linalg.norm(rhs - matrix @ x) / size
            if error <= tolerance:
                return x
            goal = tolerance * size / 2
            x, _ = linalg.gcrotmk(
                matrix, rhs, x, rtol=0, atol=goal, maxiter=1, M=cycle, m=10, k=5, CU=recycled
            )
    warn_of_model(
        f"The equations of a Markov chain of {len(rhs):,} states were solved only to a relative "
        f"residual of {error:.1g}, since it mixes very slowly. Its figures may be inexact."
    )
    return x


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return matrix - sparse.diags_array(matrix.diagonal(), format="csr")


def _elimination(flows: sparse.csr_array, leaks: np.ndarray, transposed: bool) -> Inverse | None:
    """The exact inverse, or None if it would take too much memory or time."""
    size = len(leaks)
    links = (flows + flows.T + sparse.eye_array(size)).tocsr()
    # A state that most others lead to, such as a repair, would widen every row unless it is last.
    is_hub = np.diff(links.indptr) > 10 * links.nnz / size + np.sqrt(size)
    others = np.flatnonzero(~is_hub)
    narrow = csgraph.reverse_cuthill_mckee(links[others][:, others], symmetric_mode=True)
    order = np.append(others[narrow], np.flatnonzero(is_hub))
    places = np.argsort(order)
    # Fill stays between the diagonal and each row's first link.
    firsts = np.minimum.reduceat(places[links.indices], links.indptr[:-1])[order]
    heights = np.cumsum(np.bincount(firsts, minlength=size) - 1.0)
    room = int(heights.sum())
    if room > links.nnz + _MOST_FILL or (heights**2).sum() > _MOST_OPERATIONS:
        return None

    lower, upper = (
        (np.empty(room), np.empty(room, np.int32), np.zeros(size + 1, np.int32)) for _ in range(2)
    )
    pivots = np.empty(size)
    _eliminate(_parts(flows[order][:, order]), leaks[order], firsts, lower, upper, pivots)
    first, second = (sparse.csr_array(each, shape=flows.shape) for each in (lower, upper))
    if transposed:
        first, second = second.T.tocsr(), first.T.tocsr()

    def inverse(rhs: np.ndarray) -> np.ndarray:
        x = np.zeros(size)
        _gauss_seidel(_parts(first), pivots, rhs[order], x, False)
        _gauss_seidel(_parts(second), pivots, pivots * x, x, True)
        return x[places]

    return inverse


def _multigrid(flows: sparse.csr_array, leaks: np.ndarray, transposed: bool) -> Inverse:
    """A rough inverse: sweeps, around a correction from the chain between groups of states."""
    size = len(leaks)
    groups = np.full(size, -1)
    count = _aggregate(_parts((flows + flows.T).tocsr()), groups)
    gather = sparse.csr_array((np.ones(size), (groups, np.arange(size))), shape=(count, size))
    between = _off_diagonal(gather @ flows @ gather.T), gather @ leaks, transposed
    coarse = _elimination(*between) or _multigrid(*between)
    diagonal = leaks + flows.sum(axis=1)
    flows = flows.T.tocsr() if transposed else flows

    def cycle(rhs: np.ndarray) -> np.ndarray:
        x = np.zeros(size)
        _gauss_seidel(_parts(flows), diagonal, rhs, x, False)
        x += coarse(gather @ (rhs + flows @ x - diagonal * x))[groups]
        _gauss_seidel(_parts(flows), diagonal, rhs, x, True)
        return x

    return cycle


def _parts(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In one type, so that each kernel is compiled once."""
    return matrix.data, np.asarray(matrix.indices, np.int32), np.asarray(matrix.indptr, np.int32)


@kernel
def _gauss_seidel(flows: Any, diagonal: Any, rhs: Any, x: Any, backward: bool) -> None:
    """One sweep, which solves a triangular system."""
    chances, targets, starts = flows
    for step in range(len(x)):
        row = len(x) - 1 - step if backward else step
        total = rhs[row]
        for entry in range(starts[row], starts[row + 1]):
            total += chances[entry] * x[targets[entry]]
        x[row] = total / diagonal[row]


@kernel
def _eliminate(flows: Any, leaks: Any, firsts: Any, lower: Any, upper: Any, pivots: Any) -> None:
    """Factor I - P as (D - lower) D^-1 (D - upper), a row at a time. D holds the pivots."""
    chances, targets, starts = flows
    below, earlier, below_starts = lower
    above, later, above_starts = upper
    row = np.zeros(len(leaks))
    listed_by = np.full(len(leaks), -1)
    n_below = n_above = 0
    for state in range(len(leaks)):
        for entry in range(starts[state], starts[state + 1]):
            target = targets[entry]
            row[target] = chances[entry]
            if target > state:
                listed_by[target] = state
                later[n_above] = target
                n_above += 1
        for other in range(firsts[state], state):
            if row[other] == 0:
                continue
            below[n_below] = row[other]
            earlier[n_below] = other
            n_below += 1
            share = row[other] / pivots[other]  # this flow now goes where the other's does
            row[other] = 0
            leaks[state] += share * leaks[other]
            for entry in range(above_starts[other], above_starts[other + 1]):
                target = later[entry]
                row[target] += share * above[entry]
                if target > state and listed_by[target] != state:
                    listed_by[target] = state
                    later[n_above] = target
                    n_above += 1
        row[state] = 0
        pivots[state] = leaks[state]
        for entry in range(above_starts[state], n_above):
            above[entry] = row[later[entry]]
            pivots[state] += above[entry]
            row[later[entry]] = 0
        below_starts[state + 1] = n_below
        above_starts[state + 1] = n_above


@kernel
def _aggregate(links: Any, groups: Any) -> int:
    """Group each state with its strongly linked neighbours. Returns the number of groups."""
    weights, targets, starts = links
    count = 0
    unlinked = -1  # the one group of all states that have no links
    for state in range(len(groups)):
        first, stop = starts[state], starts[state + 1]
        if first == stop:
            if unlinked < 0:
                unlinked = count
                count += 1
            groups[state] = unlinked
        elif groups[state] < 0:
            strongest = first + weights[first:stop].argmax()
            for entry in range(first, stop):
                if groups[targets[entry]] < 0 and weights[entry] >= _STRONG * weights[strongest]:
                    groups[state] = groups[targets[entry]] = count
            if groups[state] < 0:
                groups[state] = groups[targets[strongest]]
            else:
                count += 1
    return count
