"""A model with only one policy's action in each state, and cheap sweeps over it."""

from functools import partial
from typing import Any

import numpy as np
from numba import uint64

from qepi_agents.bellman.backup import Gaps, expected, reads
from qepi_envs.compiling import copy_run, in_parts, inline, lean_kernel, threads_pay
from qepi_envs.mdp.store import GridModel, Model, TableModel


class Chain:
    """Each state has a slot that any of its actions fits, so only changed actions are copied."""

    def __init__(self, model: Model, gamma: float) -> None:
        n_states, n_actions = model.rewards.shape
        self._whole, self._gamma = model, gamma
        self._policy, self._spare = np.full(n_states, -1, np.int32), np.empty(n_states)
        rewards = np.empty((n_states, 1), model.rewards.dtype)
        if isinstance(model, GridModel):
            slots = (np.empty(len(each) // n_actions, each.dtype) for each in model[1:3])
            self._packed: Model = GridModel(rewards, next(slots), next(slots), *model[3:])
        else:
            starts, stops = np.empty((2, n_states), np.uint64)
            size = _place_slots(model, starts)
            entries = np.empty(size, np.uint32), np.empty(size)
            self._packed = TableModel(rewards, *entries, starts, stops)

    def follow(self, policy: np.ndarray) -> None:
        copy = _copy_cells if isinstance(self._whole, GridModel) else _copy_rows
        job = partial(copy, self._whole, self._packed, policy, self._policy)
        in_parts(job, len(policy), reads(self._packed))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        job = partial(_sweep, self._packed, self._gamma, values, self._spare)
        in_parts(job, len(values), reads(self._packed))
        return self._spare - values

    def sweep_in_place(self, values: np.ndarray, goal: float, most: int) -> tuple[int, float]:
        """Each way in turn, until no change exceeds `goal`. Returns the sweeps and the change."""
        return _sweep_in_place(self._packed, self._gamma, values, goal, most)

    def sweep_together(self, values: np.ndarray, goal: float, most: int) -> tuple[int, float]:
        """The same with all states at once, which keeps a constant error constant.

        So only the spread of the changes counts, and half of it is returned.
        """
        chain, gamma, spare = self._packed, self._gamma, self._spare
        if not threads_pay(reads(chain)):
            return _sweep_together(chain, gamma, values, spare, goal, most)
        sweeps, width = 0, np.inf
        while sweeps < most and width > goal:
            for pair in ((values, spare), (spare, values)):
                parts = in_parts(partial(_sweep, chain, gamma, *pair), len(values), reads(chain))
            sweeps, width = sweeps + 2, Gaps.over(parts).width(closed=True)
        return sweeps, width


@inline
def _backed_up(chain: Any, gamma: float, values: Any, state: Any) -> float:
    return chain.rewards[state, 0] + gamma * expected(chain, values, state)


@lean_kernel
def _sweep(
    chain: Any, gamma: float, values: Any, out: Any, start: int, stop: int
) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for state in range(uint64(start), uint64(stop)):
        out[state] = value = _backed_up(chain, gamma, values, state)
        low, high = min(low, value - values[state]), max(high, value - values[state])
    return low, high


@lean_kernel
def _sweep_together(
    chain: Any, gamma: float, values: Any, spare: Any, goal: float, most: int
) -> tuple[int, float]:
    sweeps, width = 0, np.inf
    while sweeps < most and width > goal:
        _sweep(chain, gamma, values, spare, 0, len(values))
        low, high = _sweep(chain, gamma, spare, values, 0, len(values))
        sweeps, width = sweeps + 2, (high - low) / 2
    return sweeps, width


@lean_kernel
def _sweep_in_place(
    chain: Any, gamma: float, values: Any, goal: float, most: int
) -> tuple[int, float]:
    sweeps, change, count = 0, np.inf, uint64(len(values))
    while sweeps < most and change > goal:
        for state in range(count):
            values[state] = _backed_up(chain, gamma, values, state)
        sweeps, change = sweeps + 2, 0.0
        for step in range(count):
            state = count - uint64(1) - step
            value = _backed_up(chain, gamma, values, state)
            change = max(change, abs(value - values[state]))
            values[state] = value
    return sweeps, change


@lean_kernel
def _place_slots(model: Any, starts: Any) -> int:
    size, n_actions = uint64(0), model.rewards.shape[1]
    for state in range(len(starts)):
        starts[state], longest = size, uint64(0)
        for row in range(state * n_actions, (state + 1) * n_actions):
            longest = max(longest, model.row_stops[row] - model.row_starts[row])
        size += longest
    return size


@lean_kernel
def _copy_rows(model: Any, chain: Any, policy: Any, known: Any, start: int, stop: int) -> None:
    for state in range(start, stop):
        action = policy[state]
        if action != known[state]:
            row, slot = state * model.rewards.shape[1] + action, chain.row_starts[state]
            first, count = model.row_starts[row], model.row_stops[row] - model.row_starts[row]
            copy_run(model.targets, first, chain.targets, slot, count)
            copy_run(model.chances, first, chain.chances, slot, count)
            chain.row_stops[state] = slot + count
            chain.rewards[state, 0], known[state] = model.rewards[state, action], action


@lean_kernel
def _copy_cells(model: Any, chain: Any, policy: Any, known: Any, start: int, stop: int) -> None:
    cells, numbers = len(chain.targets) // len(policy), len(chain.fractions) // len(policy)
    for state in range(start, stop):
        action = policy[state]
        if action != known[state]:
            row = state * model.rewards.shape[1] + action
            copy_run(model.targets, row * cells, chain.targets, state * cells, cells)
            copy_run(model.fractions, row * numbers, chain.fractions, state * numbers, numbers)
            chain.rewards[state, 0], known[state] = model.rewards[state, action], action
