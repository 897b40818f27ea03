"""The MDP on a grid, stored as one cell and one fraction per axis for each transition."""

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
