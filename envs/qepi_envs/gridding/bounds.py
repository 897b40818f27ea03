"""Chooses bounds where the observation space has none, by the real return of each choice."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import trange

from qepi_envs.errors import ModelError
from qepi_envs.handling.copying import private_copy
from qepi_envs.handling.layers import time_limit
from qepi_envs.handling.trials import STEPS_WITHOUT_LIMIT, Episode, falls_short, play_episode
from qepi_envs.mdp.rough import GAMMA, Rough
from qepi_envs.mdp.store import Store

Bounds = tuple[np.ndarray, np.ndarray]

_CANDIDATES = 20
_LOOKS, _LOOKING_AXES = 2, 3  # with more axes, a wider grid is too coarse to show anything
_EPISODES = (3, 8, 25)  # more are played only while a candidate leaves nothing to be desired


class _Trial(NamedTuple):
    mean_return: float
    bounds: Bounds
    visited: Bounds
    aimless: bool  # no goal is in sight
    poor: bool


def open_ends(low: np.ndarray, high: np.ndarray) -> Bounds:
    """Older environments write "unbounded" as the largest number of the type."""
    return np.ravel(low) <= -(2**31 - 1), np.ravel(high) >= 2**31 - 1


def choose_bounds(env: gym.Env, seen: np.ndarray, model: Callable[[Bounds], Store]) -> Bounds:
    """Start from the states `seen` in random play, and follow where each model's policy goes."""
    space, own, rng = env.observation_space, private_copy(env), np.random.default_rng(0)
    assert isinstance(space, gym.spaces.Box)
    is_open, limit = open_ends(space.low, space.high), time_limit(env) or STEPS_WITHOUT_LIMIT
    proposal, trials = (seen.min(axis=0), seen.max(axis=0)), list[_Trial]()
    for _ in trange(_CANDIDATES, desc="Choosing bounds", leave=False, disable=None, delay=1):
        low, high = bounds = _covering(space, *proposal)
        trials.append(trial := _try(own, model(bounds), bounds, limit))
        (least, most), span = trial.visited, high - low
        below = is_open[0] & (trial.aimless | (least < low - 0.02 * span))
        above = is_open[1] & (trial.aimless | (most > high + 0.02 * span))
        if not trial.poor and not (below.any() or above.any()):
            break
        if trial.poor and not trial.aimless and len(trials) > 1:
            # On a coarse grid, much depends on where the vertices fall. So try others within.
            ends = [*trials[0].bounds, *trials[0].visited, *_best(trials).visited]
            least, most = _covering(space, np.min(ends, axis=0), np.max(ends, axis=0))
            margin = (most - least) / 2 * rng.uniform(0, 0.3, len(span))
            proposal = np.minimum(least + margin, seen[0]), np.maximum(most - margin, seen[0])
        else:
            proposal = (
                np.where(below, np.minimum(least, low - span / 2), low),
                np.where(above, np.maximum(most, high + span / 2), high),
            )
    best, tried = _best(trials), len(trials)
    looks, (low, high) = _LOOKS * (len(seen[0]) <= _LOOKING_AXES), best.bounds
    # A policy may be content only because something better lies out of its sight.
    while looks and tried < _CANDIDATES:
        low, high = _covering(space, low - (high - low), high + (high - low))
        try:
            wider = _try(own, model((low, high)), (low, high), limit)
        except ModelError:  # so far out, the environment need not work
            break
        gain, looks, tried = wider.mean_return - best.mean_return, looks - 1, tried + 1
        if gain > 0.05 * abs(best.mean_return):
            best, looks = wider, _LOOKS
    logging.getLogger("qepi_agents").warning(
        "The observations are unbounded, so the grid gets bounds=(%s, %s). Of %d tried, these gave "
        "the best return, %.4g. GridMDPWrapper(env, bounds=...) sets others.%s",
        *([float(f"{end:.3g}") for end in ends] for ends in best.bounds),
        tried,
        best.mean_return,
        " The policy still fails with them, so also try a finer grid." if best.poor else "",
    )
    return best.bounds


def _best(trials: list[_Trial]) -> _Trial:
    return max(reversed(trials), key=lambda trial: trial.mean_return)


def _covering(space: gym.spaces.Box, low: np.ndarray, high: np.ndarray) -> Bounds:
    """These at the space's open ends, and its own elsewhere."""
    no_low, no_high = open_ends(space.low, space.high)
    centred = no_low & no_high & (low < 0) & (high > 0)  # so that 0 is a vertex
    reach = np.maximum(-low, high)
    low, high = np.where(centred, -reach, low), np.where(centred, reach, high)
    low, high = (
        np.where(no_low, low, space.low.ravel()),
        np.where(no_high, high, space.high.ravel()),
    )
    still = high <= low
    return low - still * no_low, high + still * no_high


def _try(env: gym.Env, store: Store, bounds: Bounds, limit: int) -> _Trial:
    rough, episodes = Rough(store), list[Episode]()
    # An agent solves the model only so far, so a policy that rests on near ties must not pass.
    rough.q += np.random.default_rng(0).normal(0, 1e-4 * np.abs(rough.q).max(), rough.q.shape)
    every_step_pays = np.median(store.rewards) > store.rewards.max() / 2 > 0
    for count in _EPISODES:
        episodes += [play_episode(env, rough, GAMMA, i, limit) for i in range(len(episodes), count)]
        # Where every step pays, an episode that ends has failed, however late.
        fell = every_step_pays and any(episode.terminated for episode in episodes)
        span = rough.values.min(), rough.values.max()
        poor = fell or falls_short(episodes, span, store.noisy)
        if poor:
            break
    states = np.concatenate([episode.observations for episode in episodes])
    states = states.reshape(len(states), -1)
    return _Trial(
        float(np.mean([episode.total for episode in episodes])),
        bounds,
        visited=(states.min(axis=0), states.max(axis=0)),
        aimless=np.ptp(rough.q) <= 1e-3 * np.abs(rough.q).max(),
        poor=poor,
    )
