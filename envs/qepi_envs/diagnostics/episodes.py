"""Whole episodes of a policy: in the environment, and for as many steps in the model."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.game import STEPS_WITHOUT_LIMIT, Clock, Game
from qepi_envs.simulation.noise import Noise

_WALKERS = 256
_CLEARLY = 0.12  # as a share of the returns compared


class Policy(Protocol):
    def act(self, observation: Any, step: int) -> Any: ...

    def table(self, step: int) -> np.ndarray:
        """States x actions. The highest is chosen."""


@dataclass(frozen=True, eq=False)
class Greedy:
    interface: Interface
    tables: Sequence[np.ndarray]  # by step. The last serves for all later ones

    def act(self, observation: Any, step: int) -> Any:
        return self.interface.actions[self.interface.blend(self.table(step), observation).argmax()]

    def table(self, step: int) -> np.ndarray:
        return self.tables[min(step, len(self.tables) - 1)]


class Episode(NamedTuple):
    total: float  # of the rewards, not discounted
    observations: list[Any]  # those that an action was chosen for
    ended: bool  # by a state, and not by time
    masked: bool  # the policy chose an action that was ruled out


class Court:
    """Plays policies on the same seeds in a private environment, for as long as `left` allows."""

    def __init__(
        self, env: gym.Env, interface: Interface, clock: Clock, horizon: Any = None
    ) -> None:
        self.interface, self.left = interface, math.inf
        known = min(clock.steps, horizon or math.inf)
        self.is_timed = known < math.inf
        self.length = int(known) if self.is_timed else STEPS_WITHOUT_LIMIT
        self.game = Game(env, interface.actions, clock._replace(limit=self.length))
        self.noise, self._played = Noise(env), dict[Policy, list[Episode]]()

    def play(self, policy: Policy, count: int) -> list[Episode]:
        """Its first `count` episodes; or fewer, but at least one, if the steps run out."""
        if not self._played:
            self._played[policy] = [self.noise.steadily(lambda: self._episode(policy, 0))]
        episodes = self._played.setdefault(policy, [])
        while len(episodes) < count and (self.left > 0 or not episodes):
            episodes.append(self._episode(policy, seed=len(episodes)))
        return episodes[:count]

    def _episode(self, policy: Policy, seed: int) -> Episode:
        game, total, seen, masked = self.game, 0.0, [], False
        self.noise.repeat(seed)
        game.reset(seed)
        while not game.over:
            is_nested = isinstance(game.observation, dict | tuple)
            seen.append((copy.deepcopy if is_nested else copy.copy)(game.observation))
            if not game.allows(action := policy.act(game.observation, game.steps)):
                scores = self.interface.blend(policy.table(game.steps), game.observation)
                action, masked = game.actions[max(game.legal(), key=scores.item)], True
            total += game.step(action)
        self.left -= game.steps
        return Episode(total, seen, game.ended, masked)


def totals(episodes: list[Episode]) -> np.ndarray:
    return np.array([episode.total for episode in episodes])


def promises(store: Store, policy: Policy, episodes: list[Episode], length: int) -> np.ndarray:
    """The policy's returns in the model: a row from each episode's start, or NaN if unseen."""
    interface, rng, each = store.interface, np.random.default_rng(0), -(-_WALKERS // len(episodes))
    starts = np.full((len(episodes), each), -1)
    for row, episode in zip(starts, episodes, strict=True):
        around, weights = interface.locate(episode.observations[0])
        if weights.any():
            row[:] = around[weights.cumsum().searchsorted(rng.random(each) * weights.sum())]
    walking = np.flatnonzero(starts >= 0)
    states, returns = starts.ravel()[walking], np.where(starts >= 0, 0, np.nan).ravel()
    rewards, repeat = store.rewards.ravel(), interface.repeat
    for step in range(0, length, repeat):
        if not len(walking):
            break
        actions = interface.best(policy.table(step)[states])
        paid = rewards.take(states * store.n_actions + actions)
        returns[walking] += paid if step + repeat <= length else paid * (length - step) / repeat
        states = store.draw(states, actions, rng)
        if states.min() < 0:
            walking, states = walking[states >= 0], states[states >= 0]
    return returns.reshape(starts.shape)


class Shortfall(NamedTuple):
    promised: float
    earned: float
    excess: float  # of the gap over what is no matter
    chance: float  # how much of it may be luck

    @classmethod
    def of(
        cls, promised: np.ndarray, episodes: list[Episode], spread: float, prize: float | None
    ) -> "Shortfall":
        """`spread` is that of the values. Where steps are noisy, a rare `prize` may go unwon."""
        known = ~np.isnan(promised[:, 0])
        if not known.any():
            return cls(math.nan, math.nan, 0, 0)
        promised, earned = promised[known], totals(episodes)[known]
        hoped, got, luck = promised.mean(), earned.mean(), promised.std() / math.sqrt(promised.size)
        if prize is not None:
            scatter = max(promised.std(), (promised.mean(axis=1) - earned).std())
            luck += scatter / math.sqrt(len(earned)) + max(spread, prize, abs(hoped)) / len(earned)
        length = np.mean([len(episode.observations) for episode in episodes])
        at_stake = spread * max(1, length / 100)  # values see about a hundred steps
        margin = _CLEARLY * max(abs(hoped), abs(got), at_stake / 10) + 1e-9
        return cls(hoped, got, hoped - got - margin, 3 * luck)

    @property
    def is_clear(self) -> bool:
        return self.excess > self.chance
