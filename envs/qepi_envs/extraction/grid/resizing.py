"""Other grids for the same task: finer, coarser, or drawn in around where episodes go."""

import math
from dataclasses import replace

import numpy as np

from qepi_envs.mdp.grid import Grid

_LEAST_SIDE = 3
_MARGIN = 0.15  # of the visited range, on each side


def continuous_axes(grid: Grid, visited: np.ndarray) -> np.ndarray:
    """All but those with a vertex for each integer, where `visited` states are all integers."""
    is_listed = (grid.span + 1 == grid.shape) & (visited == np.rint(visited)).all(axis=0)
    return ~is_listed


def scaled(grid: Grid, factors: np.ndarray) -> Grid:
    """With so many times the vertices on each axis. An odd side stays odd, and keeps its centre."""
    sides = np.array(grid.shape)
    pairs = np.rint(sides * (factors - 1) / 2).astype(int)
    least = _LEAST_SIDE + (sides % 2 == 0)
    return replace(grid, shape=tuple(np.maximum(sides + 2 * pairs, least.clip(max=sides)).tolist()))


def resized(grid: Grid, factor: float, axes: np.ndarray) -> Grid:
    """With about `factor` times the states, by changing the `axes` that are marked."""
    wanted = grid.size * factor
    left = np.flatnonzero(axes)
    # Short sides round the most, so they go first, and the later ones make up for it.
    for done, axis in enumerate(sorted(left, key=grid.shape.__getitem__)):
        factors = np.ones(grid.ndim)
        factors[axis] = (wanted / grid.size) ** (1 / (len(left) - done))
        grid = scaled(grid, factors)
    return grid


def fitted(grid: Grid, visited: np.ndarray, axes: np.ndarray) -> Grid:
    """With the bounds of the marked `axes` moved to just around the `visited` states."""
    low = list(grid.low)
    high = list(grid.high)
    for axis in set(np.flatnonzero(axes).tolist()) - set(grid.periodic):
        least = visited[:, axis].min()
        most = visited[:, axis].max()
        if low[axis] == -high[axis] and least < 0 < most:  # so that 0 stays a vertex
            most = max(most, -least)
            least = -most
        margin = max(_MARGIN * (most - least), grid.span[axis] / (grid.shape[axis] - 1) / 2)
        unit = 10.0 ** (math.floor(math.log10(most - least + margin)) - 1)  # a user will type them
        # It stops at an old bound that episodes keep within, since steps may fail beyond it.
        start = round(math.floor((least - margin) / unit) * unit, 12)
        end = round(math.ceil((most + margin) / unit) * unit, 12)
        low[axis] = max(start, low[axis]) if least >= low[axis] - unit / 100 else start
        high[axis] = min(end, high[axis]) if most <= high[axis] + unit / 100 else end
    return replace(grid, low=tuple(low), high=tuple(high))


def written_bounds(grid: Grid) -> tuple[list[float], list[float]]:
    """`bounds=`, without the noise that float32 leaves in 0.07. A period must stay exact."""

    def written(ends: tuple[float, ...]) -> list[float]:
        shortest = (float(str(np.float32(end))) if np.float32(end) == end else end for end in ends)
        return [ends[axis] if axis in grid.periodic else end for axis, end in enumerate(shortest)]

    return written(grid.low), written(grid.high)
