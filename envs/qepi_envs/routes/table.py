"""The route by a table `P[state][action] = [(probability, successor, reward, terminated), ...]`."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import sparse

from qepi_envs.errors import ModelError, warn_of_model
from qepi_envs.handling.copying import private_copy
from qepi_envs.handling.layers import WITH_MEMORY, active_layers, has_own_step, layers
from qepi_envs.handling.stepping import as_float, check_reset, raw_step, reset
from qepi_envs.mdp.env import Entry
from qepi_envs.mdp.finite import FiniteMDP
from qepi_envs.mdp.interface import Interface, list_actions
from qepi_envs.mdp.table_store import TableStore
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan

Table = dict[tuple[int, int], list[Entry]]

_CHECKED_STEPS = 5000


class _NotTheWholeStory(ModelError):
    """Real steps differ from the table."""


def plan(env: gym.Env, options: Options) -> Plan | None:
    discrete = all(
        isinstance(s, spaces.Discrete) for s in (env.observation_space, env.action_space)
    )
    if not (discrete and hasattr(env.unwrapped, "P")):
        return None
    if any(isinstance(layer, WITH_MEMORY) for layer in layers(env)):
        return None
    try:
        store = _read(env)
    except _NotTheWholeStory:  # exploring sees what the wrappers do
        return None
    return Plan(store.interface, FiniteMDP(store))


def _read(env: gym.Env) -> TableStore:
    bare: Any = env.unwrapped
    observed: Any = env.observation_space
    acted = env.action_space
    own = private_copy(env) if active_layers(env) or has_own_step(env) else None
    if own is not None:
        check_reset(own)  # a wrapper may read what reset sets
    first, n_states = int(observed.start), int(observed.n)
    actions = list_actions(acted, None)
    wrappers = active_layers(own) if own else []
    table = {
        (state, action): _entries(bare, wrappers, state, action)
        for state, action in itertools.product(range(first, first + n_states), actions.tolist())
    }
    if getattr(bare, "fickle_passenger", False):
        warn_of_model(
            "fickle_passenger is not in Taxi's table P, so the model is incomplete: it plans as "
            "if the passenger never changed destination."
        )
    elif own is not None:
        _check_against_steps(own, table)

    rows = np.repeat(np.arange(len(table)), [len(entries) for entries in table.values()])
    flat = np.array(list(itertools.chain(*table.values())), dtype=float).reshape(-1, 4)
    chances, successors, rewards, ends = flat.T
    successors = successors.astype(np.int64) - first
    for entry in np.flatnonzero((successors < 0) | (successors >= n_states))[:1]:
        raise ModelError(
            f"P leads from state {first + rows[entry] // len(actions)} to state "
            f"{first + successors[entry]}, which is not in {observed}."
        )
    store = TableStore(
        sparse.coo_array((chances, (rows, successors)), shape=(len(table), n_states)),
        ends.astype(bool),
        np.bincount(rows, chances * rewards, len(table)).reshape(n_states, -1),
        Interface(observed, acted, actions),
        np.array(getattr(bare, "initial_state_distrib", np.ones(n_states)), dtype=float),
    )
    store.trusted = True
    return store


def _entries(bare: Any, wrappers: list[gym.Wrapper], state: int, action: Any) -> list[Entry]:
    for layer in wrappers:
        if isinstance(layer, gym.ActionWrapper):
            action = layer.action(action)
    try:
        listed = [(p, s, r, bool(done)) for p, s, r, done in bare.P[state][int(action)]]
    except (LookupError, TypeError, ValueError) as error:
        if wrappers:  # they may number the states otherwise
            raise _NotTheWholeStory from error
        raise ModelError(
            f"P[{state}][{action}] must list (probability, next_state, reward, terminated): "
            f"{error!r}."
        ) from error
    for layer in reversed(wrappers):
        if isinstance(layer, gym.RewardWrapper):
            try:
                listed = [(p, s, layer.reward(r), done) for p, s, r, done in listed]
            except Exception as error:  # it needs more than the reward, so it needs real steps
                raise _NotTheWholeStory from error
    if listed and np.ndim(listed[0][2]):
        if wrappers:
            raise _NotTheWholeStory
        listed = [(p, s, as_float(r), done) for p, s, r, done in listed]
    return listed


def _check_against_steps(env: gym.Env, table: Table) -> None:
    """Every real step must be one that the table lists."""
    bare: Any = env.unwrapped
    pairs = list(table)
    rng = np.random.default_rng(0)
    state = reset(env, 0)
    # Toy-text environments keep their state in `s`, which lets the check reach every state.
    can_jump = hasattr(bare, "s") and np.array_equal(bare.s, state)
    for index in np.resize(rng.permutation(len(pairs)), min(_CHECKED_STEPS, 50 * len(pairs))):
        target, action = pairs[index]
        if can_jump:
            state = bare.s = target
        successor, reward, terminated, truncated = raw_step(env, np.int64(action), state)
        if not any(
            p > 0 and s == successor and done == terminated and abs(r - reward) <= 1e-6 * abs(r)
            for p, s, r, done in table.get((int(state), action), ())
        ):
            raise _NotTheWholeStory
        state = reset(env) if terminated or truncated else successor
