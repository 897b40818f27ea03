"""Matches the numbers that an environment shows to the attributes that hold its state."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qepi_envs.extraction.grid import fitting
from qepi_envs.extraction.grid.survey import Survey
from qepi_envs.simulation.attributes import SIMULATED, Path
from qepi_envs.simulation.state import Place, Setter

Spot = tuple[Path, int]  # an attribute, and the index of one of its numbers
Shows = Callable[[Spot, int], bool]  # whether setting that spot alone changes that observed number


@dataclass
class Match:
    """An axis of the state: the number at `source`. `rows` read it from the observed `numbers`."""

    source: Spot
    numbers: list[int]
    rows: list[Any]  # as in `readout.Axis`, but with weights for `numbers` alone
    whole: bool
    period: tuple[float, float] | None = None
    twins: dict[Spot, tuple[float, float]] = field(default_factory=dict)  # its scale and offset

    @property
    def is_verbatim(self) -> bool:
        return self.rows == [(1, 0)]


class Matching(NamedTuple):
    matches: list[Match]
    still: list[int]  # observed numbers that never moved, and have no match
    unexplained: list[int]  # those that moved, and have none

    def setter(self, survey: Survey) -> Setter:
        held: dict[Path, dict[int, tuple[int, float, float]]] = {}
        for axis, match in enumerate(self.matches):
            for (path, index), line in {match.source: (1.0, 0.0), **match.twins}.items():
                held.setdefault(path, {})[index] = axis, *line
        places = []
        for path, by_index in held.items():
            axes, scales, offsets = zip(*(by_index[i] for i in sorted(by_index)), strict=True)
            lines = np.array(scales), np.array(offsets)
            like = survey.examples[path], survey.held[path].shape[1]
            places.append(Place(path, sorted(by_index), list(axes), *like, *lines))
        return Setter(
            tuple(places),
            tuple(match.source for match in self.matches),
            np.array([match.whole for match in self.matches]),
            tuple((n, *each.period) for n, each in enumerate(self.matches) if each.period),
        )


def match_state(
    survey: Survey, limits: tuple[np.ndarray, np.ndarray] | None, shows: Shows, keep_all: bool
) -> Matching:
    """With no `limits`, only equal numbers match. Unless `keep_all`, constants are no axes."""
    matcher, moving = _Matcher(survey), np.ptp(survey.seen, axis=0) > 0
    left = [number for number in np.flatnonzero(moving).tolist() if not matcher.equal(number)]
    if limits is not None:
        left = [number for number in left if not matcher.scaled(number, limits)]
        for pair in itertools.combinations(tuple(left), 2):
            if set(pair) <= set(left) and matcher.angle(list(pair)):
                left = [number for number in left if number not in pair]
        left = [number for number in left if not matcher.wrapped(number, limits)]
        matcher.add_scaled_twins()
    spans = np.full(len(moving), np.inf) if limits is None else limits[1] - limits[0]
    still = [
        number
        for number in np.flatnonzero(~moving).tolist()
        if not matcher.constant(number, shows, flags_only=not keep_all, span=spans[number])
    ]
    matches = sorted(matcher.matches, key=lambda match: match.numbers)
    return Matching(matches, still, left)


class _Matcher:
    def __init__(self, survey: Survey) -> None:
        self._seen, self._examples, self.matches = survey.seen, survey.examples, list[Match]()
        self._at_starts = survey.at_starts
        paths = sorted(survey.held, key=lambda path: path[-1] not in SIMULATED)
        self._columns = {
            (path, index): column
            for path in paths
            for index, column in enumerate(survey.held[path].T)
        }
        self._free = dict(self._columns)

    def equal(self, number: int) -> bool:
        shown = self._seen[:, number]
        spots = _one_each(s for s, held in self._free.items() if fitting.equal(shown, held))
        if spots:
            self._add(spots[0], [number], [(1, 0)], twins=dict.fromkeys(spots[1:], (1.0, 0.0)))
        return bool(spots)

    def scaled(self, number: int, limits: tuple[np.ndarray, np.ndarray]) -> bool:
        shown = self._seen[:, number]
        unclipped = (shown > limits[0][number]) & (shown < limits[1][number])
        for rows, (spot, held) in itertools.product((slice(None), unclipped), self._moving()):
            enough = isinstance(rows, slice) or len(np.unique(shown[rows])) > 4
            if enough and (line := fitting.line(shown[rows], held[rows])):
                self._add(spot, [number], [line])
                return True
        return False

    def wrapped(self, number: int, limits: tuple[np.ndarray, np.ndarray]) -> bool:
        ends = np.array([limits[0][number], limits[1][number]])
        for spot, held in self._moving():
            if line := fitting.sawtooth(self._seen[:, number], held, ends[1] - ends[0]):
                turn = abs(line[0]) * (ends[1] - ends[0])
                offset = math.remainder(line[1], turn)
                low, high = np.sort(line[0] * ends + offset).tolist()
                self._add(spot, [number], [(line[0], offset)], period=(low, high))
                return True
        return False

    def angle(self, pair: list[int]) -> bool:
        for spot, held in self._moving():
            if circle := fitting.circle(self._seen[:, pair], held):
                period, starts = circle.period, self._at_starts.get(spot[0], np.zeros((0, 64)))
                start = _start_of_turn(np.append(held, starts[:, spot[1]]), period)
                rows = [circle.sine.tolist(), circle.cosine.tolist()]
                self._add(spot, pair, rows, period=(start, start + period))
                self.matches[-1].whole &= float(period).is_integer()
                return True
        return False

    def add_scaled_twins(self) -> None:
        """The state may be kept twice, and steps may read either."""
        for match in self.matches:
            source, taken = (
                self._columns[match.source],
                {match.source[0], *(p for p, _ in match.twins)},
            )
            for spot, held in self._moving():
                if spot[0] not in taken and (line := fitting.line(source, held)):
                    match.twins[spot] = line
                    taken.add(spot[0])
                    del self._free[spot]

    def constant(self, number: int, shows: Shows, flags_only: bool, span: float) -> bool:
        """Any constant could match by chance, so it must lie beside the rest or be seen to matter.

        A small whole number may be a flag that random play never raised.
        """
        shown, used = self._seen[:, number], {match.source[0] for match in self.matches}
        spots = [spot for spot, held in self._free.items() if fitting.equal(shown, held)]
        if flags_only:
            spots = [s for s in spots if self._is_typed_whole(s) and 0 < span <= 8]
        spots = [spot for spot in spots if spot[0] in used] or spots
        if flags_only or len({path for path, _ in spots}) > 1:
            spots = [spot for spot in spots if shows(spot, number)]
        if spots:
            self._add(spots[0], [number], [(1, 0)])
            self.matches[-1].whole &= self._is_typed_whole(spots[0])
        return bool(spots)

    def _add(self, source: Spot, numbers: list[int], rows: list[Any], **more: Any) -> None:
        match = Match(source, numbers, rows, _is_whole(self._columns[source]), **more)
        self.matches.append(match)
        for spot in (source, *match.twins):
            del self._free[spot]

    def _moving(self) -> list[tuple[Spot, np.ndarray]]:
        """Whole numbers come first, since a share of one may be kept as well."""
        moving = [(spot, held) for spot, held in self._free.items() if np.ptp(held)]
        return sorted(moving, key=lambda each: not _is_whole(each[1]))

    def _is_typed_whole(self, spot: Spot) -> bool:
        return isinstance(self._examples[spot[0]], int | np.integer | np.bool_)


def _start_of_turn(angles: np.ndarray, period: float) -> float:
    """An angle that keeps to one turn still does, and whole numbers each get a vertex."""
    if _is_whole(angles):
        return float(min(angles.min(), 1) if angles.min() >= 0 else -(period // 2))
    return 0.0 if angles.min() >= 0 and period / 2 < angles.max() <= period else -period / 2


def _one_each(spots: Iterator[Spot]) -> list[Spot]:
    """The first in each attribute, so that axes which moved alike take one index each."""
    firsts: dict[Path, Spot] = {}
    for spot in spots:
        firsts.setdefault(spot[0], spot)
    return list(firsts.values())


def _is_whole(column: np.ndarray) -> bool:
    return bool((column == np.rint(column)).all())
