"""Compiled interpolation at single points, for the policy's choice at every step of a rollout."""

import math
from functools import partial
from typing import Any

import numpy as np

from qepi_envs.compiling import kernel

NOT_FINITE = -1  # in place of an action
_checking_kernel = partial(kernel, fastmath=False)  # fast maths assumes that there is no NaN


@partial(_checking_kernel, inline="always")
def locate_point(axes: Any, point: Any, vertices: Any, weights: Any) -> bool:
    """Turn zeros and ones into the vertices around a point and their weights, if it is finite.

    `axes` is `Grid.axes`.
    """
    n_corners = 1
    for axis in range(len(axes)):
        low, scale, cells, stride, wraps = axes[axis]
        if not math.isfinite(point[axis]):
            return False
        position = ((point[axis] - low) % (cells / scale) if wraps else point[axis] - low) * scale
        position = min(max(position, 0.0), cells)
        cell = min(math.floor(position), cells - 1)
        for corner in range(n_corners):  # every corner so far splits in two along this axis
            vertices[corner] += int(cell * stride)
            vertices[corner + n_corners] = vertices[corner] + int(stride)
            weights[corner + n_corners] = weights[corner] * (position - cell)
            weights[corner] *= 1 - (position - cell)
        n_corners *= 2
    return True


@_checking_kernel
def best_action(q: Any, axes: Any, idle: int, point: Any) -> int:
    """`q` is states x actions. Action `idle` wins exact ties, and then the lowest number."""
    vertices = np.zeros(1 << len(axes), np.int64)
    weights = np.ones(1 << len(axes))
    if not locate_point(axes, point, vertices, weights):
        return NOT_FINITE
    choice = idle
    best = -np.inf
    for action in range(q.shape[1]):
        score = 0.0
        for corner in range(len(vertices)):
            score += weights[corner] * q[vertices[corner], action]
        if score > best or (score == best and action == idle):
            choice = action
            best = score
    return choice


@_checking_kernel
def best_actions(q: Any, axes: Any, idle: int, points: Any, out: Any) -> None:
    for row in range(len(points)):
        out[row] = best_action(q, axes, idle, points[row])
