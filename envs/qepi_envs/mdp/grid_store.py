"""The MDP on a grid, stored as one cell and one fraction per axis for each transition."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse

from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.store import ENDED, GridArrays, Store


def model_bytes(grid: Grid, n_actions: int, samples: int) -> int:
    """16 bytes per state and action in two dimensions, where 2^ndim weights would take 52."""
    return grid.size * n_actions * (4 + samples * 4 * (1 + grid.ndim))


class GridStore(Store):
    """`corners` is states x actions x samples, and `fractions` adds an axis: see `Grid.locate`."""

    discretizer: GridDiscretizer

    def __init__(
        self,
        corners: np.ndarray,
        fractions: np.ndarray,
        rewards: np.ndarray,
        discretizer: GridDiscretizer,
    ) -> None:
        super().__init__(rewards, discretizer)
        self.grid = discretizer.grid
        self._corners = corners
        self._fractions = fractions

    @cached_property
    def can_end(self) -> bool:  # type: ignore[override]
        return bool(self._corners.max() == ENDED)

    @cached_property
    def arrays(self) -> GridArrays:
        samples = self._corners.shape[2]
        return GridArrays(
            rewards=self.rewards,
            targets=self._corners.ravel(),
            fractions=self._fractions.ravel(),
            strides=tuple(map(np.uint64, self.grid.strides)),
            samples=samples if samples > 1 else None,
        )

    def thinned(self, shape: tuple[int, ...]) -> "GridStore":
        """Roughly this model on a coarser grid, whose vertices borrow the nearest successors."""
        fine = self.grid
        coarse = dataclasses.replace(self.grid, shape=shape)
        nearest = (np.linspace(0, n - 1, m).round() for n, m in zip(fine.shape, shape, strict=True))
        states = np.ravel_multi_index(np.ix_(*(each.astype(int) for each in nearest)), fine.shape)
        corners = self._corners[states.ravel()]
        fractions = self._fractions[states.ravel()]
        ended = corners == ENDED
        cells = np.stack(np.unravel_index(np.where(ended, 0, corners), fine.shape), axis=-1)
        successors = fine.low + (cells + fractions) * (fine.span / np.subtract(fine.shape, 1))
        cell, across = coarse.locate(successors.reshape(-1, fine.ndim))
        corners[~ended] = cell[~ended.ravel()]
        fractions[...] = across.reshape(fractions.shape)
        discretizer = dataclasses.replace(self.discretizer, grid=coarse)
        return GridStore(corners, fractions, self.rewards[states.ravel()], discretizer)

    def draw(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        model = self.arrays
        places = states * self.n_actions + actions
        if model.samples:
            places = places * model.samples + rng.integers(model.samples, size=len(places))
        fractions = model.fractions.reshape(-1, len(model.strides)).take(places, axis=0)
        rounds_up = rng.random(fractions.shape, np.float32) < fractions
        offsets = rounds_up @ np.array(model.strides, float)
        corners = model.targets.take(places)
        return np.where(corners == ENDED, -1, corners + offsets.astype(int))

    def rows(self, states: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        corners = self._corners[states, actions]
        samples = corners.shape[1]
        vertices, chances = self.grid.vertex_weights(corners, self._fractions[states, actions])
        keep = (chances > 0) & (corners != ENDED)[..., None]
        row_starts = np.append(0, np.cumsum(keep.sum(axis=(1, 2))))
        rows = sparse.csr_array(
            (chances[keep] / samples, vertices[keep], row_starts),
            shape=(len(states), self.n_states),
        )
        rows.sum_duplicates()
        return rows
