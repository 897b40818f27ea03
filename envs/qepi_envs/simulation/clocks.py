"""Finds the time limit that an environment keeps for itself, under either flag."""

import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.mdp.readout import flatten
from qepi_envs.simulation.game import Clock, Game, sandbox, wander
from qepi_envs.simulation.layers import is_stock, time_limit

_LONGEST = 5000  # steps of an episode, beyond which no limit is looked for
_LEAST_STEPS, _MOST_STEPS = 200, 2000  # unless the episodes are few
_FEW = 4
_BY_CHANCE = 1e-4
_AT_RANDOM = 0.02  # of the steps, where a policy is given


class _Episode(NamedTuple):
    seen: list[np.ndarray]
    terminated: bool
    truncated: bool


def find_clock(
    env: gym.Env, actions: np.ndarray, policy: Callable[[Any, int], Any] | None = None
) -> Clock:
    """There is one if all episodes that get so far stop at one step, whatever was done in them.

    Play is random, or mostly by a `policy` that lives long enough to meet it.
    """
    given = Clock(time_limit(env) or math.inf)
    if is_stock(env):
        return given
    episodes, seen, played = list[_Episode](), list[np.ndarray](), 0
    draw = random.Random(0).random
    with sandbox(env, 0) as own:
        game = Game(own, actions, Clock(min(given.limit, _LONGEST) + 1))
        for number in wander(game, _FEW * _LONGEST, longest=math.inf):
            seen.append(flatten(env.observation_space, game.observation))
            action = actions[number]
            if (
                policy
                and draw() > _AT_RANDOM
                and game.allows(chosen := policy(game.observation, game.steps))
            ):
                action = chosen
            game.step(action)
            flagged = game.terminated or (game.truncated and game.steps < given.limit)
            if not flagged and game.steps >= min(given.limit, _LONGEST):
                break
            if flagged:
                episodes.append(_Episode(seen, game.terminated, game.truncated))
                seen, played = [], played + len(seen)
                if played >= _LEAST_STEPS and _stop_together([len(each.seen) for each in episodes]):
                    return _clock_of(episodes, given)
                if played >= _MOST_STEPS and len(episodes) >= _FEW:
                    break
    return given


def _stop_together(lengths: list[int]) -> bool:
    """Whether the longest are too many for the rate at which episodes ended just before."""
    longest = max(lengths)
    late = [length - longest // 2 for length in lengths if length > longest // 2]
    together = lengths.count(longest)
    rate = (len(late) - together + 1) / (sum(late) - together + 2)
    return together >= 3 and rate ** (together - 1) < _BY_CHANCE


def _clock_of(episodes: list[_Episode], given: Clock) -> Clock:
    """Where observations show that the last step has come, its end is a state's like any other."""
    length = max(len(each.seen) for each in episodes)
    longest = [each for each in episodes if len(each.seen) == length]
    last = np.array([each.seen[-1] for each in longest])
    earlier = np.array([row for each in episodes for row in each.seen[: length - 1]])
    if all(each.terminated for each in longest) and length > 1 and not _tells_apart(last, earlier):
        return given._replace(own=length, terminates=True)
    return given._replace(own=length) if any(each.truncated for each in longest) else given


def _tells_apart(last: np.ndarray, earlier: np.ndarray) -> bool:
    rows = {row.tobytes() for row in earlier}
    if any(row.tobytes() in rows for row in last):
        return False
    recurring = len({row.tobytes() for row in last}) <= len(last) / 2
    beyond = (last.min(axis=0) > earlier.max(axis=0)) | (last.max(axis=0) < earlier.min(axis=0))
    its_own = (last == last[0]).all(axis=0) & (earlier != last[0]).all(axis=0)
    return bool(recurring or beyond.any() or its_own.any())
