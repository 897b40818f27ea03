"""Checks that setting a state and stepping does what the environment does in ordinary play."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from qepi_envs.diagnostics.findings import Finding, OfModel, Refusal
from qepi_envs.diagnostics.grids import PLAYED_STEPS, TOLERANCE, Play, first_fault
from qepi_envs.extraction.grid.comparing import call_dynamics, differ, random_states
from qepi_envs.extraction.grid.finding import Found
from qepi_envs.mdp.interface import Outcomes
from qepi_envs.mdp.readout import flatten
from qepi_envs.simulation.attributes import as_numbers
from qepi_envs.simulation.layers import suspects
from qepi_envs.simulation.setting import Prober
from qepi_envs.simulation.stepping import raw_step, reset

Row = tuple[np.ndarray, float, bool, bool]  # the observed numbers, the reward, and both flags


def check_observation(prober: Prober, account: str) -> Iterator[Finding]:
    """Where probes set `env.unwrapped.state` on trust, observations must map to that very state."""
    interface, grid, bare = prober.interface, prober.interface.the_grid, prober.env.unwrapped
    if (size := as_numbers(bare.state).size) != grid.ndim:  # type: ignore[attr-defined]
        yield Refusal.WRONG_SIZE(size=size, axes=grid.ndim)
    for state in random_states(grid, 32):
        reset(prober.env)
        row = _step(prober, state, interface.actions[interface.idle_action], 0)
        seen, real = interface.states_of(row[0][None])[0], as_numbers(bare.state)  # type: ignore[attr-defined]
        if grid.distance(seen, real) > TOLERANCE and not row[2]:
            yield Refusal.NOT_THE_STATE(seen=seen, real=real, account=account)


def check_replay(prober: Prober, played: Play, found: Found) -> Iterator[Finding]:
    """It fails if setting the state has no effect, or if the state leaves something out."""
    grid, account = prober.interface.the_grid, found.account

    def replay(states: np.ndarray) -> list[Row]:
        steps = zip(states, played.actions, played.scenarios, strict=True)
        return [_step(prober, *step, anew=True) for step in steps]

    fault = first_fault(grid, played, lambda states: _outcomes(prober, replay(states)))
    if fault and not _has_effect(prober):
        yield Refusal.NO_EFFECT(account=account)
    if found.unexplained:  # harmless only if they follow from the state that was found
        real = played.shown[:, found.unexplained]
        shown = np.array([row[0] for row in replay(played.states)])
        wrong = np.abs(shown[:, found.unexplained] - real) > 10 * TOLERANCE * np.ptp(real, axis=0)
        if fault or wrong.any(axis=1).sum() > 1:
            yield Refusal.NO_STATE(name=type(prober.env.unwrapped).__name__, account=account)
    if fault:
        yield Refusal.NOT_REPRODUCED(fault=fault, account=account, suspects=suspects(prober.env))


def check_memory(prober: Prober) -> Iterator[Finding]:
    """Look all over the grid, where ordinary play may never get, for what the state leaves out."""
    grid, actions = prober.interface.the_grid, prober.interface.actions
    states = random_states(grid, PLAYED_STEPS)

    def probe(index: int, seed: int | None) -> Row:
        if seed is not None:
            prober.noise.repeat(seed)
            reset(prober.env, seed)
        return _step(prober, states[index], actions[index % len(actions)], index)

    first, same_episode, other_episode = [], [], []
    for index in range(len(states)):
        first.append(probe(index, index))
        same_episode.append(first[-1] if any(first[-1][2:]) else probe(index, None))
        other_episode.append(probe(index, index + len(states)))

    def unlike(rows: list[Row]) -> bool:
        return bool(
            differ(grid, _outcomes(prober, first), _outcomes(prober, rows), TOLERANCE).any()
        )

    remembers, draws = unlike(same_episode), unlike(other_episode)
    if not (remembers or draws) or unlike([probe(index, index) for index in range(len(states))]):
        return  # or its noise is beyond any seed, and only whole episodes can tell more
    yield OfModel.MEMORY(suspects=suspects(prober.env)) if remembers else OfModel.RESET_DRAWS()


def probes_alike(quick: Prober, sure: Prober) -> bool:
    """Whether a quick way to probe gives what resets give, with the same noise."""
    grid, actions = sure.interface.the_grid, sure.interface.actions
    batches = np.array_split(random_states(grid, PLAYED_STEPS), min(len(actions), 8))
    for states, action in zip(batches, actions[:: max(1, len(actions) // 8)], strict=False):
        probers = (partial(each, prepare=each.noise.repeat) for each in (sure, quick))
        outcomes = [call_dynamics(prober, states, action) for prober in probers]
        if differ(grid, outcomes[0], outcomes[1], TOLERANCE / 10).any():
            return False
    return True


def _has_effect(prober: Prober) -> bool:
    """With the same noise and action, different states must not all lead to one observation."""
    states, actions = random_states(prober.interface.the_grid, 16), prober.interface.actions

    def after(state: np.ndarray, action: Any) -> np.ndarray:
        reset(prober.env, 0)
        return _step(prober, state, action, 0)[0]

    tried = actions[[0, len(actions) // 2, -1]]
    return any(np.ptp([after(state, action) for state in states], axis=0).any() for action in tried)


def _step(prober: Prober, state: np.ndarray, action: Any, scenario: int, anew: bool = False) -> Row:
    if anew:
        reset(prober.env)
    prober.place(state)
    prober.noise.repeat(int(scenario))
    observation, reward, terminated, truncated, _ = raw_step(prober.env, action, state)
    return flatten(prober.interface.observation_space, observation), reward, terminated, truncated


def _outcomes(prober: Prober, rows: list[Row]) -> Outcomes:
    after, rewards, ends, _ = map(np.array, zip(*rows, strict=True))
    return prober.interface.states_of(after), rewards, ends
