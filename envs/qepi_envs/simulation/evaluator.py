"""Policies' returns: in a simulator on common random numbers, and as a model predicts them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from qepi_envs.mdp.discretizer import Discretizer
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT, Simulator

_MODEL_EPISODES = 256  # from which a predicted return is estimated
_TOLERATED_SHORTFALL = 0.12  # as a share of the returns compared


class TabularPolicy(Protocol):
    """`t` counts the steps of the episode so far."""

    def act(self, observation: Any, t: int) -> Any: ...

    def table(self, t: int) -> np.ndarray:
        """Scores, states x actions. The highest is chosen."""


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    discretizer: Discretizer
    tables: Sequence[np.ndarray]  # by step. The last serves for all later ones

    def act(self, observation: Any, t: int) -> Any:
        scores = self.discretizer.values_at(self.table(t), observation)
        return self.discretizer.actions[scores.argmax()]

    def table(self, t: int) -> np.ndarray:
        return self.tables[min(t, len(self.tables) - 1)]


class Shortfall(NamedTuple):
    """How far a policy's real return falls short of the one that its model predicts."""

    predicted: float
    earned: float
    excess: float  # of that gap over what is tolerated
    margin: float  # how much of it may be chance
    between_starts: float = 0  # the standard error of the gap, were other starts drawn

    @property
    def is_clear(self) -> bool:
        return self.excess > self.margin


class Evaluator:
    """Runs policies on the same seeds, within a budget of steps. No episode is run twice."""

    def __init__(
        self, simulator: Simulator, discretizer: Discretizer, horizon: int | None = None
    ) -> None:
        self.simulator = simulator
        self.discretizer = discretizer
        self.budget = math.inf  # the steps that are left
        self.chose_illegal: set[TabularPolicy] = set()  # those that chose a masked action
        known = min(simulator.limits.steps, horizon or math.inf)
        self.is_timed = known < math.inf
        self.length = int(known) if self.is_timed else STEPS_WITHOUT_LIMIT
        self._episodes: dict[TabularPolicy, list[Episode]] = {}

    def episodes(self, policy: TabularPolicy, count: int) -> list[Episode]:
        """The policy's first `count` episodes. Fewer if the budget runs out, but at least one."""
        if not self._episodes:
            first = self.simulator.generators.controlling(lambda: self._episode(policy, 0))
            self._episodes[policy] = [first]
        episodes = self._episodes.setdefault(policy, [])
        while len(episodes) < count and (self.budget > 0 or not episodes):
            episodes.append(self._episode(policy, seed=len(episodes)))
        return episodes[:count]

    def returns(self, policy: TabularPolicy, count: int) -> np.ndarray:
        return returns_of(self.episodes(policy, count))

    def shortfall(
        self,
        store: Store,
        policy: TabularPolicy,
        episodes: list[Episode],
        value_range: float,
        noisy_reward_range: float | None,
    ) -> Shortfall:
        """Compare the policy's real episodes with its returns in a model, from the same starts.

        `noisy_reward_range` is None unless steps are noisy, so that a large reward may be rare.
        """
        predicted = predicted_returns(store, policy, episodes, self.length)
        seen = ~np.isnan(predicted[:, 0])
        if not seen.any():
            return Shortfall(math.nan, math.nan, 0, 0)
        predicted = predicted[seen]
        earned = returns_of(episodes)[seen]
        error = predicted.std() / math.sqrt(predicted.size)
        gaps = predicted.mean(axis=1) - earned
        if noisy_reward_range is not None:
            scatter = max(predicted.std(), gaps.std())
            rare_reward = max(value_range, noisy_reward_range, abs(predicted.mean()))
            error += scatter / math.sqrt(len(earned)) + rare_reward / len(earned)
        # A return near 0 has no scale of its own. Values look about a hundred steps ahead.
        at_stake = value_range * max(1, np.mean(list(map(len, episodes))) / 100)
        scale = max(abs(predicted.mean()), abs(earned.mean()), at_stake / 10)
        excess = predicted.mean() - earned.mean() - _TOLERATED_SHORTFALL * scale - 1e-9
        between_starts = gaps.std() / math.sqrt(len(gaps))
        return Shortfall(predicted.mean(), earned.mean(), excess, 3 * error, between_starts)

    def _episode(self, policy: TabularPolicy, seed: int) -> Episode:
        def legal_action(simulator: Simulator) -> Any:
            action = policy.act(simulator.observation, simulator.t)
            if simulator.allows(action):
                return action
            self.chose_illegal.add(policy)
            scores = self.discretizer.values_at(policy.table(simulator.t), simulator.observation)
            return simulator.actions[max(simulator.legal_actions(), key=scores.item)]

        self.simulator.generators.set_noise(seed)
        episode = Episode(self.simulator.rollout(legal_action, seed, self.length))
        self.budget -= len(episode)
        return episode


def returns_of(episodes: Sequence[Episode]) -> np.ndarray:
    return np.array([episode.total for episode in episodes])


class Paired(NamedTuple):
    """A paired comparison: two policies' returns on the same episodes."""

    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "Paired":
        """On the episodes that both have."""
        return cls(first[: len(second)], second[: len(first)])

    @property
    def gain(self) -> float:
        """How much more the second earns, on average."""
        return float((self.second - self.first).mean())

    @property
    def standard_error(self) -> float:
        """That of the gain. One pair says nothing about it."""
        gains = self.second - self.first
        return float(gains.std(ddof=1) / math.sqrt(len(gains))) if len(gains) > 1 else math.inf

    def margin(self, level: float = 0.95) -> float:
        """Half the width of the gain's confidence interval, by Student's t."""
        freedom = max(1, len(self.first) - 1)
        return float(special.stdtrit(freedom, (1 + level) / 2)) * self.standard_error


def predicted_returns(
    store: Store, policy: TabularPolicy, episodes: list[Episode], length: int
) -> np.ndarray:
    """Returns over `length` steps in the model: a row from each episode's start; NaN if unseen."""
    discretizer = store.discretizer
    rng = np.random.default_rng(0)
    per_start = math.ceil(_MODEL_EPISODES / len(episodes))
    starts = np.full((len(episodes), per_start), -1)
    located = discretizer.locate(discretizer.stack([each[0].observation for each in episodes]))
    for row, around, weights in zip(starts, *located, strict=True):
        if weights.any():
            row[:] = around[weights.cumsum().searchsorted(rng.random(per_start) * weights.sum())]

    running = np.flatnonzero(starts >= 0)
    states = starts.ravel()[running]
    returns = np.where(starts >= 0, 0, np.nan).ravel()
    repeat = discretizer.repeat
    for t in range(0, length, repeat):
        if not len(running):
            break
        actions = discretizer.greedy(policy.table(t)[states])
        rewards = store.rewards.ravel().take(states * store.n_actions + actions)
        returns[running] += rewards if t + repeat <= length else rewards * (length - t) / repeat
        states = store.draw(states, actions, rng)
        if states.min() < 0:
            running = running[states >= 0]
            states = states[states >= 0]
    return returns.reshape(starts.shape)
