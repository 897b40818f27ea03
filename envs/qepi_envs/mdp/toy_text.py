"""Reads a toy-text table: `P[state][action] = [(probability, successor, reward, terminated)]`."""

import itertools
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import sparse

from qepi_envs.errors import ModelError, brief, is_integer
from qepi_envs.mdp.actions import list_actions
from qepi_envs.mdp.discretizer import IdentityDiscretizer
from qepi_envs.mdp.table_store import TableStore

Entry = tuple[float, int, float, bool]
Listing = dict[tuple[int, int], list[Entry]]  # by state and action; only the actions that exist


def is_table(value: Any) -> bool:
    if not (isinstance(value, Mapping | list | tuple) and len(value)):
        return False
    return isinstance(value[next(iter(_keys(value)))], Mapping | list | tuple)


def read_bare_table(table: Any) -> TableStore:
    """Its own keys say which states and actions there are."""
    states = _space("states", _keys(table))
    actions = _space(
        "actions", {action for state in _keys(table) for action in _keys(table[state])}
    )
    listing = {
        (state, action): entries_of(table, state, action)
        for state in _keys(table)
        for action in _keys(table[state])
    }
    return store_from(listing, states, actions, start=None)


def entries_of(table: Any, state: int, action: int) -> list[Entry]:
    """The list is empty for an action that the state does not list."""
    try:
        if action not in _keys(table[state]):
            return []
        return [(p, s, r, bool(done)) for p, s, r, done in table[state][action]]
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            f"P[{state}][{action}] must list (probability, next_state, reward, terminated): "
            f"{type(error).__name__}: {brief(error)}."
        ) from error


def store_from(
    listing: Listing, states: spaces.Discrete, actions: spaces.Discrete, start: Any
) -> TableStore:
    """A state that lists no action is terminal. `start` weighs the states, or is None."""
    first = int(states.start)
    n_states = int(states.n)
    n_actions = int(actions.n)
    pairs = np.array(list(listing), np.int64).reshape(-1, 2) - [first, int(actions.start)]
    rows = np.repeat(pairs @ [n_actions, 1], [len(entries) for entries in listing.values()])
    try:
        numbers = itertools.chain.from_iterable(itertools.chain.from_iterable(listing.values()))
        entries = np.fromiter(numbers, float, 4 * len(rows)).reshape(-1, 4)
    except (TypeError, ValueError) as error:
        raise ModelError(
            "Each probability, next_state and reward in P must be one number, and not a vector of "
            f"rewards or a tuple: {brief(error)}"
        ) from error
    chances, successors, entry_rewards, ends = entries.T
    successors = successors - first
    known = np.isin(successors, np.arange(n_states))
    if not known.all():
        entry = known.argmin()
        raise ModelError(
            f"P leads from state {first + rows[entry] // n_actions} to state "
            f"{first + successors[entry]:g}, which is not in {states}."
        )
    size = n_states * n_actions
    rewards = np.bincount(rows, chances * np.where(chances == 0, 0, entry_rewards), size)
    lacking = (np.bincount(rows, minlength=size) == 0) | (rewards == -np.inf)
    terminal = np.repeat(lacking.reshape(n_states, -1).all(axis=1), n_actions)
    rewards[lacking] = np.where(terminal[lacking], 0, -np.inf)
    table = sparse.coo_array(
        (chances * ~lacking[rows], (rows, successors.astype(np.int64))), (size, n_states)
    )
    start = np.ones(n_states) if start is None else np.array(start, float)
    discretizer = IdentityDiscretizer(
        observation_space=states, action_space=actions, actions=list_actions(actions, None)
    )
    return TableStore.from_entries(
        table, ends != 0, rewards.reshape(n_states, -1), discretizer, start, terminal
    )


def _keys(level: Any) -> Any:
    if isinstance(level, Mapping):
        return level.keys()
    if not (level is None or isinstance(level, Sized)):
        raise ModelError(f"Each state of a table P must list its actions, got {brief(level)}.")
    return range(0 if level is None else len(level))


def _space(name: str, keys: Any) -> spaces.Discrete:
    if not (len(keys) and all(map(is_integer, keys))) or (
        name == "states" and max(keys) - min(keys) >= len(keys)
    ):
        raise ModelError(
            f"The {name} of a table P must be consecutive integers, got {brief(list(keys))}. "
            "Number them."
        )
    return spaces.Discrete(max(keys) - min(keys) + 1, start=min(keys))
