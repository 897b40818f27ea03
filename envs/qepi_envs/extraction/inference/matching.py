"""Matches the numbers that an environment shows to the attributes that hold its state."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qepi_envs.extraction.inference import fitting
from qepi_envs.mdp.observations import Bounds
from qepi_envs.simulation.random_rollout import RandomRollout, Readings
from qepi_envs.simulation.state_access import Place, StateAccess
from qepi_envs.simulation.traversal import MUJOCO_STATE, Path

Spot = tuple[Path, int]  # an attribute, and the index of one of its numbers
Affects = Callable[[Spot, int], bool]  # whether setting that spot changes that observed number


@dataclass
class Match:
    """An axis of the state: the number at `source`. `rows` read it from the observed `numbers`."""

    source: Spot
    numbers: list[int]
    rows: list[Any]  # as in `state_map.Axis`, but with weights for `numbers` alone
    integer: bool
    period: tuple[float, float] | None = None
    copies: dict[Spot, tuple[float, float]] = field(default_factory=dict)  # its scale and offset

    @property
    def is_verbatim(self) -> bool:
        return self.rows == [(1, 0)]


class Matching(NamedTuple):
    matches: list[Match]
    constant: list[int]  # observed numbers that never moved, and have no match
    unexplained: list[int]  # those that moved, and have none

    def access(self, rollout: RandomRollout) -> StateAccess:
        written: dict[Path, dict[int, tuple[int, float, float]]] = {}
        for axis, match in enumerate(self.matches):
            for (path, index), line in {match.source: (1.0, 0.0), **match.copies}.items():
                written.setdefault(path, {})[index] = axis, *line
        places = []
        for path, by_index in written.items():
            indices = sorted(by_index)
            axes, scales, offsets = zip(*(by_index[index] for index in indices), strict=True)
            example = rollout.examples[path]
            size = rollout.attributes[path].shape[1]
            places.append(
                Place(path, indices, list(axes), example, size, np.array(scales), np.array(offsets))
            )
        return StateAccess(
            tuple(places),
            tuple(match.source for match in self.matches),
            np.array([match.integer for match in self.matches]),
            tuple((n, *each.period) for n, each in enumerate(self.matches) if each.period),
        )


def match_state(
    seen: np.ndarray,
    held: Readings,
    rollout: RandomRollout,
    bounds: Bounds | None,
    affects: Affects,
    keep_constants: bool,
) -> Matching:
    """`seen` and `held` have a row for each step. With no `bounds`, only equal numbers match."""
    matcher = _Matcher(seen, held, rollout)
    moving = np.ptp(seen, axis=0) > 0
    left = [number for number in np.flatnonzero(moving).tolist() if not matcher.equal(number)]
    if bounds is not None:
        left = [number for number in left if not matcher.scaled(number, bounds)]
        for pair in itertools.combinations(tuple(left), 2):
            if set(pair) <= set(left) and matcher.angle(list(pair)):
                left = [number for number in left if number not in pair]
        left = [number for number in left if not matcher.wrapped(number, bounds)]
        matcher.add_scaled_copies()
    spans = np.full(len(moving), np.inf) if bounds is None else bounds[1] - bounds[0]
    constant = [
        number
        for number in np.flatnonzero(~moving).tolist()
        if not matcher.constant(number, affects, flags_only=not keep_constants, span=spans[number])
    ]
    return Matching(sorted(matcher.matches, key=lambda match: match.numbers), constant, left)


class _Matcher:
    """Each method tries one kind of match for an observed number, and says if it found one."""

    def __init__(self, seen: np.ndarray, held: Readings, rollout: RandomRollout) -> None:
        self.matches: list[Match] = []
        self._seen = seen
        self._examples = rollout.examples
        self._at_reset = rollout.attributes_at_reset
        paths = sorted(held, key=lambda path: path[-1] not in MUJOCO_STATE)
        self._columns = {
            (path, index): column for path in paths for index, column in enumerate(held[path].T)
        }
        self._free = dict(self._columns)

    def equal(self, number: int) -> bool:
        shown = self._seen[:, number]
        spots = _one_each(s for s, held in self._free.items() if fitting.equal(shown, held))
        if spots:
            self._add(spots[0], [number], [(1, 0)], copies=dict.fromkeys(spots[1:], (1.0, 0.0)))
        return bool(spots)

    def scaled(self, number: int, bounds: Bounds) -> bool:
        shown = self._seen[:, number]
        unclipped = (shown > bounds[0][number]) & (shown < bounds[1][number])
        for rows, (spot, held) in itertools.product((slice(None), unclipped), self._moving()):
            enough = isinstance(rows, slice) or len(np.unique(shown[rows])) > 4
            if enough and (line := fitting.line(shown[rows], held[rows])):
                self._add(spot, [number], [line])
                return True
        return False

    def wrapped(self, number: int, bounds: Bounds) -> bool:
        ends = np.array([bounds[0][number], bounds[1][number]])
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
                period = circle.period
                starts = self._at_reset.get(spot[0], np.zeros((0, 64)))
                start = _start_of_turn(np.append(held, starts[:, spot[1]]), period)
                rows = [circle.sine.tolist(), circle.cosine.tolist()]
                self._add(spot, pair, rows, period=(start, start + period))
                self.matches[-1].integer &= float(period).is_integer()
                return True
        return False

    def add_scaled_copies(self) -> None:
        """The state may be kept twice, and steps may read either."""
        for match in self.matches:
            source = self._columns[match.source]
            taken = {match.source[0], *(path for path, _ in match.copies)}
            for spot, held in self._moving():
                if spot[0] not in taken and (line := fitting.line(source, held)):
                    match.copies[spot] = line
                    taken.add(spot[0])
                    del self._free[spot]

    def constant(self, number: int, affects: Affects, flags_only: bool, span: float) -> bool:
        """Any constant could match by chance, so it must lie beside the rest or be seen to matter.

        A small integer may be a flag that the rollout never raised.
        """
        shown = self._seen[:, number]
        used = {match.source[0] for match in self.matches}
        spots = [spot for spot, held in self._free.items() if fitting.equal(shown, held)]
        if flags_only:
            spots = [s for s in spots if self._has_integer_type(s) and 0 < span <= 8]
        spots = [spot for spot in spots if spot[0] in used] or spots
        if flags_only or len({path for path, _ in spots}) > 1:
            spots = [spot for spot in spots if affects(spot, number)]
        if spots:
            self._add(spots[0], [number], [(1, 0)])
            self.matches[-1].integer &= self._has_integer_type(spots[0])
        return bool(spots)

    def _add(self, source: Spot, numbers: list[int], rows: list[Any], **more: Any) -> None:
        match = Match(source, numbers, rows, _is_integer(self._columns[source]), **more)
        self.matches.append(match)
        for spot in (source, *match.copies):
            del self._free[spot]

    def _moving(self) -> list[tuple[Spot, np.ndarray]]:
        """Integers come first, since a share of one may be kept as well."""
        moving = [(spot, held) for spot, held in self._free.items() if np.ptp(held)]
        return sorted(moving, key=lambda each: not _is_integer(each[1]))

    def _has_integer_type(self, spot: Spot) -> bool:
        return isinstance(self._examples[spot[0]], int | np.integer | np.bool_)


def _start_of_turn(angles: np.ndarray, period: float) -> float:
    """Where the axis starts, so that the values seen need no wrapping and integers fit."""
    if _is_integer(angles):
        return float(min(angles.min(), 1) if angles.min() >= 0 else -(period // 2))
    return 0.0 if angles.min() >= 0 and period / 2 < angles.max() <= period else -period / 2


def _one_each(spots: Iterator[Spot]) -> list[Spot]:
    """The first in each attribute, so that axes which moved alike take one index each."""
    firsts: dict[Path, Spot] = {}
    for spot in spots:
        firsts.setdefault(spot[0], spot)
    return list(firsts.values())


def _is_integer(column: np.ndarray) -> bool:
    return bool((column == np.rint(column)).all())
