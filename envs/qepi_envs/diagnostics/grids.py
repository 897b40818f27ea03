"""Checks on a grid's model, and on the dynamics that it is made from."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.findings import Finding, OfModel
from qepi_envs.extraction.grid.comparing import call_dynamics, differ, random_states
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Dynamics, Interface, Outcomes
from qepi_envs.mdp.readout import flatten
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.game import Clock, Game, wander
from qepi_envs.simulation.layers import suspects
from qepi_envs.simulation.noise import Noise

TOLERANCE = 1e-4  # as a share of an axis or of the rewards' scale; observations are float32
_ROUNDING = 3e-7  # of float32, with some room
PLAYED_STEPS = 240
_EPISODE_STEPS = 60


class Play(NamedTuple):
    """Steps of ordinary episodes."""

    states: np.ndarray
    actions: np.ndarray
    scenarios: np.ndarray  # of the noise that each had
    shown: np.ndarray  # the observed numbers afterwards
    outcomes: Outcomes


def play(env: gym.Env, noise: Noise, interface: Interface, clock: Clock) -> Play:
    """Random actions from ordinary resets, with no state set. Steps that ran out of time go."""
    game, space, rows = Game(env, interface.actions, clock), interface.observation_space, []
    for scenario, number in enumerate(wander(game, PLAYED_STEPS, longest=_EPISODE_STEPS)):
        before, action = flatten(space, game.observation), interface.actions[number]
        noise.repeat(scenario)
        reward = game.step(action)
        if game.ended or not game.over or clock.steps == 1:
            after = flatten(space, game.observation)
            rows.append((before, action, scenario, after, reward, game.terminated))
    before, actions, scenarios, after, rewards, ends = map(np.array, zip(*rows, strict=True))
    outcomes = interface.states_of(after), rewards, ends
    return Play(interface.states_of(before), actions, scenarios, after, outcomes)


def first_fault(grid: Grid, played: Play, replay: Callable[[np.ndarray], Outcomes]) -> str | None:
    """Describe a step that `replay`, from its state, gets wrong beyond its own scatter."""
    real, first, second = played.outcomes, replay(played.states), replay(played.states)
    wrong = differ(grid, real, first, TOLERANCE)
    if differ(grid, first, second, TOLERANCE).any():  # noise that no seed controls

        def gaps(one: Outcomes, other: Outcomes) -> np.ndarray:
            return np.array([grid.distance(one[0], other[0]), np.abs(one[1] - other[1])])

        floor = TOLERANCE * np.array([1, np.abs(real[1]).max()])
        if (np.median(gaps(real, first), 1) <= 2 * gaps(first, second).mean(1) + floor).all():
            return None
    # A rounded observation can fall on the other side of a threshold.
    rounding = _ROUNDING * np.maximum(np.abs(played.states), grid.span)
    for nudge in np.concatenate([np.eye(grid.ndim), -np.eye(grid.ndim)]):
        if wrong.sum() > 1:
            wrong &= differ(grid, real, replay(played.states + nudge * rounding), TOLERANCE)
    if wrong.sum() <= 1:
        return None
    row = int(np.argmax(wrong))
    was, got = (
        f"{o[0][row]} (reward {o[1][row]:g}, terminated {o[2][row]})" for o in (real, first)
    )
    return (
        f"from {played.states[row]}, action {played.actions[row]} led to {was} in an episode, "
        f"but to {got} in the model."
    )


def check_dynamics(dynamics: Dynamics, grid: Grid, played: Play) -> Iterator[Finding]:
    """The user's own model may differ on purpose, so this is no refusal."""

    def replay(states: np.ndarray) -> Outcomes:
        pairs = zip(states, played.actions, strict=True)
        rows = [call_dynamics(dynamics, state[None], action) for state, action in pairs]
        successors, rewards, ends = map(np.concatenate, zip(*rows, strict=True))
        return successors, rewards, ends

    if fault := first_fault(grid, played, replay):
        yield OfModel.DYNAMICS_DIFFER(fault=fault)


def check_layout(grid: Grid, whole: bool, played: Play | None) -> Iterator[Finding]:
    if whole and not np.array_equal(grid.span + 1, grid.shape):
        yield OfModel.NOT_WHOLE(grid=grid, shape=tuple(int(n) + 1 for n in grid.span))
    if played is not None and grid.outside(played.states[:1])[0]:
        yield OfModel.STARTS_OUTSIDE(start=played.states[0], grid=grid)


def check_periodic(dynamics: Dynamics, grid: Grid, action: Any) -> Iterator[Finding]:
    """For noiseless dynamics: both ends of a periodic axis must behave as one point."""
    for axis in grid.periodic:
        low, high = random_states(grid, 32), random_states(grid, 32)
        low[:, axis], high[:, axis] = grid.low[axis], grid.high[axis]
        ends = (call_dynamics(dynamics, states, action) for states in (low, high))
        if differ(grid, next(ends), next(ends), 100 * TOLERANCE).mean() > 0.25:
            yield OfModel.NOT_PERIODIC(axis=axis, low=grid.low[axis], high=grid.high[axis])


def check_bounds(grid: Grid, played: Play | None, share_outside: float) -> Iterator[Finding]:
    """Vertices at the edge often lead outside. That matters only if ordinary play does too."""
    if share_outside > 0.1 and (played is None or grid.outside(played.states).mean() > 0.25):
        yield OfModel.CLIPPED(share=share_outside)


def check_purpose(env: gym.Env, store: Store) -> Iterator[Finding]:
    if (least := store.rewards.min()) == store.rewards.max() and not store.can_end:
        yield OfModel.AIMLESS_GRID(grid=store.interface.grid, reward=least, suspects=suspects(env))
