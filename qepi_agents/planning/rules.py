"""From a policy that is asked at one observation after another, to its action in each state."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_agents.planning.plan import Plan
from qepi_envs.errors import brief
from qepi_envs.finite import observations_of
from qepi_envs.mdp.actions import action_weights
from qepi_envs.progress import Bar
from qepi_envs.types import Action

Faults = dict[int, Exception | Action]  # by state: what the policy raised, or its illegal action

_SAME_ACTION = 1e-5  # as a share of the gap between two levels of a continuous action


class PolicyTable(NamedTuple):
    """A fault is only recorded, since its state may be one that does not matter."""

    choices: np.ndarray  # for each state, a legal action number or a row of probabilities
    faults: Faults


def tabulate(ask: Callable[[int], Action], plan: Plan) -> PolicyTable:
    """`ask` takes a state's number, and gives the environment's action."""
    size = plan.discretizer.actions[0].size
    actions = np.full((plan.store.n_states, size), np.nan)
    faults: Faults = {}
    for state in Bar(range(len(actions)), desc="Asking the policy", disable=None, delay=2):
        try:
            action = ask(state)
        except Exception as error:
            faults[state] = error
            continue
        try:
            actions[state] = np.reshape(action, size).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            faults[state] = action
    return as_table(actions, faults, plan)


def as_table(actions: np.ndarray, faults: Faults, plan: Plan) -> PolicyTable:
    """From the environment's action in each state. A continuous one mixes the nearest levels."""
    levels = plan.discretizer.actions
    legal = plan.store.rewards > -np.inf
    actions = np.asarray(actions, float).reshape(len(actions), -1)
    is_number = np.isfinite(actions).all(axis=1)
    known = np.where(is_number[:, None], actions, levels[0].ravel())
    distinct, which = np.unique(known, axis=0, return_inverse=True)
    which = which.ravel()  # NumPy 2.0.0 gives a column
    weights = action_weights(levels, distinct)
    weights[weights < _SAME_ACTION] = 0
    numbers = weights.argmax(axis=1)
    is_legal = is_number & legal[np.arange(len(which)), numbers[which]]
    if not isinstance(plan.discretizer.action_space, spaces.Box):
        is_legal &= (levels[numbers].reshape(distinct.shape) == distinct).all(axis=1)[which]
    faults = {state: actions[state] for state in np.flatnonzero(~is_legal).tolist()} | faults
    choices = np.where(is_legal, numbers[which], legal.argmax(axis=1))
    is_mixed = is_legal & (np.count_nonzero(weights, axis=1) > 1)[which]
    if not is_mixed.any():
        return PolicyTable(choices, faults)
    chances = np.where(is_mixed[:, None], weights[which] * legal, 0)
    chances[~is_mixed, choices[~is_mixed]] = 1
    return PolicyTable(chances / chances.sum(axis=1, keepdims=True), faults)


def raise_fault(table: PolicyTable, states: Iterable[int], plan: Plan, name: str) -> None:
    """For the first of these states in which the policy is at fault. `name` begins a sentence."""
    state = next((int(each) for each in states if each in table.faults), None)
    if state is None:
        return
    fault = table.faults[state]
    observation = _plain(observations_of(plan.discretizer)[state])
    if isinstance(fault, Exception):
        fault.add_note(f"{name} was asked for its action at the observation {observation}.")
        raise fault
    legal = plan.store.rewards[state] > -np.inf
    allowed = plan.discretizer.action_space if legal.all() else plan.discretizer.actions[legal]
    raise ValueError(
        f"{name} takes the action {_plain(fault)} at the observation {observation}, which is not "
        f"allowed. It must choose from {_plain(allowed)}."
    )


def _plain(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        numbers = np.squeeze(value).astype(float)
        return np.array2string(numbers, separator=", ", formatter={"all": "{:g}".format})
    return brief(value)
