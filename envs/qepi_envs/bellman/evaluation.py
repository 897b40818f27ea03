"""Policy evaluation, by cheap sweeps over one policy's transitions, with Anderson acceleration."""

from functools import partial
from typing import Any

import numpy as np
from numba import uint64

from qepi_envs.bellman.backup import Gaps, expected, reads
from qepi_envs.bellman.mixing import Mixer
from qepi_envs.compiling import copy_run, in_parts, inline, lean_kernel, threads_pay
from qepi_envs.mdp.store import Arrays, GridArrays, TableArrays


class PolicyEvaluation:
    """It keeps its arrays from one policy to the next, since new ones cost as much as a sweep.

    In a `closed` model no episode ends. There the values are found only up to a constant.
    """

    def __init__(self, model: Arrays, gamma: float, closed: bool) -> None:
        self.chain = Chain(model, gamma)
        self._mixer = Mixer(len(model.rewards), closed)
        self._sweep = self.chain.sweep_together if closed else self.chain.sweep_in_place
        self._sweeps_per_mix = 8 if closed else 4

    def evaluate(
        self, policy: np.ndarray, values: np.ndarray, goal: float, most_sweeps: int
    ) -> int:
        """Move `values` until changes are within `goal`. Returns the sweeps that it took."""
        self.chain.follow(policy)
        self._mixer.begin(values)
        total = 0
        while True:
            sweeps, change = self._sweep(values, goal, self._sweeps_per_mix)
            total += sweeps
            if change <= goal:
                return total
            self._mixer.advance(values, change, last=total >= most_sweeps)
            if total >= most_sweeps:
                return total


class Chain:
    """The Markov chain of a policy: a compact copy of the model, with one action in each state.

    Each state has a slot that any of its actions fits, so only changed actions are copied.
    """

    def __init__(self, model: Arrays, gamma: float) -> None:
        n_states, n_actions = model.rewards.shape
        self._model = model
        self._gamma = gamma
        self._policy = np.full(n_states, -1, np.int32)
        self._spare = np.empty(n_states)
        rewards = np.empty((n_states, 1), model.rewards.dtype)
        if isinstance(model, GridArrays):
            targets = np.empty(len(model.targets) // n_actions, model.targets.dtype)
            fractions = np.empty(len(model.fractions) // n_actions, model.fractions.dtype)
            self._packed: Arrays = GridArrays(
                rewards, targets, fractions, model.strides, model.samples
            )
        else:
            starts, stops = np.empty((2, n_states), np.uint64)
            size = _place_slots(model, starts)
            targets = np.empty(size, np.uint32)
            self._packed = TableArrays(rewards, targets, np.empty(size), starts, stops)

    def follow(self, policy: np.ndarray) -> None:
        """Become the chain of this policy."""
        copy = _copy_cells if isinstance(self._model, GridArrays) else _copy_rows
        job = partial(copy, self._model, self._packed, policy, self._policy)
        in_parts(job, len(policy), reads(self._packed))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        self._sweep_into(values, self._spare)
        return self._spare - values

    def sweep_in_place(self, values: np.ndarray, goal: float, most: int) -> tuple[int, float]:
        """Gauss-Seidel sweeps, forward and backward in turn, until no change exceeds `goal`.

        Returns the number of sweeps, and the largest change in the last.
        """
        return _sweep_in_place(self._packed, self._gamma, values, goal, most)

    def sweep_together(self, values: np.ndarray, goal: float, most: int) -> tuple[int, float]:
        """Jacobi sweeps, under which an error that is the same in all states stays so.

        So only the spread of the changes counts. Returns the sweeps, and half of that spread.
        """
        if not threads_pay(reads(self._packed)):
            return _sweep_together(self._packed, self._gamma, values, self._spare, goal, most)
        sweeps = 0
        width = np.inf
        while sweeps < most and width > goal:
            self._sweep_into(values, self._spare)
            width = self._sweep_into(self._spare, values).width(closed=True)
            sweeps += 2
        return sweeps, width

    def _sweep_into(self, values: np.ndarray, out: np.ndarray) -> Gaps:
        job = partial(_sweep, self._packed, self._gamma, values, out)
        return Gaps.over(in_parts(job, len(values), reads(self._packed)))


@inline
def _backed_up(chain: Any, gamma: float, values: Any, state: Any) -> float:
    return chain.rewards[state, 0] + gamma * expected(chain, values, state)


@lean_kernel
def _sweep(
    chain: Any, gamma: float, values: Any, out: Any, start: int, stop: int
) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for state in range(uint64(start), uint64(stop)):
        value = _backed_up(chain, gamma, values, state)
        out[state] = value
        low = min(low, value - values[state])
        high = max(high, value - values[state])
    return low, high


@lean_kernel
def _sweep_together(
    chain: Any, gamma: float, values: Any, spare: Any, goal: float, most: int
) -> tuple[int, float]:
    sweeps = 0
    width = np.inf
    while sweeps < most and width > goal:
        _sweep(chain, gamma, values, spare, 0, len(values))
        low, high = _sweep(chain, gamma, spare, values, 0, len(values))
        sweeps += 2
        width = (high - low) / 2
    return sweeps, width


@lean_kernel
def _sweep_in_place(
    chain: Any, gamma: float, values: Any, goal: float, most: int
) -> tuple[int, float]:
    sweeps = 0
    change = np.inf
    count = uint64(len(values))
    while sweeps < most and change > goal:
        for state in range(count):
            values[state] = _backed_up(chain, gamma, values, state)
        sweeps += 2
        change = 0.0
        for step in range(count):
            state = count - uint64(1) - step
            value = _backed_up(chain, gamma, values, state)
            change = max(change, abs(value - values[state]))
            values[state] = value
    return sweeps, change


@lean_kernel
def _place_slots(model: Any, starts: Any) -> int:
    """Give each state room for its longest row, and fill `starts`. Returns the total size."""
    n_actions = model.rewards.shape[1]
    size = uint64(0)
    for state in range(len(starts)):
        starts[state] = size
        longest = uint64(0)
        for row in range(state * n_actions, (state + 1) * n_actions):
            longest = max(longest, model.row_stops[row] - model.row_starts[row])
        size += longest
    return size


@lean_kernel
def _copy_rows(model: Any, chain: Any, policy: Any, known: Any, start: int, stop: int) -> None:
    for state in range(start, stop):
        action = policy[state]
        if action != known[state]:
            row = state * model.rewards.shape[1] + action
            slot = chain.row_starts[state]
            first = model.row_starts[row]
            count = model.row_stops[row] - first
            copy_run(model.targets, first, chain.targets, slot, count)
            copy_run(model.chances, first, chain.chances, slot, count)
            chain.row_stops[state] = slot + count
            chain.rewards[state, 0] = model.rewards[state, action]
            known[state] = action


@lean_kernel
def _copy_cells(model: Any, chain: Any, policy: Any, known: Any, start: int, stop: int) -> None:
    cells = len(chain.targets) // len(policy)  # per state
    numbers = len(chain.fractions) // len(policy)
    for state in range(start, stop):
        action = policy[state]
        if action != known[state]:
            row = state * model.rewards.shape[1] + action
            copy_run(model.targets, row * cells, chain.targets, state * cells, cells)
            copy_run(model.fractions, row * numbers, chain.fractions, state * numbers, numbers)
            chain.rewards[state, 0] = model.rewards[state, action]
            known[state] = action
