"""The MDP on a grid, stored as one cell and one fraction per axis for each transition."""

import dataclasses

import numpy as np
from scipy import sparse

from qepi_envs.grid import Grid
from qepi_envs.interface import Interface
from qepi_envs.mdp import FiniteMDP

ENDED = np.iinfo(np.uint32).max  # in place of a cell, where the transition ends the episode


def model_bytes(grid: Grid, n_actions: int, samples: int) -> int:
    """16 bytes per state and action in two dimensions, where 2^ndim weights would take 52."""
    return grid.size * n_actions * (4 + samples * 4 * (1 + grid.ndim))


class GridMDP(FiniteMDP):
    """`corners` is states x actions x samples, and `fractions` adds an axis: see `Grid.locate`."""

    grid: Grid

    def __init__(
        self, corners: np.ndarray, fractions: np.ndarray, rewards: np.ndarray, interface: Interface
    ) -> None:
        super().__init__(rewards, interface)
        self._corners = corners
        self._fractions = fractions

    def _thinned(self, shape: tuple[int, ...]) -> "GridMDP":
        """Roughly this model on a coarser grid, whose vertices borrow the nearest successors."""
        fine, coarse = self.grid, dataclasses.replace(self.grid, shape=shape)
        nearest = (np.linspace(0, n - 1, m).round() for n, m in zip(fine.shape, shape, strict=True))
        states = np.ravel_multi_index(np.ix_(*(each.astype(int) for each in nearest)), fine.shape)
        corners, fractions = self._corners[states.ravel()], self._fractions[states.ravel()]
        ended = corners == ENDED
        cells = np.stack(np.unravel_index(np.where(ended, 0, corners), fine.shape), axis=-1)
        successors = fine.low + (cells + fractions) * (fine.span / np.subtract(fine.shape, 1))
        cell, across = coarse.locate(successors.reshape(-1, fine.ndim))
        corners[~ended] = cell[~ended.ravel()]
        fractions[...] = across.reshape(fractions.shape)
        interface = dataclasses.replace(self._interface, grid=coarse)
        return GridMDP(corners, fractions, self.rewards[states.ravel()], interface)

    def _rows(self, states: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        corners = self._corners[states, actions]
        samples = corners.shape[1]
        vertices, chances = self.grid.hop(corners, self._fractions[states, actions])
        keep = (chances > 0) & (corners != ENDED)[..., None]
        row_starts = np.append(0, np.cumsum(keep.sum(axis=(1, 2))))
        rows = sparse.csr_array(
            (chances[keep] / samples, vertices[keep], row_starts),
            shape=(len(states), self.n_states),
        )
        rows.sum_duplicates()
        return rows
