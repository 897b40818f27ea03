"""The route by a table `P[state][action] = [(probability, successor, reward, terminated), ...]`."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import sparse

from qepi_envs.errors import ModelError, warn_of_model
from qepi_envs.handling.copying import private_copy
from qepi_envs.handling.layers import active_layers, has_own_step, refuse_layers_with_memory
from qepi_envs.mdp.env import Entry
from qepi_envs.mdp.finite import FiniteMDP
from qepi_envs.mdp.interface import Interface, list_actions
from qepi_envs.mdp.table_store import TableStore
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan

Table = dict[tuple[int, int], list[Entry]]

_CHECKED_STEPS = 5000


def plan(env: gym.Env, options: Options) -> Plan | None:
    if not isinstance(env.observation_space, spaces.Discrete):
        return None
    store = read_table(env)
    return Plan(store.interface, FiniteMDP(store))


def read_table(env: gym.Env) -> TableStore:
    bare: Any = env.unwrapped
    observed, acted = env.observation_space, env.action_space
    listed = hasattr(bare, "P")
    if not (
        listed and isinstance(observed, spaces.Discrete) and isinstance(acted, spaces.Discrete)
    ):
        raise ModelError(
            f"{type(bare).__name__} offers no model. Planning needs either Discrete observations "
            "and actions with a toy-text table `P`, or Box observations and a settable state."
        )
    refuse_layers_with_memory(env)
    first, n_states = int(observed.start), int(observed.n)
    actions = list_actions(acted, None)
    wrappers = active_layers(private_copy(env)) if active_layers(env) else []
    table = {
        (state, action): _entries(bare, wrappers, state, action)
        for state, action in itertools.product(range(first, first + n_states), actions.tolist())
    }
    if getattr(bare, "fickle_passenger", False):
        warn_of_model(
            "fickle_passenger is not in Taxi's table P, so the model is incomplete: it plans as "
            "if the passenger never changed destination."
        )
    elif wrappers or has_own_step(env):
        _check_against_steps(env, table)

    rows = np.repeat(np.arange(len(table)), [len(entries) for entries in table.values()])
    flat = np.array(list(itertools.chain(*table.values())), dtype=float).reshape(-1, 4)
    chances, successors, rewards, ends = flat.T
    successors = successors.astype(np.int64) - first
    for entry in np.flatnonzero((successors < 0) | (successors >= n_states))[:1]:
        raise ModelError(
            f"P leads from state {first + rows[entry] // len(actions)} to state "
            f"{first + successors[entry]}, which is not in {observed}."
        )
    return TableStore(
        sparse.coo_array((chances, (rows, successors)), shape=(len(table), n_states)),
        ends.astype(bool),
        np.bincount(rows, chances * rewards, len(table)).reshape(n_states, -1),
        Interface(observed, acted, actions),
        np.array(getattr(bare, "initial_state_distrib", np.ones(n_states)), dtype=float),
    )


def _entries(bare: Any, wrappers: list[gym.Wrapper], state: int, action: Any) -> list[Entry]:
    for layer in wrappers:
        if isinstance(layer, gym.ActionWrapper):
            action = layer.action(action)
    try:
        entries = [(p, s, r, bool(done)) for p, s, r, done in bare.P[state][int(action)]]
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            f"P[{state}][{action}] must list (probability, next_state, reward, terminated): "
            f"{error!r}."
        ) from error
    for layer in reversed(wrappers):
        if isinstance(layer, gym.RewardWrapper):
            entries = [(p, s, float(layer.reward(r)), done) for p, s, r, done in entries]
    return entries


def _check_against_steps(env: gym.Env, table: Table) -> None:
    """Every real step must be one that the table lists."""
    names = [type(layer).__name__ for layer in (*active_layers(env), env.unwrapped)]
    env = private_copy(env)
    bare: Any = env.unwrapped
    pairs = list(table)
    rng = np.random.default_rng(0)
    state, _ = env.reset(seed=0)
    # Toy-text environments keep their state in `s`, which lets the check reach every state.
    can_jump = hasattr(bare, "s") and np.array_equal(bare.s, state)
    for index in np.resize(rng.permutation(len(pairs)), min(_CHECKED_STEPS, 50 * len(pairs))):
        target, action = pairs[index]
        if can_jump:
            state = bare.s = target
        successor, reward, terminated, truncated, _ = env.step(action)
        if not any(
            p > 0
            and s == successor
            and done == terminated
            and abs(r - float(reward)) <= 1e-6 * abs(r)
            for p, s, r, done in table[int(state), action]
        ):
            raise ModelError(
                f"From state {state}, action {action} led to state {successor} with reward "
                f"{reward}, which P does not list. One of {', '.join(names)} changes the dynamics: "
                "remove it, or put the change into P."
            )
        state = env.reset()[0] if terminated or truncated else successor
