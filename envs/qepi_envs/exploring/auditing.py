"""Checks, in ordinary play, that snapshots are faithful and that observations hide nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.exploring.searching import Search
from qepi_envs.handling.snapshots import Camera, Snapshot
from qepi_envs.handling.stepping import raw_step, wander
from qepi_envs.mdp.catalogue import key_of
from qepi_envs.mdp.interface import Interface

Result = tuple[int, float, bool]  # the observation's key, the reward, and whether it terminated

_TWIN_STEPS = 500  # noisy steps that are repeated from both arrivals, with the same noise


@dataclass
class Findings:
    """How steps differed between two arrivals at one observation."""

    in_reward: bool = False
    in_motion: bool = False
    for_the_better: bool = False  # so that a model of first arrivals may overlook a better policy


def copies_serve(camera: Camera, layout: Interface, limit: int | None, steps: int = 100) -> bool:
    """Whether a snapshot, restored later, repeats its steps when given the same noise."""
    env, rng, space = camera.env, np.random.default_rng(0), layout.observation_space
    moments: list[tuple[Snapshot, Any, Result]] = []
    try:
        for number, (_, action, take) in enumerate(wander(env, layout.actions, steps, limit, rng)):
            snapshot = camera.take(env)
            snapshot.reseed(number)
            moments.append((snapshot, action, _result(space, take())))
        for number, (snapshot, action, result) in enumerate(moments):
            if _repeat(snapshot, space, action, number) != result:
                return False
    except ModelError:  # if the environment itself is at fault, counting will say so
        return False
    return True


def audit(search: Search, rng: np.random.Generator) -> Findings:
    tally, findings = search.tally, Findings()
    most_paid = max(paid / max(1, n) for paid, n in zip(tally.paid, tally.counts, strict=True))
    can_end = any(ended for outcomes in tally.outcomes for _, ended in outcomes)
    for first, later in _twins(search, rng, findings):
        if first[2] != later[2] or not (later[2] or first[0] == later[0]):
            findings.in_motion = True
            findings.for_the_better |= later[1] > most_paid or (later[2] and not can_end)
        elif not np.isclose(first[1], later[1], rtol=1e-6, atol=0):
            findings.in_reward = True
            findings.for_the_better |= later[1] > first[1]
    return findings


def _twins(
    search: Search, rng: np.random.Generator, findings: Findings
) -> Iterator[tuple[Result, Result]]:
    """One action's results from a state's first arrival, and from an arrival in random play."""
    tally, env, twin_steps = search.tally, search.env, _TWIN_STEPS
    space, actions = tally.layout.observation_space, np.arange(tally.n_actions)
    steps = int(np.clip(10 * len(tally.counts), 3000, 10_000))
    known: dict[int, Result] = {}
    for observation, action, take in wander(env, actions, steps, search.limit, rng):
        tally.effort.step()
        state, real = tally.find(observation), tally.layout.actions[action]
        if state is None or state not in search.arrivals:
            take(real)
            continue
        pair, first = state * tally.n_actions + action, search.arrivals[state].snapshot
        if action not in search.arrivals[state].actions:  # the mask depends on something unseen
            findings.in_motion = findings.for_the_better = True
            take(real)
            continue
        seed = int(rng.integers(2**31))
        if pair not in search.noisy:
            if pair not in known:
                known[pair] = _result(space, raw_step(first.restore(), real))
            yield known[pair], _result(space, take(real))
            continue
        if twin_steps:
            twin_steps -= 1
            later = search.camera.take(env)
            yield _repeat(first, space, real, seed), _repeat(later, space, real, seed)
        take(real)


def _repeat(snapshot: Snapshot, space: gym.Space, action: Any, seed: int) -> Result:
    env = snapshot.restore()
    snapshot.reseed(seed)
    return _result(space, raw_step(env, action))


def _result(space: gym.Space, step: tuple[Any, float, bool, bool]) -> Result:
    try:
        return key_of(space, step[0]), step[1], step[2]
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(f"An observation is not of the observation space: {error}.") from error
