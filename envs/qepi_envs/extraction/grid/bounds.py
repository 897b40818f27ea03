"""Chooses bounds where the observation space has none, by the real return of each choice."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.assumed import Built
from qepi_envs.diagnostics.episodes import Court, Greedy, Shortfall, promises, totals
from qepi_envs.errors import ModelError
from qepi_envs.extraction.grid.finding import Bounds
from qepi_envs.mdp.rough import Rough
from qepi_envs.progress import Progress
from qepi_envs.simulation.game import Clock, sandbox

_LOOKS, _LOOKING_AXES = 2, 3  # with more axes, a wider grid is too coarse to show anything
_EPISODES = (3, 8, 25)  # more are played only while a candidate leaves nothing to be desired
_SHORTER = "GridMDPWrapper(env, bounds=...) spares the search."


class _Trial(NamedTuple):
    mean_return: float
    bounds: Bounds
    visited: Bounds
    aimless: bool  # no goal is in sight
    poor: bool


def choose_bounds(
    env: gym.Env,
    clock: Clock,
    limits: Bounds,
    seen: np.ndarray,
    draft: Callable[[Bounds], Built],
    tries: int,
) -> Bounds:
    """`limits` are infinite at the open ends. `seen` holds the states of some random play."""
    with sandbox(env, 0) as own, Progress("Choosing bounds", _SHORTER, unit=" tries") as progress:

        def attempt(low: np.ndarray, high: np.ndarray) -> _Trial:
            trial = _try(own, clock, draft(bounds := _covering(limits, low, high)), bounds)
            progress.advance(1, left=_LOOKS + 3 * trial.poor)
            return trial

        best = _best(list(itertools.islice(_follow_play(attempt, limits, seen), tries)))
        if seen.shape[1] <= _LOOKING_AXES:
            best = _look_further(attempt, best, most=tries - progress.done)
    logging.getLogger("qepi_agents").warning(
        "The observations have no useful bounds, so the grid gets bounds=(%s, %s). Of %d tried, "
        "these gave the best return, %.4g. GridMDPWrapper(env, bounds=...) sets others.",
        *([float(f"{end:.3g}") for end in ends] for ends in best.bounds),
        progress.done,
        best.mean_return,
    )
    return best.bounds


def serve_as_well(
    env: gym.Env, clock: Clock, wide: Bounds, narrow: Bounds, draft: Callable[[Bounds], Built]
) -> bool:
    with suppress(ModelError), sandbox(env, 0) as own:  # so far out, the environment need not work
        first, second = (_try(own, clock, draft(each), each) for each in (wide, narrow))
        return not (first.poor or _gains(second, first))
    return False


def _gains(trial: _Trial, other: _Trial) -> bool:
    return trial.mean_return - other.mean_return > 0.05 * abs(other.mean_return)


def _follow_play(
    attempt: Callable[..., _Trial], limits: Bounds, seen: np.ndarray
) -> Iterator[_Trial]:
    """Start from the states that were seen, and widen to where each model's policy goes."""
    proposal, trials = (seen.min(axis=0), seen.max(axis=0)), list[_Trial]()
    rng = np.random.default_rng(0)
    while True:
        trials.append(trial := attempt(*proposal))
        yield trial
        (low, high), (least, most) = trial.bounds, trial.visited
        span = high - low
        below = np.isinf(limits[0]) & (trial.aimless | (least < low - 0.02 * span))
        above = np.isinf(limits[1]) & (trial.aimless | (most > high + 0.02 * span))
        if not trial.poor and not (below.any() or above.any()):
            return
        if trial.poor and not trial.aimless and len(trials) > 1:
            # On a coarse grid, much depends on where the vertices fall. So try others within.
            ends = [*trials[0].bounds, *trials[0].visited, *_best(trials).visited]
            least, most = _covering(limits, np.min(ends, axis=0), np.max(ends, axis=0))
            margin = (most - least) / 2 * rng.uniform(0, 0.3, len(span))
            proposal = np.minimum(least + margin, seen[0]), np.maximum(most - margin, seen[0])
        else:
            proposal = (
                np.where(below, np.minimum(least, low - span / 2), low),
                np.where(above, np.maximum(most, high + span / 2), high),
            )


def _look_further(attempt: Callable[..., _Trial], best: _Trial, most: int) -> _Trial:
    """A policy may be content only because something better lies out of its sight."""
    looks, (low, high) = _LOOKS, best.bounds
    with suppress(ModelError):  # so far out, the environment need not work
        for _ in range(most):
            wider = attempt(low - (high - low), high + (high - low))
            (low, high), looks = wider.bounds, looks - 1
            if _gains(wider, best):
                best, looks = wider, _LOOKS
            if not looks:
                break
    return best


def _best(trials: list[_Trial]) -> _Trial:
    return max(reversed(trials), key=lambda trial: trial.mean_return)


def _covering(limits: Bounds, low: np.ndarray, high: np.ndarray) -> Bounds:
    """These at the open ends, and the limits elsewhere."""
    no_low, no_high = np.isinf(limits)
    centred = no_low & no_high & (low < 0) & (high > 0)  # so that 0 is a vertex
    reach = np.maximum(-low, high)
    low, high = np.where(centred, -reach, low), np.where(centred, reach, high)
    low, high = np.where(no_low, low, limits[0]), np.where(no_high, high, limits[1])
    still = high <= low
    return low - still * no_low, high + still * no_high


def _try(env: gym.Env, clock: Clock, draft: Built, bounds: Bounds) -> _Trial:
    store, rough = draft.store, Rough(draft.store)
    # An agent solves the model only so far, so a policy that rests on near ties must not pass.
    shaken = rough.q + np.random.default_rng(0).normal(0, 1e-4 * abs(rough.q).max(), rough.q.shape)
    policy, court = Greedy(store.interface, [shaken]), Court(env, store.interface, clock)
    every_step_pays = np.median(store.rewards) > store.rewards.max() / 2 > 0
    for count in _EPISODES:
        episodes = court.play(policy, count)
        promised, prize = promises(store, policy, episodes, court.length), 0.0
        short = Shortfall.of(
            promised, episodes, np.ptp(rough.values), prize if draft.assumed.noisy else None
        )
        # Where every step pays, an episode that ends has failed, however late.
        if poor := short.is_clear or (every_step_pays and any(each.ended for each in episodes)):
            break
    states = np.concatenate([store.interface.points(each.observations) for each in episodes])
    return _Trial(
        float(totals(episodes).mean()),
        bounds,
        visited=(states.min(axis=0), states.max(axis=0)),
        aimless=np.ptp(shaken) <= 1e-3 * np.abs(shaken).max(),
        poor=poor,
    )
