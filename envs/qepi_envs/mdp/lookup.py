"""The greedy action at any point, from action values interpolated between vertices."""

import math
from functools import partial
from typing import Any

import numpy as np

from qepi_envs.compiling import kernel
from qepi_envs.mdp.grid import Grid

NOT_FINITE = -1  # in place of an action
_checking_kernel = partial(kernel, fastmath=False)  # fast maths assumes that there is no NaN


def describe_axes(grid: Grid) -> np.ndarray:
    """One row per axis. A single array keeps the cost of calling the kernel low."""
    cells = np.subtract(grid.shape, 1)
    wraps = np.isin(np.arange(grid.ndim), grid.periodic)
    return np.column_stack([grid.low, cells / grid.span, cells, grid.strides, wraps])


@_checking_kernel
def best_action(q: Any, axes: Any, idle: int, point: Any) -> int:
    """`q` is states x actions. Action `idle` wins exact ties, and then the lowest number."""
    n_corners = 1
    vertices, weights = np.zeros(1 << len(axes), np.int64), np.ones(1 << len(axes))
    for axis in range(len(axes)):
        low, scale, cells, stride, wraps = axes[axis]
        if not math.isfinite(point[axis]):
            return NOT_FINITE
        position = ((point[axis] - low) % (cells / scale) if wraps else point[axis] - low) * scale
        position = min(max(position, 0.0), cells)
        cell = min(math.floor(position), cells - 1)
        for corner in range(n_corners):  # every corner so far splits in two along this axis
            vertices[corner] += int(cell * stride)
            vertices[corner + n_corners] = vertices[corner] + int(stride)
            weights[corner + n_corners] = weights[corner] * (position - cell)
            weights[corner] *= 1 - (position - cell)
        n_corners *= 2

    choice, best = idle, -np.inf
    for action in range(q.shape[1]):
        score = 0.0
        for corner in range(n_corners):
            score += weights[corner] * q[vertices[corner], action]
        if score > best or (score == best and action == idle):
            choice, best = action, score
    return choice


@_checking_kernel
def best_actions(q: Any, axes: Any, idle: int, points: Any, out: Any) -> None:
    for row in range(len(points)):
        out[row] = best_action(q, axes, idle, points[row])
