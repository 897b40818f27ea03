"""Anderson acceleration: of the last few iterates, the blend whose changes cancel best."""

import numpy as np

_MEMORY = 4


class Mixer:
    """In a `closed` model it ignores the changes' mean, which MacQueen's bounds deal with."""

    def __init__(self, size: int, closed: bool) -> None:
        self._closed = closed
        # Ring buffers: where each run of sweeps ended, and how far it had moved the values.
        self._ends, self._changes = np.empty((2, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))  # the changes' inner products
        self._start = np.empty(size)
        self._count = 0
        self._best = np.inf

    def begin(self, values: np.ndarray) -> None:
        """Forget the earlier iterates, and start from `values`."""
        self._start[:] = values
        self._count = 0
        self._best = np.inf

    def advance(self, values: np.ndarray, residual: float, last: bool = False) -> None:
        """Replace `values`, the result of some sweeps, by the blend to sweep from next."""
        if self._count > 1 and residual > self._best:  # the last blend did harm, so take it back
            values[:] = self._ends[(self._count - 1) % _MEMORY]
            self.begin(values)
        elif not last:
            self._best = residual
            self._blend(values)
            self._start[:] = values

    def _blend(self, values: np.ndarray) -> None:
        slot = self._count % _MEMORY
        self._count += 1
        kept = min(self._count, _MEMORY)
        change = np.subtract(values, self._start, out=self._changes[slot])
        if self._closed:
            change -= change.mean()
        self._ends[slot] = values
        # Not by BLAS, whose sums depend on the number of threads.
        products = np.einsum("ij,j->i", self._changes[:kept], change)
        self._products[slot, :kept] = products
        self._products[:kept, slot] = products
        if kept > 1 and 1e-250 < products[slot] < 1e250:
            gram = self._products[:kept, :kept] / products[slot]
            weights = np.linalg.solve(gram + 1e-10 * gram.trace() * np.eye(kept), np.ones(kept))
            np.einsum("i,ij->j", weights / weights.sum(), self._ends[:kept], out=values)
