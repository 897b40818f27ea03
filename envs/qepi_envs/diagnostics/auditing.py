"""Checks, in ordinary play, that snapshots are faithful and that observations hide nothing."""

import math
import random
from collections.abc import Iterator
from types import FunctionType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.extraction.enumeration.searching import Search
from qepi_envs.mdp.catalogue import quick_key
from qepi_envs.simulation.attributes import walk
from qepi_envs.simulation.digests import Digest, digest
from qepi_envs.simulation.game import Game, wander
from qepi_envs.simulation.noise import repeater
from qepi_envs.simulation.snapshots import Camera, Snapshot
from qepi_envs.simulation.stepping import raw_step
from qepi_envs.simulation.surroundings import outside

_UNSEEN = -1
_TWIN_STEPS = 500  # noisy steps that are repeated from both arrivals, with the same noise


class Result(NamedTuple):
    successor: Any  # None where the episode ends
    reward: float


class Aliasing(NamedTuple):
    """How steps differed between two arrivals at one observation."""

    in_reward: bool
    in_motion: bool
    for_the_better: bool  # so that a model of first arrivals may overlook a better policy


def snapshots_serve(camera: Camera, game: Game, steps: int = 100) -> bool:
    """Whether snapshots repeat real steps, given the same noise.

    They are restored out of order, or state that they all share would seem to be restored too.
    """
    moments: list[tuple[Snapshot, Any, list[Any], int, Any]] = []
    shared, may_misstep = _shared_state(game.env), False
    for step, number in enumerate(wander(game, steps)):
        # A mask in `info` or the observation cannot be asked for again after a restore.
        if not game.masks.has_method and len(game.legal()) < len(game.actions):
            may_misstep = may_misstep or _shared_state(game.env) != shared
        snapshot, action = camera.take(game.env), game.actions[number]
        repeater(generators := camera.generators)(step)
        reward = game.step(action)
        real = quick_key(game.observation), reward, game.terminated
        moments.append((snapshot, number, generators, step, real))
        camera.constants.look(step)
    camera.constants.review()
    if may_misstep:
        return False
    random.Random(0).shuffle(moments)
    try:
        for snapshot, number, generators, step, real in moments:
            env, action = snapshot(), game.actions[number]
            if game.masks.has_method and number not in game.masks.legal(env, None, None):
                return False
            repeater(generators)(step)
            observation, reward, terminated, *_ = raw_step(env, action)
            if (quick_key(observation), reward, terminated) != real:
                return False
    except ModelError:  # real play did not fail
        return False
    return True


def audit(search: Search, game: Game) -> Aliasing:
    tally, pairs = search.tally, list(_twins(search, game))
    rewards = tally.means()
    most_paid, can_end = rewards[np.isfinite(rewards)].max(), tally.has_ends
    moved = [later for first, later in pairs if first.successor != later.successor]
    paid = [
        later.reward - first.reward
        for first, later in pairs
        if first.successor == later.successor
        and not math.isclose(first.reward, later.reward, rel_tol=1e-6)
    ]
    unknown = [_UNSEEN] if can_end else [_UNSEEN, None]
    better = any(later.reward > most_paid or later.successor in unknown for later in moved)
    return Aliasing(bool(paid), bool(moved), better or any(gain > 0 for gain in paid))


def is_deterministic(game: Game) -> bool:
    """Whether the same actions always have the same results, whatever the seed."""

    def record(seed: int) -> list[Any]:
        game.reset(seed)
        return [
            (game.step(game.actions[number]), quick_key(game.observation))
            for number in wander(game, 500)
        ]

    return record(1) == record(2)


def _shared_state(env: gym.Env) -> list[Digest]:
    closures = [value for _, value in walk(env) if isinstance(value, FunctionType)]
    data = [value for _, value in outside(env) if isinstance(value, int | list | dict)]
    return list(map(digest, closures + data))


def _twins(search: Search, game: Game) -> Iterator[tuple[Result, Result]]:
    """One action's results from a state's first arrival and from one in random play, if unlike."""
    tally, twin_steps, recorded = search.tally, _TWIN_STEPS, search.tally.first_samples()
    steps = int(np.clip(10 * len(tally.counts), 3000, 10_000))
    for step, number in enumerate(wander(game, steps, seed=1)):
        state, action = tally.find(game.observation), game.actions[number]
        pair, is_known = (state or 0) * tally.n_actions + number, state in search.depths
        if is_known and pair in tally.forbidden:  # the mask depends on something unseen
            yield Result(state, -math.inf), Result(None, math.inf)
        elif pair in search.noisy and twin_steps and game.steps + 1 < game.clock.steps and is_known:
            twin_steps, here = twin_steps - 1, search.camera.take(game.env)
            first = search.snapshots[state]  # type: ignore[index]
            yield _repeat(search, first, action, step), _repeat(search, here, action, step)
            here()
        reward = game.step(action)
        if is_known and pair not in search.noisy and tally.counts[pair]:
            successor, paid = recorded(pair)
            later = None if game.terminated else tally.find(game.observation, missing=_UNSEEN)
            # Where time may have run out, the flags and the last observation prove nothing.
            if game.truncated or (game.over and not game.ended):
                later = successor
            if later != successor or reward != paid:
                yield Result(successor, paid), Result(later, reward)
    tally.effort.spend(steps, len(tally))


def _repeat(search: Search, snapshot: Snapshot, action: Any, scenario: int) -> Result:
    env = snapshot()
    repeater(search.drawn)(scenario)
    observation, reward, terminated, *_ = raw_step(env, action)
    return Result(None if terminated else quick_key(observation), reward)
