"""SoftVI's criterion: V = max_a [N(0, sigma^2) * Q(., a)], a blur over the grid."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from qepi_agents.planning.discounted import DiscountedPlan
from qepi_envs.bellman.backup import magnitude
from qepi_envs.bellman.blur import gaussian_taps
from qepi_envs.bellman.mixing import Mixer
from qepi_envs.bellman.soft import SoftBackup, maximise
from qepi_envs.errors import is_number
from qepi_envs.finite import FiniteMDP
from qepi_envs.mdp.grid_store import GridStore
from qepi_envs.options import Options
from qepi_envs.task import Task, find_task

_COSTLY_BLUR = 2**22  # states x taps
_EXACT_EVERY = 64
_MIX_EVERY = 8
_COARSE_SIGMA = 2.5  # in cells of the grid that gives the start
_COARSE_SWEEPS = 2000


class SoftPlan(DiscountedPlan):
    def __init__(
        self,
        task: Task,
        gamma: float,
        tol: float | None,
        sigma: float | Sequence[float] | None,
        truncate: float,
    ) -> None:
        super().__init__(task, gamma, tol)
        if task.discretizer.grid is None:
            raise ValueError("SoftVI blurs over a grid, and this MDP has none. Use VI, PI or QEPI.")
        self._grid = task.discretizer.grid
        ndim = self._grid.ndim
        if sigma is None:
            builtin = task.origin.find_builtin()
            sigma = builtin.sigma if builtin else 1.0
        sigmas: Any = [sigma] * ndim if np.ndim(sigma) == 0 else sigma
        if len(sigmas) != ndim or not all(_is_between(0, each, 1e4) for each in sigmas):
            raise ValueError(
                "sigma is in grid cells: one number from 0 to 10,000, or one for each of the "
                f"{ndim} axes. Got {sigma!r}."
            )
        if not _is_between(0, truncate, 100) or truncate == 0:
            raise ValueError(f"truncate must be above 0 and at most 100, got {truncate!r}.")
        self._sigmas = list(map(float, sigmas))
        self._truncate = float(truncate)
        self.blur = max(self._sigmas)

    def start(self) -> None:
        """A wide blur leaves no fine detail, so a far coarser grid gives a close start."""
        cells = np.subtract(self._grid.shape, 1)
        sigmas = np.array(self._sigmas)
        fewer = np.ceil(cells / np.maximum(1, sigmas / _COARSE_SIGMA)).astype(int)
        worthwhile = self._is_costly() and 4 * np.prod(fewer + 1) <= self._grid.size
        if not (worthwhile and isinstance(self.store, GridStore)):
            super().start()
            return
        # Interpolation on wider cells blurs too, with a variance of a sixth of a cell squared.
        variances = (sigmas * fewer / cells) ** 2 - (1 - (fewer / cells) ** 2) / 6
        task = find_task(FiniteMDP(self.store.thinned(tuple((fewer + 1).tolist()))), Options())
        widths = np.sqrt(variances.clip(min=0)).tolist()
        coarse = SoftPlan(task, self.gamma, 100 * self.tol, widths, self._truncate)
        coarse.start()
        for _ in itertools.islice(coarse.sweeps(), _COARSE_SWEEPS):
            pass
        zoom = (cells + 1) / (fewer + 1)
        values = coarse.values.reshape(fewer + 1)
        self.set_values(ndimage.zoom(values, zoom, order=1, mode="nearest").ravel())

    def _is_costly(self) -> bool:
        return self._grid.size * (1 + self._truncate * sum(self._sigmas)) >= _COSTLY_BLUR

    def sweeps(self, done: int = 0) -> Iterator[tuple[int, float]]:
        backup = self._backup()
        values = self.values
        q = np.empty((self.store.n_actions, len(values)))
        change = np.empty(len(values), np.float32)
        # float32 blurs twice as fast. It is too coarse for values, but not for their changes. An
        # exact sweep now and then clears the rounding, and only an exact sweep can be the last.
        q_change = np.empty(q.shape, np.float32) if self._is_costly() else None
        closed = not self.store.can_end
        threshold = self.tolerance.most
        mixing = None if closed or q_change is not None else Mixer(len(values), closed)
        if mixing:
            mixing.begin(values)
        largest = math.inf
        for sweep in itertools.count():
            exact = q_change is None or sweep % _EXACT_EVERY == 0 or largest <= threshold
            if exact or q_change is None:
                largest = maximise(backup.blurred(values, q), None, values, change)
            else:
                largest = maximise(q, backup.blurred_change(change, q_change), values, change)
            is_last = exact and largest <= threshold and self._is_within(change)
            if closed and not is_last and np.ptp(change) <= max(threshold, largest / 100) < largest:
                # MacQueen: the blur keeps a constant, and sweeps would remove it only slowly.
                middle = float(change.min() + change.max()) / 2
                values += middle * self.discount / (1 - self.discount)
                largest = 0.0  # so that the next sweep is exact
            elif mixing and largest > threshold and sweep % _MIX_EVERY == _MIX_EVERY - 1:
                mixing.advance(values, largest)
            yield len(values), largest or magnitude(change)
            if is_last:
                return

    def _is_within(self, gaps: np.ndarray) -> bool:
        """In parts, since a fine grid has no memory to spare."""
        tolerance = self.tolerance
        parts = 1 + len(gaps) // 2**20
        pairs = zip(np.array_split(gaps, parts), np.array_split(self.values, parts), strict=True)
        return all((np.abs(gap) <= tolerance.at(values) + 1e-20).all() for gap, values in pairs)

    def _backup(self) -> SoftBackup:
        taps = [gaussian_taps(sigma, self._truncate) for sigma in self._sigmas]
        arrays = self.store.arrays
        rewards = arrays.rewards
        if rewards.min() == -np.inf:
            # That cannot be blurred. A masked action has the first legal one's transitions, so
            # with its reward too, it offers nothing new.
            first_legal = (rewards > -np.inf).argmax(axis=1, keepdims=True)
            instead = np.take_along_axis(rewards, first_legal, axis=1)
            arrays = arrays._replace(rewards=np.where(rewards > -np.inf, rewards, instead))
        return SoftBackup(arrays, self.discount, self._grid.shape, taps, self._grid.periodic)

    def _blurred_q(self, values: np.ndarray) -> np.ndarray:
        return self._backup().blurred(values, np.empty((self.store.n_actions, len(values))))

    def _find_q(self, values: np.ndarray) -> np.ndarray:
        q = self._blurred_q(values).T
        q[self.store.rewards == -np.inf] = -np.inf
        return q

    def _find_residual(self) -> tuple[float, bool]:
        # Not from `q`, which after `move_to` still belongs to the earlier model.
        gaps = self._blurred_q(self.values).max(axis=0)
        gaps -= self.values
        return magnitude(gaps), self._is_within(gaps)

    def options(self) -> dict[str, object]:
        return super().options() | {"sigma": self._sigmas, "truncate": self._truncate}


def _is_between(low: float, value: Any, high: float) -> bool:
    return is_number(value) and low <= value <= high
