"""The least |A k - b|^2 over integers k from 0 to `top`, by branch and bound.

This is the sphere decoder of Schnorr and Euchner. It searches over unknowns and not over bits, so
it proves optima far beyond the reach of trying every sample. No agent learns from it.
"""

from typing import Any

import numpy as np

from qepi_envs.compiling import kernel

MOST_UNKNOWNS = 256  # the search needs a dense factor
_MOST_NODES = 1_000_000


def search(
    matrix: np.ndarray, rhs: np.ndarray, top: int, known: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The best k found, which is no worse than `known`, and whether none is better."""
    order = _weakest_first(matrix)
    q, r = np.linalg.qr(matrix[:, order])
    target = rhs @ q
    best = known[order].astype(float)
    bound = float(np.square(r @ best - target).sum())
    is_proven = _branch(np.ascontiguousarray(r), target, float(top), bound, _MOST_NODES, best)
    return best[np.argsort(order)].astype(int), is_proven


def _weakest_first(matrix: np.ndarray) -> np.ndarray:
    """The search begins at the last column, and prunes early if that is the best determined."""
    rest = matrix.copy()
    left = list(range(matrix.shape[1]))
    order = []
    while left:
        norms = np.square(rest[:, left]).sum(axis=0)
        order.append(left.pop(norms.argmin()))
        column = rest[:, order[-1]]
        rest -= np.outer(column, column @ rest / (norms.min() or 1))
    return np.array(order)


@kernel
def _branch(r: Any, target: Any, top: float, bound: float, nodes: int, best: Any) -> bool:
    """Depth first, from the last row of the triangle `r`. Each row tries its nearest levels first.

    Whatever costs less than `bound` goes into `best`. Returns whether the tree was exhausted.
    """
    n = len(target)
    levels = np.zeros(n)
    aim = np.zeros(n)  # what a row's own unknown should supply, given the later ones
    below = np.zeros(n)  # a row's next levels to try are these two
    above = np.zeros(n)
    cost = np.zeros(n + 1)  # of a row and all the later ones
    row = n - 1
    is_new = True
    for _ in range(nodes):
        pivot = r[row, row]
        if is_new:
            aim[row] = target[row]
            for later in range(row + 1, n):
                aim[row] -= r[row, later] * levels[later]
            below[row] = min(top, max(-1.0, np.floor(aim[row] / pivot))) if pivot else 0.0
            above[row] = below[row] + 1
        down = (aim[row] - pivot * below[row]) ** 2 if below[row] >= 0 else np.inf
        up = (aim[row] - pivot * above[row]) ** 2 if above[row] <= top else np.inf
        cost[row] = cost[row + 1] + min(down, up)
        is_new = False
        if cost[row] >= bound:
            row += 1
            if row == n:
                return True
            continue
        if down <= up:
            levels[row] = below[row]
            below[row] -= 1
        else:
            levels[row] = above[row]
            above[row] += 1
        if row == 0:
            best[:] = levels
            bound = cost[0]
        else:
            row -= 1
            is_new = True
    return False
