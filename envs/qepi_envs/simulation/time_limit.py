"""Finds the time limit that an environment keeps for itself, under either flag."""

import itertools
import random
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.mdp.observations import flatten
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.simulator import RandomPolicy, Simulator, TimeLimits

_LONGEST_EPISODE = 5000  # steps, beyond which no limit is looked for
_LEAST_STEPS = 200  # before a limit is believed
_MOST_STEPS = 2000  # before the search is given up, unless there are too few episodes
_LEAST_EPISODES = 4
_BY_CHANCE = 1e-4  # the probability below which equal lengths are no coincidence
_RANDOM_SHARE = 0.02  # of the steps, where a policy is given


def limits_under_policy(simulator: Simulator, act: Callable[[Any, int], Any]) -> TimeLimits:
    """For a limit that random episodes seldom live to see. `act` takes the observation and `t`."""
    random_policy = RandomPolicy()
    draw = random.Random(0).random

    def mostly_given(_: Simulator) -> Any:
        random_action = random_policy(simulator)
        if draw() <= _RANDOM_SHARE:
            return random_action
        chosen = act(simulator.observation, simulator.t)
        return chosen if simulator.allows(chosen) else random_action

    return _find(simulator, mostly_given, known=[])


def limits_at_random(simulator: Simulator, episodes: list[Episode]) -> TimeLimits:
    """Goes by the episodes of the random rollout, and runs more only if they leave it open."""
    finished = episodes[:-1]
    were_cut = not all(each[-1].terminated or each[-1].truncated for each in finished)
    return _find(simulator, RandomPolicy(seed=1), known=[] if were_cut else finished)


def _find(
    simulator: Simulator, policy: Callable[[Simulator], Any], known: Iterable[Episode]
) -> TimeLimits:
    """There is a limit if all episodes that get so far stop at one step, whatever was done."""
    given = TimeLimits(simulator.limits.wrapper)
    rollouts = (simulator.rollout(policy, max_steps=_LONGEST_EPISODE) for _ in itertools.count())
    episodes = []
    lengths = []
    for episode in itertools.chain(known, map(Episode, rollouts)):
        last = episode[-1]
        if not (last.terminated or (last.truncated and len(episode) < given.wrapper)):
            break  # it outlived the search, or the wrapper's limit
        episodes.append(episode)
        lengths.append(len(episode))
        steps = sum(lengths)
        if steps >= _LEAST_STEPS and _stop_together(lengths):
            return _limits_of(episodes, given, simulator.env.observation_space)
        if steps >= _MOST_STEPS and len(episodes) >= _LEAST_EPISODES:
            break
    return given


def _stop_together(lengths: list[int]) -> bool:
    """Whether the longest are too many for the rate at which episodes ended just before."""
    longest = max(lengths)
    late = [length - longest // 2 for length in lengths if length > longest // 2]
    together = lengths.count(longest)
    rate = (len(late) - together + 1) / (sum(late) - together + 2)
    return together >= 3 and rate ** (together - 1) < _BY_CHANCE


def _limits_of(episodes: list[Episode], given: TimeLimits, space: gym.Space) -> TimeLimits:
    """Where observations show that the last step has come, it is a state that ends the episode."""
    length = max(map(len, episodes))
    last_steps = [each[-1] for each in episodes if len(each) == length]
    truncates = any(step.truncated for step in last_steps) and length < given.wrapper
    if length > 1 and all(step.terminated for step in last_steps):
        earlier_steps = [step for each in episodes for step in each[: length - 1]]
        last, earlier = (
            np.array([flatten(space, step.observation) for step in steps])
            for steps in (last_steps, earlier_steps)
        )
        if not _tells_apart(last, earlier):
            return given._replace(own=length, own_terminates=True)
    return given._replace(own=length) if truncates else given


def _tells_apart(last: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether the observations before last steps can be told from all earlier ones."""
    rows = {row.tobytes() for row in earlier}
    if any(row.tobytes() in rows for row in last):
        return False
    recurring = len({row.tobytes() for row in last}) <= len(last) / 2
    beyond = (last.min(axis=0) > earlier.max(axis=0)) | (last.max(axis=0) < earlier.min(axis=0))
    exclusive = (last == last[0]).all(axis=0) & (earlier != last[0]).all(axis=0)
    return bool(recurring or beyond.any() or exclusive.any())
