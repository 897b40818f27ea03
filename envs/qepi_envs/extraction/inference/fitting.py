"""Exact relations between columns of numbers: equal, in proportion, or an angle and its circle."""

import math
from typing import NamedTuple

import numpy as np

_PRECISION = 1e-5  # observations are float32


class Circle(NamedTuple):
    period: float  # in the angle's own unit
    sine: np.ndarray  # weights of the two observed numbers, and a constant
    cosine: np.ndarray


def equal(shown: np.ndarray, held: np.ndarray) -> bool:
    return bool(np.abs(shown - held).max() <= _PRECISION * np.abs(shown).max())


def line(given: np.ndarray, wanted: np.ndarray) -> tuple[float, float] | None:
    """The scale and offset that turn one column into the other, if any do."""
    if len(given) < 3 or not (np.ptp(given) and np.ptp(wanted)):
        return None
    centred = given - given.mean()
    scale = centred @ wanted / (centred @ centred)
    offset = wanted.mean() - scale * given.mean()
    size = max(np.abs(wanted).max(), np.abs(scale * given).max())
    allowed = min(_PRECISION * size, 1e-3 * np.ptp(wanted))
    if np.abs(scale * given + offset - wanted).max() > allowed:
        return None
    round_scale = float(f"{scale:.5g}")
    round_offset = round(offset, 4 - math.floor(math.log10(size))) + 0.0  # the sum turns -0 into 0
    if np.abs(round_scale * given + round_offset - wanted).max() <= allowed / 10:
        return round_scale, round_offset
    return scale, offset


def sawtooth(shown: np.ndarray, held: np.ndarray, span: float) -> tuple[float, float] | None:
    """As `line`, where what is shown starts again after each `span`."""
    moves = np.diff(shown)
    small = (moves != 0) & (np.abs(moves) < span / 4)
    if not (np.isfinite(span) and len(np.unique(shown)) > 8 and small.any()):
        return None
    scale = np.median(np.diff(held)[small] / moves[small])
    if not scale:
        return None
    turns = (held / scale - shown) / span
    return line(shown + span * np.rint(turns - turns[0]), held)


def circle(pair: np.ndarray, angle: np.ndarray) -> Circle | None:
    """Whether two observed columns are the sine and cosine of `angle`, each scaled and shifted."""
    terms = np.column_stack([pair, np.ones(len(pair))])
    for period in _periods(pair, angle):
        turned = angle * (math.tau / period)
        wanted = np.column_stack([np.sin(turned), np.cos(turned)])
        weights, _, rank, _ = np.linalg.lstsq(terms, wanted, rcond=1e-6)
        # A counter that makes a whole turn in each step stands still, which any pair would fit.
        moved = np.ptp(wanted, axis=0).max()
        allowed = min(10 * _PRECISION * max(1, np.abs(turned).max() / 10), moved / 1000)
        if rank == 3 and np.abs(terms @ weights - wanted).max() < allowed:
            return Circle(period, *np.where(np.abs(weights) < _PRECISION / 10, 0, weights).T)
    return None


def _periods(pair: np.ndarray, angle: np.ndarray) -> list[float]:
    """Candidates: radians, degrees, and what the pair's rotation around its ellipse suggests."""
    moves = np.diff(angle)
    if len(np.unique(angle)) < 4:  # three points lie on any circle
        return []
    x, y = (pair - pair.mean(axis=0)).T / pair.std(axis=0)[:, None]
    conic = np.linalg.svd(np.column_stack([x**2, y**2, x, y, np.ones(len(x))]), False)[2][-1]
    if conic[0] * conic[1] <= 0:
        return [math.tau, 360]
    across, up = (
        np.sqrt(abs(conic[i])) * (z + conic[i + 2] / conic[i] / 2) for i, z in enumerate((x, y))
    )
    turns = np.angle(np.exp(1j * np.diff(np.arctan2(up, across))))
    small = (moves != 0) & (np.abs(moves) <= np.median(np.abs(moves[moves != 0])))
    period = math.tau / max(abs(np.median(turns[small] / moves[small])), 1e-12)
    return [math.tau, 360, float(f"{period:.3g}"), period]
