"""The Bellman backup, Q(s, a) = r(s, a) + gamma E[V(s')], for both kinds of model.

Each kernel is written once. Numba compiles it for a table, or for a grid with a given number of
axes, whose interpolation it then unrolls. Indices are unsigned, which spares the test for negative
ones. Numba's cache looks at one file only: after changing `expected`, clear evaluation.py's.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numba.extending import overload

from qepi_envs.bellman.tolerance import FAINT, FAINT_SHARE, ROUNDING, Tolerance
from qepi_envs.compiling import NO_COUNTING, OPTIONS, in_parts, inline, lean_kernel
from qepi_envs.mdp.store import ENDED, Arrays, GridArrays, TableArrays

STRIP_BITS = 4
STRIP = 1 << STRIP_BITS  # consecutive states that in-place sweeps visit or skip together

_LONG_ROW = 32  # entries; in a row this long, a single running sum is the bottleneck


class Gaps(NamedTuple):
    """The least and the largest residual, TV - V."""

    low: float
    high: float

    @classmethod
    def over(cls, parts: list[tuple[float, float]]) -> "Gaps":
        lows, highs = zip(*parts, strict=True)
        return cls(min(lows), max(highs))

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def width(self, closed: bool) -> float:
        """The largest residual: in a closed model, once the best constant has been added."""
        return (self.high - self.low) / 2 if closed else max(self.high, -self.low)


def lower_bound(model: Arrays, gamma: float) -> float:
    """A constant V with TV >= V, from which values can only rise to the optimum."""
    return min(0.0, _survey_rewards(model.rewards)[0]) / (1 - gamma)


def magnitude(array: np.ndarray) -> float:
    """max |x|, without the copy that `abs` would make of a fine grid's table."""
    return float(max(array.max(), -array.min()))


def tolerance_for(model: Arrays, gamma: float, tol: float | None) -> Tolerance:
    """For the user's `tol`, or else a default that suits the model's rewards."""
    worst_best, least, most = _survey_rewards(model.rewards)
    floor = min(0.0, worst_best) / (1 - gamma)
    if tol is not None:
        return Tolerance.given(tol, gamma)._replace(floor=floor)
    return Tolerance.by_default(gamma, (least, most), floor)


def margin_for(values: np.ndarray, tolerance: Tolerance) -> Tolerance:
    """By how much an action must be better to replace another, or rounding makes policies cycle."""
    scale = magnitude(values)
    most = max(1e-14 * scale, min(1e-10 * scale, tolerance.most / 50))
    least = most if tolerance.least == tolerance.most else tolerance.least
    return Tolerance(most, min(least, most), tolerance.share / 50, tolerance.floor)


def first_policy(
    model: Arrays, gamma: float, values: np.ndarray, idle: int, tolerance: Tolerance
) -> np.ndarray:
    """Greedy on the values. Where actions tie, it takes the action `idle`."""
    policy = np.full(len(values), idle, np.int32)
    improve(model, gamma, values, policy, margin_for(values, tolerance))
    return policy


def reads(model: Arrays) -> int:
    """How many values one backup of every state reads."""
    corners = 2 ** len(model.strides) if isinstance(model, GridArrays) else 1
    return len(model.targets) * corners


def action_values(model: Arrays, gamma: float, values: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill `out`, which is states x actions in either memory order."""
    in_parts(lambda *span: _action_values(model, gamma, values, out, *span), len(out), reads(model))
    return out


def residual(
    model: Arrays, gamma: float, values: np.ndarray, tolerance: Tolerance
) -> tuple[float, bool]:
    """max |TV - V|, and whether every state's is within `tolerance`. No action value is stored."""
    parts = in_parts(
        lambda *span: _residual(model, gamma, values, tolerance, *span), len(values), reads(model)
    )
    largest, within = zip(*parts, strict=True)
    return max(largest), all(within)


def greedy_sweep(
    model: Arrays,
    gamma: float,
    values: np.ndarray,
    out: np.ndarray,
    policy: np.ndarray,
    leads: np.ndarray,
    drift: float,
) -> Gaps:
    """Fill `out` with TV, `policy` with the best actions, and `leads` with their action gaps.

    Since the last call, no two action values have moved apart by more than `drift`. Where the lead
    is larger, the other actions need not be looked at.
    """
    job = partial(_greedy_sweep, model, gamma, values, out, policy, leads, drift)
    return Gaps.over(in_parts(job, len(values), reads(model)))


def improve(
    model: Arrays, gamma: float, values: np.ndarray, policy: np.ndarray, margin: Tolerance
) -> tuple[int, np.ndarray]:
    """Switch `policy`, in place, wherever another action is better by more than `margin`.

    Returns the number of switches and the new policy's residuals, Q(s, policy(s)) - V(s).
    """
    residuals = np.empty_like(values)
    switches = in_parts(
        lambda *span: _improve(model, gamma, values, policy, margin, residuals, *span),
        len(values),
        reads(model),
    )
    return sum(switches), residuals


def _interpolate(values: Any, corner: Any, fractions: Any, at: Any, strides: Any) -> Any:
    """The values over one cell, interpolated with the weights in `fractions[at:]`."""


@overload(_interpolate, jit_options={**OPTIONS, **NO_COUNTING, "forceinline": True})
def _interpolate_by_axis(values: Any, corner: Any, fractions: Any, at: Any, strides: Any) -> Any:
    def vertex(values: Any, corner: Any, fractions: Any, at: Any, strides: Any) -> Any:
        return values[corner]

    def between_faces(values: Any, corner: Any, fractions: Any, at: Any, strides: Any) -> Any:
        near = _interpolate(values, corner, fractions, at + uint64(1), strides[1:])
        far = _interpolate(values, corner + strides[0], fractions, at + uint64(1), strides[1:])
        return near + fractions[at] * (far - near)

    return between_faces if len(strides) else vertex


@inline
def _sum_in_fours(model: Any, values: Any, at: Any, stop: Any) -> tuple[float, Any]:
    """Four running sums need not wait for each other. Also returns where the remainder starts."""
    chances = model.chances
    targets = model.targets
    first = second = third = fourth = 0.0
    while at + uint64(4) <= stop:
        first += chances[at] * values[targets[at]]
        second += chances[at + uint64(1)] * values[targets[at + uint64(1)]]
        third += chances[at + uint64(2)] * values[targets[at + uint64(2)]]
        fourth += chances[at + uint64(3)] * values[targets[at + uint64(3)]]
        at += uint64(4)
    return (first + second) + (third + fourth), at


def expected(model: Any, values: Any, row: Any) -> Any:
    """E[V(s')] for row `state * n_actions + action`. An ended episode is worth 0."""


@overload(expected, jit_options={**OPTIONS, **NO_COUNTING, "forceinline": True})
def _expected_by_kind(model: Any, values: Any, row: Any) -> Any:
    def in_table(model: Any, values: Any, row: Any) -> Any:
        start = model.row_starts[row]
        stop = model.row_stops[row]
        total = 0.0
        if stop - start >= _LONG_ROW:
            total, start = _sum_in_fours(model, values, start, stop)
        for entry in range(start, stop):
            total += model.chances[entry] * values[model.targets[entry]]
        return total

    def on_grid(model: Any, values: Any, row: Any) -> Any:
        corner = uint64(model.targets[row])
        at = row * uint64(len(model.strides))
        if corner == ENDED:
            return 0.0
        return _interpolate(values, corner, model.fractions, at, model.strides)

    def on_noisy_grid(model: Any, values: Any, row: Any) -> Any:
        single = GridArrays(model.rewards, model.targets, model.fractions, model.strides, None)
        total = 0.0
        for sample in range(model.samples):
            total += expected(single, values, uint64(row * uint64(model.samples) + uint64(sample)))
        return total / model.samples

    if model.instance_class is TableArrays:
        return in_table
    return on_grid if str(model.types[-1]) == "none" else on_noisy_grid


@inline
def _q(model: Any, gamma: float, values: Any, state: Any, action: Any) -> float:
    row = uint64(state) * uint64(model.rewards.shape[1]) + uint64(action)
    return model.rewards[uint64(state), uint64(action)] + gamma * expected(model, values, row)


@inline
def _best(model: Any, gamma: float, values: Any, state: Any) -> float:
    best = _q(model, gamma, values, state, 0)
    for action in range(1, model.rewards.shape[1]):
        best = max(best, _q(model, gamma, values, state, action))
    return best


@inline
def _limit(tolerance: Any, value: float) -> float:
    """`Tolerance.at`, for one value."""
    height = value - tolerance.floor
    faint = min(FAINT_SHARE * height, FAINT * tolerance.most)
    limit = max(tolerance.share * height, faint, ROUNDING * abs(value))
    return min(max(limit, tolerance.least), tolerance.most)


@lean_kernel
def _survey_rewards(rewards: Any) -> tuple[float, float, float]:
    """The worst of the states' best rewards, and the least and largest of any legal action."""
    worst_best = np.inf
    least = np.inf
    most = -np.inf
    for state in range(uint64(len(rewards))):
        best = -np.inf
        for action in range(uint64(rewards.shape[1])):
            reward = rewards[state, action]
            best = max(best, reward)
            least = min(least, reward if reward > -np.inf else np.inf)
        worst_best = min(worst_best, best)
        most = max(most, best)
    return worst_best, least, most


@lean_kernel
def _action_values(model: Any, gamma: float, values: Any, out: Any, start: int, stop: int) -> None:
    for state in range(uint64(start), uint64(stop)):
        for action in range(model.rewards.shape[1]):
            out[state, action] = _q(model, gamma, values, state, action)


@lean_kernel
def _residual(
    model: Any, gamma: float, values: Any, tolerance: Any, start: int, stop: int
) -> tuple[float, bool]:
    largest = 0.0
    within = True
    for state in range(uint64(start), uint64(stop)):
        gap = abs(_best(model, gamma, values, state) - values[state])
        largest = max(largest, gap)
        within &= gap <= _limit(tolerance, values[state])
    return largest, within


@lean_kernel
def _greedy_sweep(
    model: Any,
    gamma: float,
    values: Any,
    out: Any,
    policy: Any,
    leads: Any,
    drift: float,
    start: int,
    stop: int,
) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for state in range(uint64(start), uint64(stop)):
        if leads[state] > drift:
            best = _q(model, gamma, values, state, policy[state])
            leads[state] -= drift
        else:
            best = _q(model, gamma, values, state, 0)
            second = -np.inf
            choice = 0
            for action in range(1, model.rewards.shape[1]):
                q = _q(model, gamma, values, state, action)
                choice = action if q > best else choice
                second = max(second, min(best, q))
                best = max(best, q)
            policy[state] = choice
            leads[state] = best - second
        out[state] = best
        low = min(low, best - values[state])
        high = max(high, best - values[state])
    return low, high


@lean_kernel
def _improve(
    model: Any,
    gamma: float,
    values: Any,
    policy: Any,
    margin: Any,
    residuals: Any,
    start: int,
    stop: int,
) -> int:
    switches = 0
    for state in range(uint64(start), uint64(stop)):
        kept = _q(model, gamma, values, state, policy[state])
        best = kept
        choice = policy[state]
        for action in range(model.rewards.shape[1]):
            q = _q(model, gamma, values, state, action)
            if q > best:
                best = q
                choice = action
        if best > kept + _limit(margin, best):
            kept = best
            policy[state] = choice
            switches += 1
        residuals[state] = kept - values[state]
    return switches


@lean_kernel
def sweep_strips(
    model: Any, gamma: float, values: Any, schedule: Any, direction: int, tolerance: Any
) -> tuple[int, float]:
    """Update the stale strips of a `sweeps.Schedule`. Returns visits and the largest change."""
    stale, flow, unreported, reader_starts, readers, offsets = schedule
    visits = 0
    largest = 0.0
    for position in range(len(stale)):
        strip = position if direction > 0 else len(stale) - 1 - position
        if not stale[strip] or flow[strip] == -direction:
            continue
        stale[strip] = False
        first = strip * STRIP
        last = min((strip + 1) * STRIP, len(values)) - 1
        change = 0.0
        lowest_moved = np.inf  # the lowest value that changed has the tightest limit
        for step in range(last - first + 1):
            state = uint64(first + step if direction > 0 else last - step)
            value = _best(model, gamma, values, state)
            change = max(change, abs(value - values[state]))
            lowest_moved = min(lowest_moved, value if value != values[state] else np.inf)
            values[state] = value
        visits += last - first + 1
        largest = max(largest, change)
        unreported[strip] += change
        if change and unreported[strip] > _limit(tolerance, lowest_moved):
            unreported[strip] = 0
            for below, above in offsets:  # every strip that reads this one is now stale
                if last >= below:
                    lowest = max(first - above, 0) // STRIP
                    highest = (last - below) // STRIP
                    for entry in range(reader_starts[lowest], reader_starts[highest + 1]):
                        stale[readers[entry]] = True
    return visits, largest
