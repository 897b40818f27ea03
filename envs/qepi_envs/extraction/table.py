"""The builder for a toy-text table `P`, with the reward and action wrappers around it applied."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.extraction.enumeration.builder import enumerate_states
from qepi_envs.extraction.model import Model
from qepi_envs.extraction.source import Source
from qepi_envs.mdp.toy_text import Entry, Listing, entries_of, is_table, store_from
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.wrappers import (
    WITH_MEMORY,
    active_layers,
    has_own_step,
    is_stock,
    layers,
)

_MOST_VERIFIED_STEPS = 5000


def read_table(source: Source) -> Model | None:
    """None if there is no table, or if real steps differ from it."""
    env = source.env
    states = env.observation_space
    actions = env.action_space
    if not (isinstance(states, spaces.Discrete) and isinstance(actions, spaces.Discrete)):
        return None
    owner = _owner(env)
    if owner is None or any(isinstance(layer, WITH_MEMORY) for layer in layers(env)):
        return None
    fickle = bool(getattr(owner, "fickle_passenger", False))
    stock = is_stock(env)
    listing = _read(env, source.actions) if stock else _read_and_verify(source, fickle)
    if listing is None:
        return None
    store = store_from(listing, states, actions, getattr(owner, "initial_state_distrib", None))
    rewards = [] if stock else [entry[2] for entries in listing.values() for entry in entries]
    return Model(
        store,
        source.limits(),
        noisy=fickle or any(len(entries) > 1 for entries in listing.values()),
        reward_range=np.ptp([0, *filter(np.isfinite, rewards)]),
        fickle_passenger=fickle,
        stock=stock,
        skips_validation=stock or fickle,  # a fickle passenger has a warning of its own
    )


def _read_and_verify(source: Source, fickle: bool) -> Listing | None:
    with source.simulator() as simulator:  # a wrapper may read what reset sets
        own = simulator.env
        listing = _read(own, source.actions)
        if listing is None or fickle:
            return listing
        # Of Gymnasium's own, only Taxi shows a mask, and that marks actions which do nothing.
        masked = simulator.masks.has_method or (has_own_step(own) and source.rollout().masked)
        may_jump = _owner(own) is own.unwrapped and not masked
        if not _lists_real_steps(simulator, listing, may_jump):
            return None
    return _without_masked(source, listing) if masked else listing


def _read(env: gym.Env, actions: np.ndarray) -> Listing | None:
    owner = _owner(env)
    space: Any = env.observation_space
    around = active_layers(env)[: len(active_layers(env)) - len(active_layers(owner))]
    states = range(int(space.start), int(space.start + space.n))
    try:
        pairs = itertools.product(states, actions.tolist())
        return {pair: _entries(owner.P, around, *pair) for pair in pairs}
    except Exception:  # P is of another form, or a wrapper needs more than it lists
        if not around and type(env.unwrapped).step is gym.Env.step:
            raise
        return None


def _lists_real_steps(simulator: Simulator, listing: Listing, may_jump: bool) -> bool:
    """Toy-text environments keep their state in `s`, which lets this jump to every state."""
    bare: Any = simulator.env.unwrapped
    rng = np.random.default_rng(0)
    pairs = [pair for pair, entries in listing.items() if entries]
    by_state = itertools.groupby(pairs, lambda pair: pair[0])
    listed = {state: [action for _, action in group] for state, group in by_state}
    simulator.reset()
    may_jump &= np.array_equal(getattr(bare, "s", ()), simulator.observation)
    count = min(_MOST_VERIFIED_STEPS, 50 * len(pairs))
    for index in np.resize(rng.permutation(len(pairs)), count).tolist():
        state = int(simulator.observation)
        if may_jump:
            state, action = pairs[index]
            bare.s = simulator.observation = state
        elif state in listed:
            allowed = list(filter(simulator.allows, listed[state])) or listed[state]
            action = allowed[rng.integers(len(allowed))]
        else:
            simulator.reset()
            continue
        step = simulator.step(np.int64(action))
        if not any(_matches(entry, step) for entry in listing[state, action]):
            return False
        if step.terminated or step.truncated or int(step.next_observation) not in listed:
            simulator.reset()
    return True


def _matches(entry: Entry, step: Step) -> bool:
    chance, successor, reward, ends = entry
    if successor != step.next_observation or not chance > 0:
        return False
    timed_out = (step.terminated or step.truncated) and not step.terminal
    return abs(reward - step.reward) <= 1e-6 * abs(reward) and (ends == step.terminal or timed_out)


def _without_masked(source: Source, listing: Listing) -> Listing:
    """Only stepping shows each state's mask."""
    enumerated = enumerate_states(source, samples=32).store
    if enumerated.rewards.size != len(listing):  # too many to number as the table does
        return listing
    masked = set(itertools.compress(listing, enumerated.rewards.ravel() == -np.inf))
    # A mask that only marks costly ways to stand still changes no value, so they may stay.
    least = min(0, enumerated.rewards.max(axis=1).min())
    stand_still = all(
        successor == pair[0] and not ends and reward <= least and reward < 0
        for pair in masked
        for _, successor, reward, ends in listing[pair]
    )
    if stand_still:
        return listing
    return {pair: [] if pair in masked else entries for pair, entries in listing.items()}


def _owner(env: gym.Env) -> Any:
    """The outermost layer that has a table."""
    return next(filter(_has_table, (*layers(env), env.unwrapped)), None)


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
