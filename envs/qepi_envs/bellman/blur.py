"""A separable Gaussian blur, in place."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from qepi_envs.compiling import copy_run, in_parts, kernel

_PAIRS = 4  # pairs of mirrored taps added per pass
_PANEL = 32  # columns blurred together, so that the rows under the taps stay in the L1 cache
_RUN = 1024  # outputs finished before moving on, for the same reason


def gaussian_taps(sigma: float, truncate: float) -> np.ndarray:
    """The centre weight and one side of the kernel that `scipy.ndimage.gaussian_filter` uses."""
    radius = int(truncate * sigma + 0.5)
    if radius == 0:
        return np.ones(1)
    taps = np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
    return taps / (2 * taps.sum() - taps[0])


def blur(tables: np.ndarray, taps: Sequence[np.ndarray], periodic: Sequence[int]) -> None:
    """Blur each of `tables`, a C-contiguous stack of arrays in a grid's shape.

    Edges repeat the last cell. A periodic axis wraps, and its two ends are one point.
    """
    for axis, side in enumerate(taps):
        if len(side) == 1:
            continue
        padding = np.zeros(-(len(side) - 1) % _PAIRS)  # up to a multiple of _PAIRS
        side = np.append(side, padding).astype(tables.dtype)
        length = tables.shape[axis + 1]
        inner = math.prod(tables.shape[axis + 2 :])
        # For each cell of the axis, extended by the radius at both ends, the cell that it copies.
        sources = np.arange(1 - len(side), length + len(side) - 1)
        sources = sources % (length - 1) if axis in periodic else sources.clip(0, length - 1)
        panels = tables.size // (length * inner) * math.ceil(inner / _PANEL)
        job = partial(_blur_panels, tables.reshape(-1), length, inner, sources, side)
        in_parts(job, panels, tables.size * (4 + len(side) // 4))


@kernel
def _blur_panels(
    data: Any, length: int, inner: int, sources: Any, taps: Any, start: int, stop: int
) -> None:
    """Blur along the middle axis of `data`, seen as (outer, length, inner)."""
    across = (inner + _PANEL - 1) // _PANEL
    padded = np.empty(len(sources) * min(inner, _PANEL), data.dtype)
    blurred = np.empty(length * min(inner, _PANEL), data.dtype)
    radius = len(taps) - 1
    for panel in range(start, stop):
        column = panel % across * _PANEL
        first = panel // across * length * inner + column
        width = min(_PANEL, inner - column)
        if width == inner:  # the panel is one stretch of memory, so only its margins go row by row
            copy_run(data, first, padded, radius * width, length * width)
            for row in range(radius):
                for margin in (row, radius + length + row):
                    copy_run(data, first + sources[margin] * inner, padded, margin * width, width)
            _convolve(padded, width, taps, data[first : first + length * width])
        else:
            for row in range(len(sources)):
                copy_run(data, first + sources[row] * inner, padded, row * width, width)
            _convolve(padded, width, taps, blurred[: length * width])
            for row in range(length):
                copy_run(blurred, row * width, data, first + row * inner, width)


@kernel
def _convolve(padded: Any, width: int, taps: Any, out: Any) -> None:
    """A panel is flat, so a tap is a shift by whole rows, and every inner loop vectorises."""
    centre = (len(taps) - 1) * width
    for start in range(0, len(out), _RUN):
        run = out[start : start + _RUN]
        here = centre + start
        middle = padded[here:]
        weight = taps[0]
        for i in range(len(run)):
            run[i] = weight * middle[i]
        for tap in range(1, len(taps), _PAIRS):
            a, b, c, d = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3]
            left, right = here - tap * width, here + tap * width
            a0, a1 = padded[left:], padded[right:]
            b0, b1 = padded[left - width :], padded[right + width :]
            c0, c1 = padded[left - 2 * width :], padded[right + 2 * width :]
            d0, d1 = padded[left - 3 * width :], padded[right + 3 * width :]
            for i in range(len(run)):
                total = run[i] + a * (a0[i] + a1[i]) + b * (b0[i] + b1[i])
                run[i] = total + c * (c0[i] + c1[i]) + d * (d0[i] + d1[i])
