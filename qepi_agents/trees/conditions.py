"""The conditions that a tree may use. Their numbers are round from the start."""

import itertools
from fractions import Fraction
from typing import Any

import numpy as np

from qepi_agents.trees.nodes import Condition, Terms, weighted_sum
from qepi_envs.compiling import kernel

_MOST_PAIRED = 10  # numbers in an observation. With more, a condition reads only one
_SLOPES = (1 / 6, 1 / 3, 1 / 1.7, 1, 1.7, 3, 6)  # in standard deviations
_INTEGER_SLOPES = tuple(map(Fraction, ("1/3", "1/2", "2/3", "1", "3/2", "2", "3")))
_MOST_ACTIONS = 16
_EVEN_STEPS = 96
_QUANTILES = 48
_FINEST = 2000  # steps in the range of a sum
# A longer condition must gain this much more, as a share, for each digit and for a second term.
_PER_DIGIT = 0.004
_PER_TERM = 0.02


class Conditions:
    """Thresholds on each number, and on sums of two, that suit a sample of observations."""

    def __init__(self, columns: np.ndarray) -> None:
        is_integer = (columns == np.rint(columns)).all(axis=1)
        self._sums = _sums(columns, is_integer)
        self._thresholds = []
        self._merits = np.zeros((len(self._sums), _EVEN_STEPS + _QUANTILES))
        for terms, merits in zip(self._sums, self._merits, strict=True):
            of_integers = all(is_integer[column] for column, _ in terms)
            thresholds, digits = _thresholds(weighted_sum(terms, columns), of_integers)
            self._thresholds.append(thresholds)
            merits[: len(digits)] = 1 - _PER_DIGIT * digits - _PER_TERM * (len(terms) - 1)

    def bins(self, columns: np.ndarray) -> np.ndarray:
        """For each observation and sum, the first threshold that the sum does not exceed."""
        pairs = zip(self._sums, self._thresholds, strict=True)
        found = [each.searchsorted(weighted_sum(terms, columns)) for terms, each in pairs]
        return np.array(found, np.uint8).T

    def best_split(self, bins: np.ndarray, losses: np.ndarray) -> tuple[float, Condition]:
        """The condition whose two sides most want different actions, and what it gains."""
        if losses.shape[1] > _MOST_ACTIONS:  # weigh only those that are most often the best
            wins = np.bincount(losses.argmin(axis=1), minlength=losses.shape[1])
            wins[losses.sum(axis=0).argmin()] = len(losses)
            losses = losses[:, np.argsort(-wins, kind="stable")[:_MOST_ACTIONS]]
        below = self._sums_below(bins, losses)
        total = below[0, -1]
        gains = _soft_minimum(total) - _soft_minimum(below) - _soft_minimum(total - below)
        return self._best(gains)

    def best_routing(self, bins: np.ndarray, savings: np.ndarray) -> tuple[float, Condition, bool]:
        """The condition one of whose sides has the largest sum of `savings`, and which side.

        Its gain is over the better of taking all rows and taking none.
        """
        below = self._sums_below(bins, savings[:, None])[..., 0]
        total = below[0, -1]
        sides = ((below, True), (total - below, False))
        offers = [(*self._best(sums - max(0, total)), holds) for sums, holds in sides]
        return max(offers, key=lambda offer: offer[0])

    def near(self, condition: Condition, rng: np.random.Generator) -> Condition:
        """One with a threshold close by, or with the next slope."""
        number = self._sums.index(condition.terms)
        shift = rng.choice([-1, 1])
        columns = [column for column, _ in condition.terms]
        other = np.clip(number + 2 * shift, 0, len(self._sums) - 1)  # the signs alternate
        if rng.random() < 1 / 3 and [column for column, _ in self._sums[other]] == columns:
            number, shift = other, 0
        thresholds = self._thresholds[number]
        place = np.abs(thresholds - condition.threshold).argmin() + shift * rng.geometric(0.3)
        return Condition(self._sums[number], float(thresholds.take(place, mode="clip")))

    def _sums_below(self, bins: np.ndarray, table: np.ndarray) -> np.ndarray:
        """For each condition, the sum of the table's rows for which it holds."""
        totals = np.zeros((*self._merits.shape, table.shape[1]))
        _add_to_bins(bins, np.ascontiguousarray(table), totals)
        return totals.cumsum(axis=1, out=totals)

    def _best(self, gains: np.ndarray) -> tuple[float, Condition]:
        scores = np.where(self._merits > 0, gains * self._merits, -np.inf)
        number, place = np.unravel_index(scores.argmax(), scores.shape)
        condition = Condition(self._sums[number], float(self._thresholds[number][place]))
        return float(gains[number, place]), condition


def _soft_minimum(losses: np.ndarray) -> np.ndarray:
    """Over the last axis. A hard minimum sees no gain in a split that only prepares the next."""
    inverses = 1 / np.maximum(losses, 1e-100)
    return 1 / np.sqrt(np.einsum("...a,...a->...", inverses, inverses))


def _sums(columns: np.ndarray, is_integer: np.ndarray) -> list[Terms]:
    sums: list[Terms] = [((column, 1.0),) for column in range(len(columns))]
    spreads = columns.std(axis=1)
    varying = np.flatnonzero(np.ptp(columns, axis=1) > 0).tolist()
    for first, second in itertools.combinations(varying if len(varying) <= _MOST_PAIRED else (), 2):
        if is_integer[first] and is_integer[second]:
            weights = [(float(each.denominator), float(each.numerator)) for each in _INTEGER_SLOPES]
        else:
            slopes = np.multiply(_SLOPES, spreads[first] / spreads[second])
            weights = [(1.0, each) for each in roundest(slopes / 1.15, slopes * 1.15)[0].tolist()]
        sums += [((first, a), (second, sign * b)) for a, b in weights for sign in (1, -1)]
    return sums


def _thresholds(sample: np.ndarray, of_integers: bool) -> tuple[np.ndarray, np.ndarray]:
    """They are close where the sample is dense, and reach beyond it. Also gives their digits."""
    span = np.ptp(sample) or max(4.0, abs(sample[0]))
    even = np.linspace(sample.min() - span / 4, sample.max() + span / 4, _EVEN_STEPS)
    marks = np.append(even, np.quantile(sample, np.linspace(0, 1, _QUANTILES)))
    step = 1.0 if of_integers else span / _FINEST
    marks = np.unique(np.floor(marks / step)) * step
    thresholds, units = roundest(marks[:-1], marks[1:])
    return thresholds, np.log10(span / units).clip(min=0) * (thresholds != 0)


def roundest(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number with the fewest digits in each interval [low, high), and its last digit's unit.

    >>> roundest(np.array([0.012, -0.3, 141]), np.array([0.026, 0.2, 149]))[0].tolist()
    [0.02, 0.0, 141.0]
    """
    exponents = np.floor(np.log10(high - low))
    while True:
        coarser = 10.0 ** (exponents + 1)
        fits = (np.ceil(low / coarser) * coarser < high) & (coarser <= np.maximum(-low, high))
        if not fits.any():
            break
        exponents += fits
    units = 10.0**exponents
    counts = np.where((low <= 0) & (high > 0), 0, np.ceil(low / units))
    pairs = zip(counts.tolist(), exponents.tolist(), strict=True)
    return np.array([float(f"{int(count)}e{int(power)}") for count, power in pairs]), units


@kernel
def _add_to_bins(bins: Any, table: Any, totals: Any) -> None:
    for row in range(len(bins)):
        for number in range(bins.shape[1]):
            for column in range(table.shape[1]):
                totals[number, bins[row, number], column] += table[row, column]
