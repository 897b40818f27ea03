"""Plays a policy in a private environment, to hold a model's values against real returns."""

import copy
import math
import time
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from qepi_envs.handling.stepping import raw_step, reset

STEPS_WITHOUT_LIMIT = 1000
_CLEARLY = 0.12  # as a share of the values compared


class Policy(Protocol):
    def act(self, observation: Any, step: int) -> Any: ...

    def value(self, observation: Any, step: int) -> float: ...


class Episode(NamedTuple):
    promised: float  # the model's value of the start
    earned: float  # discounted. Where the episode was cut, the model's value stands for the rest
    total: float  # not discounted
    observations: list[Any]  # those that an action was chosen for
    terminated: bool
    whole: bool  # False if the clock cut it


def play_episode(
    env: gym.Env, policy: Policy, gamma: float, seed: int, limit: int, deadline: float = math.inf
) -> Episode:
    observation = reset(env, seed)
    promised, earned, total, seen = policy.value(observation, 0), 0.0, 0.0, []
    while True:
        seen.append(copy.copy(observation))
        observation, reward, terminated, truncated = raw_step(
            env, policy.act(observation, len(seen) - 1)
        )
        earned, total = earned + gamma ** (len(seen) - 1) * reward, total + reward
        whole = terminated or truncated or len(seen) == limit
        if whole or time.perf_counter() > deadline:
            break
    if not terminated:
        earned += gamma ** len(seen) * policy.value(observation, len(seen))
    return Episode(promised, earned, total, seen, terminated, whole)


def means(episodes: list[Episode]) -> tuple[float, float]:
    """What was promised, and what was earned."""
    promised, earned = np.mean([episode[:2] for episode in episodes], axis=0)
    return float(promised), float(earned)


def falls_short(episodes: list[Episode], values: tuple[float, float], noisy: bool) -> bool:
    """Whether play earned clearly less than promised. `values` are the least and the largest."""
    (promised, earned), spread = means(episodes), values[1] - values[0]
    gap = promised - earned
    if noisy:  # allow for chance, and for a rare prize that none of these episodes won
        gaps = [episode.promised - episode.earned for episode in episodes]
        gap -= 3 * (np.std(gaps) / math.sqrt(len(gaps)) + max(spread, abs(promised)) / len(gaps))
    margin = _CLEARLY * max(abs(promised), abs(earned), spread / 10)
    if values[0] < promised < 0:  # where steps cost, a far goal is worth little more than none
        margin = min(margin, max(0.6 * (promised - values[0]), margin / 10))
    return bool(gap > margin + 1e-9 * abs(promised))
