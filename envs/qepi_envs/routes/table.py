"""The route by a toy-text table `P`, with the reward and action wrappers around it applied."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.errors import warn_of_model
from qepi_envs.handling.copying import private_copy
from qepi_envs.handling.layers import WITH_MEMORY, active_layers, has_own_step, layers
from qepi_envs.handling.stepping import check_reset, raw_step, reset
from qepi_envs.mdp.finite import FiniteMDP
from qepi_envs.mdp.interface import Interface, list_actions
from qepi_envs.mdp.listing import Entry, Listing, entries_of, is_table, store_from
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan

_CHECKED_STEPS = 5000


def plan(env: gym.Env, options: Options) -> Plan | None:
    """None also where real steps differ from the table. Exploring then sees what they do."""
    observed, acted = env.observation_space, env.action_space
    if not (isinstance(observed, spaces.Discrete) and isinstance(acted, spaces.Discrete)):
        return None
    if _owner(env) is None or any(isinstance(layer, WITH_MEMORY) for layer in layers(env)):
        return None
    altered = bool(active_layers(env)) or has_own_step(env)
    if altered:
        env = private_copy(env)
        check_reset(env)  # a wrapper may read what reset sets
    owner = _owner(env)
    around = active_layers(env)[: len(active_layers(env)) - len(active_layers(owner))]
    interface = Interface(observed, acted, list_actions(acted, None))
    states = range(int(observed.start), int(observed.start + observed.n))
    try:
        pairs = itertools.product(states, interface.actions.tolist())
        listing = {pair: _entries(owner.P, around, *pair) for pair in pairs}
    except Exception:  # P is of another form, or a wrapper needs more than it lists
        if not around and type(env.unwrapped).step is gym.Env.step:
            raise
        return None
    if getattr(owner, "fickle_passenger", False):
        warn_of_model(
            "fickle_passenger is not in Taxi's table P, so the model is incomplete: it plans as "
            "if the passenger never changed destination."
        )
    elif altered and not _steps_are_listed(env, listing):
        return None
    start = getattr(owner, "initial_state_distrib", None)
    return Plan(interface, FiniteMDP(store_from(listing, interface, start)))


def _owner(env: gym.Env) -> Any:
    """The outermost layer that has a table."""
    holders = (*layers(env), env.unwrapped)
    return next((each for each in holders if _has_table(each)), None)


def _has_table(holder: Any) -> bool:
    listed = "P" in vars(holder) or hasattr(type(holder), "P")  # not one passed on by __getattr__
    return listed and is_table(holder.P)


def _entries(table: Any, wrappers: list[gym.Wrapper], state: int, action: Any) -> list[Entry]:
    for layer in wrappers:
        if isinstance(layer, gym.ActionWrapper):
            action = layer.action(action)
    listed = entries_of(table, state, int(action))
    for layer in reversed(wrappers):
        if isinstance(layer, gym.RewardWrapper):
            listed = [(p, s, float(layer.reward(r)), done) for p, s, r, done in listed]
    return listed


def _steps_are_listed(env: gym.Env, listing: Listing) -> bool:
    bare: Any = env.unwrapped
    pairs, rng = [pair for pair, entries in listing.items() if entries], np.random.default_rng(0)
    legal = {
        state: [a for _, a in group] for state, group in itertools.groupby(pairs, lambda p: p[0])
    }
    state = reset(env, 0)
    # Toy-text environments keep their state in `s`, which lets the check reach every state.
    can_jump = _owner(env) is bare and hasattr(bare, "s") and np.array_equal(bare.s, state)
    for index in np.resize(rng.permutation(len(pairs)), min(_CHECKED_STEPS, 50 * len(pairs))):
        target, action = pairs[index]
        if can_jump:
            state = bare.s = target
        elif int(state) in legal:
            action = legal[int(state)][rng.integers(len(legal[int(state)]))]
        else:
            state = reset(env)
            continue
        successor, reward, terminated, truncated = raw_step(env, np.int64(action), state)
        if not any(
            s == successor and p > 0 and done == terminated and abs(r - reward) <= 1e-6 * abs(r)
            for p, s, r, done in listing[int(state), action]
        ):
            return False
        state = reset(env) if terminated or truncated else successor
    return True
