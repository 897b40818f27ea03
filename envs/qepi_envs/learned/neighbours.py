"""Choosing and finding logged steps by where they lie."""

import numpy as np

ACTION_WEIGHT = 0.1  # a wholly different action is as far as this share of the states' range
_CELLS = 24  # along each axis, when the density of the log is measured


def nearest(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each point, the row of the nearest. With a few thousand, a k-d tree is no quicker."""
    left = np.ones((len(points), points.shape[1] + 1), np.float32)
    left[:, :-1] = points
    right = np.vstack([among.T, -0.5 * np.einsum("ij,ij->i", among, among)], dtype=np.float32)
    step = 1 + 2**17 // len(among)  # so that the products stay in the cache
    parts = [(left[at : at + step] @ right).argmax(axis=1) for at in range(0, len(left), step)]
    return np.concatenate(parts)


def spread_order(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows in a random order, in which those from rarely visited places tend to come first."""
    cells = np.floor(points * _CELLS) @ rng.random(points.shape[1])  # one number for each cell
    _, cell, counts = np.unique(cells.round(9), return_inverse=True, return_counts=True)
    return np.argsort(rng.exponential(counts[cell]))


def farthest_points(points: np.ndarray, chosen: int, count: int) -> np.ndarray:
    """The first `chosen` points, and then each time the farthest from all so far, up to `count`."""
    rows = list(range(min(chosen, len(points))))
    columns = np.ascontiguousarray(points.T)
    gaps = np.square(points - points[nearest(points, points[rows])]).sum(axis=1)
    while len(rows) < count and gaps.max() > 1e-12:
        rows.append(int(gaps.argmax()))
        np.minimum(gaps, np.square(columns - columns[:, rows[-1], None]).sum(axis=0), out=gaps)
    return points[rows]
