"""Anderson acceleration: of the last few iterates, the blend whose changes cancel best."""

import numpy as np

_MEMORY = 4


class Mixer:
    """Where a `closed` model leaves the constant to MacQueen's bounds, it is ignored here."""

    def __init__(self, size: int, closed: bool) -> None:
        self._ends, self._changes = np.empty((2, _MEMORY, size))
        self._start, self._products = np.empty(size), np.zeros((_MEMORY, _MEMORY))
        self._closed, self._count, self._best = closed, 0, np.inf

    def begin(self, values: np.ndarray) -> None:
        self._start[:], self._count, self._best = values, 0, np.inf

    def advance(self, values: np.ndarray, residual: float, last: bool = False) -> None:
        """Sweeps have led to `values`, which are replaced by those to go on from."""
        if self._count > 1 and residual > self._best:  # the last blend did harm, so take it back
            values[:] = self._ends[(self._count - 1) % _MEMORY]
            self.begin(values)
        elif not last:
            self._best = residual
            self._blend(values)
            self._start[:] = values

    def _blend(self, values: np.ndarray) -> None:
        slot, self._count = self._count % _MEMORY, self._count + 1
        held = min(self._count, _MEMORY)
        change = np.subtract(values, self._start, out=self._changes[slot])
        if self._closed:
            change -= change.mean()
        self._ends[slot] = values
        # Not by BLAS, whose sums depend on the number of threads.
        products = np.einsum("ij,j->i", self._changes[:held], change)
        self._products[slot, :held] = self._products[:held, slot] = products
        if held > 1 and 1e-250 < products[slot] < 1e250:
            gram = self._products[:held, :held] / products[slot]
            weights = np.linalg.solve(gram + 1e-10 * gram.trace() * np.eye(held), np.ones(held))
            np.einsum("i,ij->j", weights / weights.sum(), self._ends[:held], out=values)
