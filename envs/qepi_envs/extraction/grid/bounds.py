"""Chooses a grid's bounds: the observation space's if they will do, or else by real returns."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import find_builtin
from qepi_envs.errors import ModelError
from qepi_envs.extraction.draft import DraftSolution
from qepi_envs.extraction.grid.layout import integer_axes
from qepi_envs.extraction.inference.state import InferredState
from qepi_envs.extraction.model import Model
from qepi_envs.extraction.source import Source
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.observations import Bounds
from qepi_envs.options import Options
from qepi_envs.progress import Progress
from qepi_envs.simulation.evaluator import (
    Evaluator,
    GreedyPolicy,
    returns_of,
)
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.state_access import StateAccess

_VAST = 50  # times what the random rollout covers: such bounds may only mean that there are none
_WIDER_TRIES = 2  # in a row that gain nothing
_WIDER_AXES = 3  # with more axes, a wider grid is too coarse to show anything
_EPISODES = (3, 8, 25)  # more are run only while a candidate shows no fault
_SHORTER = "GridMDPWrapper(env, bounds=...) spares the search."


class _Trial(NamedTuple):
    mean_return: float
    bounds: Bounds
    visited: Bounds
    sees_no_goal: bool  # all actions are worth the same everywhere
    poor: bool


def choose_bounds(
    source: Source, state: InferredState, draft: Callable[[Options, Bounds], Model]
) -> Options:
    """The options with `to_state`, `periodic` and `bounds` filled in. `draft` builds a model."""
    options = replace(source.options, to_state=state.state_map)
    if builtin := find_builtin(source.env):
        usual = StateAccess.of_state(len(builtin.axis_names))
        if state.access is None or state.access.sources == usual.sources:
            return options  # its own bounds serve
    if options.periodic is None and state.access:
        options = replace(options, periodic=[axis for axis, *_ in state.access.periods])
    if options.bounds is not None:
        return options

    seen, after = (state.state_map(x) if state.state_map else x for x in source.observed())
    visited = np.array([seen.min(axis=0), seen.max(axis=0)])
    reach = np.ptp(seen, axis=0)
    integer = integer_axes(source, state)
    may_shrink = ~integer & ~np.isin(np.arange(len(reach)), options.periodic or ())
    unbounded = np.array([[-np.inf], [np.inf]])
    bounds = np.array(state.bounds)
    if any(step.truncated for step in source.rollout().steps):
        # An axis may count the steps until the time limit. No step starts from its last value.
        moves = after - seen
        counts_steps = integer & (moves == moves[0]).all(axis=0) & (np.abs(moves[0]) == 1)
        bounds = np.where(counts_steps, visited, bounds)
    if state.is_indirect and len(reach) > 2:  # with so few vertices an axis, none can go to waste
        bounds = np.where(may_shrink & (bounds[1] - bounds[0] > 2 * reach), unbounded, bounds)

    drafts, final, tries = _search_options(source, options, len(reach), state.is_indirect)
    attempt = partial(draft, drafts)
    if np.isfinite(bounds).all():
        vast = may_shrink & (reach > 0) & (bounds[1] - bounds[0] > _VAST * reach)
        narrow = np.where(vast, visited, bounds)
        if not vast.any() or _serve_as_well(source, (*bounds,), (*narrow,), attempt):
            return replace(options, bounds=(*bounds,))
        bounds = np.where(vast, unbounded, bounds)
    found = _search(source, (*bounds,), seen, attempt, tries)
    return replace(final, bounds=tuple(np.clip(found, *state.bounds)))


def _search_options(
    source: Source, options: Options, axes: int, is_indirect: bool
) -> tuple[Options, Options, int]:
    """The options for the drafts, those for the final model, and the most drafts."""
    space = source.env.action_space
    actions = options.actions
    if isinstance(space, spaces.Box) and space.low.size == 1 and actions is None:
        actions = 5 if axes <= 3 else 3
    small = replace(options, resolution="draft" if axes <= 2 else "coarse", actions=actions)
    if not is_indirect:
        # Much depends on where the vertices fall, so the final model has the drafts' resolution.
        return (options, options, 20) if axes <= 2 else (small, small, 20)
    if axes > 2 and options.resolution == "fine" and len(source.actions) <= 5:
        return small, replace(options, resolution="finer"), 6
    return small, options, 6


def _search(
    source: Source, limits: Bounds, seen: np.ndarray, draft: Callable[[Bounds], Model], tries: int
) -> Bounds:
    """`limits` are infinite at the ends to search. `seen` holds the random rollout's states."""
    progress = Progress("Choosing bounds", _SHORTER, unit=" tries")
    with source.simulator() as simulator, progress:

        def attempt(low: np.ndarray, high: np.ndarray) -> _Trial:
            bounds = _covering(limits, low, high)
            trial = _try(simulator, draft(bounds), bounds)
            progress.advance(1, left=_WIDER_TRIES + (3 if trial.poor else 0))
            return trial

        best = _best(list(itertools.islice(_follow_policy(attempt, limits, seen), tries)))
        if seen.shape[1] <= _WIDER_AXES:
            best = _try_wider(attempt, best, most=tries - progress.done)
    logging.getLogger("qepi_agents").warning(
        "The observations have no useful bounds, so the grid gets bounds=(%s, %s). Of %d tried, "
        "these gave the best return, %.4g. GridMDPWrapper(env, bounds=...) sets others.",
        *([float(f"{end:z.3g}") for end in ends] for ends in best.bounds),
        progress.done,
        best.mean_return,
    )
    return best.bounds


def _serve_as_well(
    source: Source, wide: Bounds, narrow: Bounds, draft: Callable[[Bounds], Model]
) -> bool:
    with suppress(ModelError), source.simulator() as simulator:  # so far out, steps may fail
        first, second = (_try(simulator, draft(each), each) for each in (wide, narrow))
        return not (first.poor or _gains(second, first))
    return False


def _gains(trial: _Trial, other: _Trial) -> bool:
    return trial.mean_return - other.mean_return > 0.05 * abs(other.mean_return)


def _follow_policy(
    attempt: Callable[..., _Trial], limits: Bounds, seen: np.ndarray
) -> Iterator[_Trial]:
    """Start from the states that were seen, and widen to where each model's policy goes."""
    proposal = seen.min(axis=0), seen.max(axis=0)
    trials: list[_Trial] = []
    rng = np.random.default_rng(0)
    while True:
        trial = attempt(*proposal)
        trials.append(trial)
        yield trial
        low, high = trial.bounds
        least, most = trial.visited
        span = high - low
        below = np.isinf(limits[0]) & (trial.sees_no_goal | (least < low - 0.02 * span))
        above = np.isinf(limits[1]) & (trial.sees_no_goal | (most > high + 0.02 * span))
        if not trial.poor and not (below.any() or above.any()):
            return
        if trial.poor and not trial.sees_no_goal and len(trials) > 1:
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


def _try_wider(attempt: Callable[..., _Trial], best: _Trial, most: int) -> _Trial:
    """A policy may stay within its bounds only because something better lies beyond them."""
    low, high = best.bounds
    failures = 0
    with suppress(ModelError):  # so far out, steps may fail
        for _ in range(most):
            wider = attempt(low - (high - low), high + (high - low))
            low, high = wider.bounds
            failures += 1
            if _gains(wider, best):
                best = wider
                failures = 0
            if failures == _WIDER_TRIES:
                break
    return best


def _best(trials: list[_Trial]) -> _Trial:
    return max(reversed(trials), key=lambda trial: trial.mean_return)


def _covering(limits: Bounds, low: np.ndarray, high: np.ndarray) -> Bounds:
    """`low` and `high` at the open ends, and the limits elsewhere."""
    no_low, no_high = np.isinf(limits)
    centred = no_low & no_high & (low < 0) & (high > 0)  # so that 0 is a vertex
    reach = np.maximum(-low, high)
    low = np.where(no_low, np.where(centred, -reach, low), limits[0])
    high = np.where(no_high, np.where(centred, reach, high), limits[1])
    empty = high <= low
    return np.where(empty & no_low, low - 1, low), np.where(empty & no_high, high + 1, high)


def _try(simulator: Simulator, model: Model, bounds: Bounds) -> _Trial:
    store = model.store
    discretizer = store.discretizer
    assert isinstance(discretizer, GridDiscretizer)
    draft = DraftSolution(store)
    # An agent solves the model only so far, so a policy that rests on near ties must not pass.
    q = draft.q + np.random.default_rng(0).normal(0, 1e-4 * abs(draft.q).max(), draft.q.shape)
    policy = GreedyPolicy(discretizer, [q])
    evaluator = Evaluator(simulator, discretizer)
    rewards_survival = np.median(store.rewards) > store.rewards.max() / 2 > 0
    for count in _EPISODES:
        episodes = evaluator.episodes(policy, count)
        shortfall = evaluator.shortfall(
            store, policy, episodes, np.ptp(draft.values), model.noisy_reward_range
        )
        failed_to_survive = rewards_survival and any(each[-1].terminal for each in episodes)
        poor = shortfall.is_clear or failed_to_survive
        if poor:
            break
    states = discretizer.points_of([x for e in episodes for x in e.observations])
    return _Trial(
        float(returns_of(episodes).mean()),
        bounds,
        visited=(states.min(axis=0), states.max(axis=0)),
        sees_no_goal=np.ptp(q) <= 1e-3 * np.abs(q).max(),
        poor=poor,
    )
