"""The route by a toy-text table `P`, with the reward and action wrappers around it applied."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.diagnostics.assumed import Assumed, Built
from qepi_envs.diagnostics.findings import OfModel
from qepi_envs.diagnostics.tables import steps_are_listed
from qepi_envs.extraction import exploring
from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.interface import Interface, list_actions
from qepi_envs.mdp.listing import Entry, Listing, entries_of, is_table, store_from
from qepi_envs.simulation.game import Game, sandbox, wander
from qepi_envs.simulation.layers import WITH_MEMORY, active_layers, has_own_step, is_stock, layers


def plan(subject: Subject) -> Plan | None:
    """None also where real steps differ from the table. Exploring then sees what they do."""
    env, observed, acted = subject.env, subject.env.observation_space, subject.env.action_space
    if not (isinstance(observed, spaces.Discrete) and isinstance(acted, spaces.Discrete)):
        return None
    if _owner(env) is None or any(isinstance(layer, WITH_MEMORY) for layer in layers(env)):
        return None
    interface = Interface(observed, acted, list_actions(acted, None))
    fickle, stock = getattr(_owner(env), "fickle_passenger", False), is_stock(env)
    listing = _read(env, interface) if stock else _read_and_check(subject, interface, fickle)
    if listing is None:
        return None
    store = store_from(listing, interface, getattr(_owner(env), "initial_state_distrib", None))
    rewards = [] if stock else [entry[2] for entries in listing.values() for entry in entries]
    noisy = fickle or any(len(entries) > 1 for entries in listing.values())
    prize = np.ptp([0, *filter(np.isfinite, rewards)])
    assumed = Assumed(subject.clock, noisy=noisy, prize=prize, stock=stock, proven=stock or fickle)
    return Plan(interface, Built(store, assumed, (OfModel.FICKLE(),) * fickle))


def _read_and_check(subject: Subject, interface: Interface, fickle: bool) -> Listing | None:
    with sandbox(subject.env, 0) as own:  # a wrapper may read what reset sets
        listing = _read(own, interface)
        if listing is None or fickle:
            return listing
        game = Game(own, interface.actions, subject.clock)
        masked = _has_masks(game)
        if not steps_are_listed(
            game, listing, may_jump=_owner(own) is own.unwrapped and not masked
        ):
            return None
    return _without_masked(subject, listing) if masked else listing


def _read(env: gym.Env, interface: Interface) -> Listing | None:
    owner, observed = _owner(env), interface.observation_space
    around = active_layers(env)[: len(active_layers(env)) - len(active_layers(owner))]
    states = range(int(observed.start), int(observed.start + observed.n))  # type: ignore[attr-defined]
    try:
        pairs = itertools.product(states, interface.actions.tolist())
        return {pair: _entries(owner.P, around, *pair) for pair in pairs}
    except Exception:  # P is of another form, or a wrapper needs more than it lists
        if not around and type(env.unwrapped).step is gym.Env.step:
            raise
        return None


def _has_masks(game: Game) -> bool:
    """Of Gymnasium's own, only Taxi has one, and that marks actions which do nothing."""
    if game.masks.has_method or not has_own_step(game.env):
        return game.masks.has_method
    for number in wander(game, 1000):
        if game.shows_mask():
            return True
        game.step(game.actions[number])
    return False


def _without_masked(subject: Subject, listing: Listing) -> Listing:
    """Only play shows each state's mask."""
    explored = exploring.build(subject, samples=32).store
    if explored.rewards.size != len(listing):  # too many to number as the table does
        return listing
    masked = set(itertools.compress(listing, explored.rewards.ravel() == -np.inf))
    legal = {pair: [] if pair in masked else entries for pair, entries in listing.items()}
    # A mask that only marks costly ways to stand still changes no value, so they may stay.
    least = min(0, explored.rewards.max(axis=1).min())
    idle = all(
        successor == pair[0] and not ends and paid <= least and paid < 0
        for pair in masked
        for _, successor, paid, ends in listing[pair]
    )
    return listing if idle else legal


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
