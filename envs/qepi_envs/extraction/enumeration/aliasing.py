"""Looks for state aliasing: one observation and action, whose result depends on the past."""

import math
from typing import Any, NamedTuple

import numpy as np

from qepi_envs.extraction.enumeration.search import Search
from qepi_envs.mdp.discretizer import UNSEEN
from qepi_envs.mdp.observations import quick_key
from qepi_envs.simulation.generators import common_noise
from qepi_envs.simulation.simulator import (
    RANDOM_EPISODE_STEPS,
    RandomPolicy,
    Simulator,
    State,
    outcome,
    random_steps,
)

_REPEATED_NOISY_STEPS = 500  # that are taken from both arrivals, with the same noise


class Aliasing(NamedTuple):
    """How steps differed between two arrivals at one observation."""

    in_reward: bool
    in_successor: bool
    for_the_better: bool  # so that a model of first arrivals may overlook a better policy


class _Result(NamedTuple):
    successor: Any  # None where the episode ends
    reward: float


def find_aliasing(simulator: Simulator, search: Search) -> Aliasing:
    """Compares the steps of random rollouts with those that the search took."""
    pairs = _compare_arrivals(simulator, search)
    moved = [later for first, later in pairs if first.successor != later.successor]
    gains = [
        later.reward - first.reward
        for first, later in pairs
        if first.successor == later.successor
        and not math.isclose(first.reward, later.reward, rel_tol=1e-6)
    ]
    rewards = search.counts.means()
    best_reward = rewards[np.isfinite(rewards)].max()
    novel = [UNSEEN] if search.counts.has_ends else [UNSEEN, None]
    leads_further = any(later.reward > best_reward or later.successor in novel for later in moved)
    return Aliasing(bool(gains), bool(moved), leads_further or any(gain > 0 for gain in gains))


def is_deterministic(simulator: Simulator) -> bool:
    """Whether the same actions always have the same results, whatever the seed."""

    def outcomes(seed: int) -> list[Any]:
        simulator.reset(seed)
        return list(map(outcome, random_steps(simulator, 500)))

    return outcomes(1) == outcomes(2)


def _compare_arrivals(simulator: Simulator, search: Search) -> list[tuple[_Result, _Result]]:
    """An action's results from a state's first arrival and from a later one, if they may differ."""
    counts = search.counts
    recorded = counts.one_sample_each()
    random_policy = RandomPolicy(seed=1)
    results = []
    repeats_left = _REPEATED_NOISY_STEPS
    pair = None  # of the step that is being taken, if the search took it too

    def repeat_from(state: State, action: Any) -> _Result:
        simulator.set_state(state)
        common_noise(search.drawn)(repeats_left)
        step = simulator.step(action)
        return _Result(None if step.terminated else quick_key(step.next_observation), step.reward)

    def comparing_policy(_: Simulator) -> Any:
        nonlocal pair, repeats_left
        action = random_policy(simulator)
        state = counts.find(simulator.observation)
        if state is None or state not in search.depths:
            pair = None
            return action
        pair = state * counts.n_actions + random_policy.number
        if pair in counts.masked:  # the mask depends on something unseen
            results.append((_Result(state, -math.inf), _Result(None, math.inf)))
        elif pair in search.noisy and repeats_left and simulator.t + 1 < simulator.limits.steps:
            repeats_left -= 1
            with simulator.branching() as here:
                first = here._replace(restore=search.snapshots[state])
                results.append((repeat_from(first, action), repeat_from(here, action)))
        return action

    steps = int(np.clip(10 * len(counts.samples), 3000, 10_000))
    for step in simulator.steps(comparing_policy, steps, RANDOM_EPISODE_STEPS):
        if pair is None or pair in search.noisy or not counts.samples[pair]:
            continue
        successor, reward = recorded(pair)
        if step.truncated or (step.terminated and not step.terminal):
            later = successor  # time may have run out, so the flags and observation prove nothing
        else:
            later = None if step.terminated else counts.find(step.next_observation, UNSEEN)
        if later != successor or step.reward != reward:
            results.append((_Result(successor, reward), _Result(later, step.reward)))
    counts.budget.spend(steps, len(counts))
    return results
