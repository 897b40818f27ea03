"""Playing a private copy: where it is, what is allowed there, and why an episode is over."""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.simulation.copying import private_copy, private_env
from qepi_envs.simulation.layers import is_stock
from qepi_envs.simulation.masks import Masks
from qepi_envs.simulation.noise import Noise, borrowed_noise
from qepi_envs.simulation.resets import steady_resets
from qepi_envs.simulation.stepping import check_reset, raw_step, reset

STEPS_WITHOUT_LIMIT = 1000


class Clock(NamedTuple):
    """When time runs out. It is no fault of the state, so a model plans as if play went on."""

    limit: float = math.inf  # of a TimeLimit, which copies lose
    own: float = math.inf  # the step at which the environment itself always stops
    terminates: bool = False  # and whether it calls that `terminated`

    @property
    def steps(self) -> float:
        return min(self.limit, self.own)

    def ended(self, steps: int, terminated: bool, truncated: bool) -> bool:
        """Whether it was the state that ended an episode of so many steps."""
        if steps == self.own or steps >= self.limit:
            return terminated and not (self.terminates and steps == self.own)
        return terminated or truncated


@contextmanager
def sandbox(env: gym.Env, seed: int, remake: bool = True) -> Iterator[gym.Env]:
    """A private copy, just reset, all of whose noise follows from `seed`."""
    with borrowed_noise(env, seed):
        own = private_env(env) if remake else private_copy(env)
        check_reset(own, seed)
        noise = Noise(own)
        if not is_stock(own):
            steady_resets(own, noise, seed)
        noise.seed_private(seed)
        yield own


class Game:
    def __init__(self, env: gym.Env, actions: np.ndarray, clock: Clock | None = None) -> None:
        self.env, self.actions, self.clock = env, actions, clock or Clock()
        self.masks = Masks(env, len(actions))
        self.observation: Any = None
        self.steps, self.over, self.terminated, self.truncated = 0, True, False, False

    def reset(self, seed: int | None = None) -> None:
        self.observation, self._info = reset(self.env, seed)
        self.steps, self.over = 0, False

    def step(self, action: Any) -> float:
        step = raw_step(self.env, action, self.observation)
        self.observation, reward, self.terminated, self.truncated, self._info = step
        self.steps += 1
        self.over = self.terminated or self.truncated or self.steps >= self.clock.limit
        return reward

    @property
    def ended(self) -> bool:
        return self.over and self.clock.ended(self.steps, self.terminated, self.truncated)

    def shows_mask(self) -> bool:
        masks = self.masks
        return masks.has_method or masks.shown(self.env, self.observation, self._info) is not None

    def allows(self, action: Any) -> bool:
        legal = self.legal()
        if len(legal) == len(self.actions):
            return True
        return bool((self.actions[legal] == action).reshape(len(legal), -1).all(axis=1).any())

    def legal(self) -> Sequence[int]:
        return self.masks.legal(self.env, self.observation, self._info)


def wander(game: Game, steps: int, seed: int = 0, longest: float = 300) -> Iterator[int]:
    """Random play. Yields the number of an action, with which the caller must then step.

    Actions are often repeated, which gets much further than dithering does.
    """
    draw, number, game.over = random.Random(seed).random, 0, True
    for _ in range(steps):
        if game.over or game.steps >= longest:
            game.reset()
        legal = game.legal()
        if draw() < 0.6 or number not in legal:
            number = legal[int(draw() * len(legal))]
        yield number
