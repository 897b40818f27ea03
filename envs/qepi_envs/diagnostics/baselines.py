"""Cheap baselines. A model that matches the environment can still give a poor policy."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_envs.bellman.solvers import rough_action_values, solve_finite_horizon
from qepi_envs.classic_control.base import DEFAULT_GAMMA
from qepi_envs.diagnostics.findings import Advice, Better, Finding
from qepi_envs.extraction.source import action_levels
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid_store import GridStore
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.constants import Constants, StaleSnapshots
from qepi_envs.simulation.evaluator import (
    Evaluator,
    GreedyPolicy,
    Paired,
    TabularPolicy,
    predicted_returns,
)
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.snapshots import InPlaceSnapshots

_MOST_STATES = 2**15  # of a grid that is solved again; a finer one is thinned
_MOST_STAGES = 500  # of a finite-horizon plan
_MOST_SCORES = 2**21
_LONG_TRANSITION = 8  # cells
LEAST_CHOICES = 4  # of an action in an episode, below which a repeat is in doubt
_LEAST_EPISODES = 4
_LEAST_NOISY_EPISODES = 20
_MOST_EPISODES = 1000


@dataclass(frozen=True)
class Solution:
    """What an agent has learned, and the means to build its model in other ways."""

    policy: TabularPolicy
    values: np.ndarray
    floor: float  # no value can be lower
    gamma: float
    horizon: int | None
    sigma: float  # the widest blur, in cells
    rebuild: Callable[[GridDiscretizer], Store]


class Baseline(NamedTuple):
    policy: TabularPolicy
    name: Finding
    advice: Finding
    least_gain: float  # that is worth a warning, as a share of the return
    is_predicted: bool = False  # the model shows that gain as well
    control: TabularPolicy | None = None  # which it must beat too, for the advice to hold
    episodes: int = 2  # to begin with. More for one whose gain depends much on the start


def planned_policy(store: Store, gamma: float, horizon: int | None) -> GreedyPolicy:
    """A baseline need only be better, and not the best. No agent's values come from it."""
    if horizon is None:
        return GreedyPolicy(store.discretizer, [rough_action_values(store, gamma)])
    induction = solve_finite_horizon(store, gamma, horizon)
    return GreedyPolicy(store.discretizer, list(induction.scores[::-1]))


def paired_test(
    evaluator: Evaluator, ours: TabularPolicy, baseline: Baseline, noisy: bool, negligible: float
) -> Paired | None:
    """A sequential test, which doubles the episodes until it is clear whether the baseline wins.

    It wins if its mean gain passes a threshold, and either the gain less a wide confidence margin
    passes half of that, or the model predicted the gain. Returns the winning returns, or None.
    """
    count = baseline.episodes
    while True:
        theirs = evaluator.returns(baseline.policy, count)
        pairs = Paired.of(evaluator.returns(ours, len(theirs)), theirs)
        n = len(pairs.first)
        scale = max(abs(pairs.first.mean()), abs(pairs.second.mean()))
        threshold = max(baseline.least_gain * scale, negligible, 1e-9)
        margin = (3 + 6 / n) * pairs.standard_error  # three errors, and more for a few episodes
        is_last = n < count or count >= _MOST_EPISODES
        if noisy:
            has_enough = n >= _LEAST_NOISY_EPISODES
        else:
            has_enough = n >= _LEAST_EPISODES or (is_last and n > 1)

        if pairs.gain > threshold:
            is_significant = has_enough and pairs.gain - margin > threshold / 2
            if is_significant or (baseline.is_predicted and (has_enough or is_last)):
                return pairs
        elif baseline.is_predicted:
            if has_enough and margin < threshold / 2:
                return None
        elif pairs.gain + min(pairs.standard_error, pairs.gain) <= threshold:  # not even nearly
            return None
        if is_last:
            return None
        count *= 2


@dataclass(frozen=True, eq=False)
class ConstantPolicy:
    """Where a mask rules its action out, it follows `ours`."""

    action: Any
    ours: TabularPolicy

    def act(self, observation: Any, t: int) -> Any:
        return self.action

    def table(self, t: int) -> np.ndarray:
        return self.ours.table(t)


def best_constant(
    evaluator: Evaluator, ours: TabularPolicy, episodes: list[Episode]
) -> ConstantPolicy:
    """Successive elimination. The actions that the model likes best are tried first."""
    discretizer = evaluator.discretizer
    seen = [observation for each in episodes for observation in each.observations]
    scores = [discretizer.values_at(ours.table(0), each) for each in seen[:: 1 + len(seen) // 32]]
    liked = np.argsort(-np.sum(scores, axis=0), kind="stable")
    candidates = [ConstantPolicy(discretizer.actions[number], ours) for number in liked]
    count = 1
    while len(candidates) > 1 and (evaluator.budget > 0 or count == 1):
        means = {x: evaluator.returns(x, count).mean() for x in candidates if evaluator.budget > 0}
        ranked = sorted(means, key=lambda each: -means[each]) or candidates
        candidates = ranked[: max(1, len(ranked) // 4)]
        count *= 4
    return candidates[0]


@dataclass(frozen=True, eq=False)
class LookaheadPolicy:
    """Tries our action, and some offsets from it, in one real step each. It takes the best."""

    evaluator: Evaluator
    ours: TabularPolicy
    offsets: np.ndarray
    values: np.ndarray  # a column of them, discounted by a step

    def act(self, observation: Any, t: int) -> Any:
        simulator = self.evaluator.simulator
        discretizer = self.evaluator.discretizer
        space: Any = discretizer.action_space
        actions = (self.ours.act(observation, t) + self.offsets).clip(space.low, space.high)
        actions = actions.astype(space.dtype)
        noise = int(self.evaluator.budget) % 4096
        worth = []
        with simulator.branching() as here:
            for action in actions:
                simulator.set_state(here)
                simulator.generators.set_noise(noise)
                step = simulator.step(action)
                onward = discretizer.values_at(self.values, step.next_observation, -np.inf)[0]
                worth.append(step.reward if step.terminal else step.reward + onward)
        simulator.generators.set_noise(4096 + noise)  # it must not know the noise to come
        self.evaluator.budget -= len(actions)
        return actions[np.argmax(worth)]

    def table(self, t: int) -> np.ndarray:
        return self.ours.table(t)


def finer_actions(evaluator: Evaluator, solution: Solution) -> Iterator[Baseline]:
    """For a Box whose levels are evenly spread: a half or a quarter of a level to either side."""
    discretizer = evaluator.discretizer
    simulator = evaluator.simulator
    space: Any = discretizer.action_space
    counts = action_levels(space, discretizer.actions)
    if counts is None or discretizer.repeat > 1:
        return
    try:
        if not simulator.use_snapshots(InPlaceSnapshots(Constants(simulator.env)), steps=20):
            return
    except StaleSnapshots:  # to pickle at every step would not be cheap
        return
    level = np.diag((space.high - space.low).ravel() / (counts - 1)).reshape(-1, *space.shape)
    offsets = np.concatenate([0 * level[:1], level, -level])
    values = solution.gamma * solution.values[:, None]
    # Looking ahead also makes up for a coarse grid. Whole levels gain as much by that, and no more.
    control = LookaheadPolicy(evaluator, solution.policy, offsets, values)
    may_grid = discretizer.grid or isinstance(discretizer.observation_space, spaces.Box)
    advise = Advice.MORE_LEVELS if may_grid else Advice.DISCRETE_LEVELS
    for parts in (2, 4):
        levels = (parts * (counts - 1) + 1).tolist()
        advice = advise(levels=levels if len(set(levels)) > 1 else levels[0])
        policy = LookaheadPolicy(evaluator, solution.policy, offsets / parts, values)
        # One step of lookahead shows only about half of what planning with these levels gains.
        yield Baseline(policy, Better.FINER_ACTIONS(), advice, 0.05, control=control, episodes=8)


class Replanner(NamedTuple):
    """Solves the same model in other ways, and offers only what the model does not rule out."""

    store: Store
    solution: Solution
    evaluator: Evaluator
    episodes: list[Episode]
    predicted: float  # for our own policy, from the starts of those episodes

    def without_blur(self) -> Iterator[Baseline]:
        if self.solution.sigma:
            advice = Advice.LOWER_SIGMA(sigma=1 if self.solution.sigma > 1 else 0)
            yield from self._plan(Better.NO_BLUR(), advice, 0.12, self.solution.gamma)

    def longer_discount(self) -> Iterator[Baseline]:
        gamma = self.solution.gamma
        longer = 1 - 10.0 ** -math.ceil(math.log10(2 * self.evaluator.length))
        # Where episodes never stop, a short discount that was asked for is the aim itself.
        can_stop = self.evaluator.is_timed or any(each[-1].terminal for each in self.episodes)
        if longer > gamma and (can_stop or gamma >= DEFAULT_GAMMA):
            advice = Advice.RAISE_GAMMA(gamma=gamma, reach=1 / (1 - gamma), longer=longer)
            yield from self._plan(Better.LONGER_DISCOUNT(), advice, 0.05, longer)

    def shorter_discount(self) -> Iterator[Baseline]:
        gamma = self.solution.gamma
        steps = self.evaluator.length
        shorter = round(1 - 2 / max(steps, 4), 2)
        if self.evaluator.is_timed and shorter <= gamma - 0.02:
            advice = Advice.LOWER_GAMMA(gamma=gamma, steps=steps, shorter=shorter)
            yield from self._plan(Better.SHORTER_DISCOUNT(), advice, 0.1, shorter)

    def shorter_repeat(self) -> Iterator[Baseline]:
        """It needs its own model, so it is tried only where the repeat is very long."""
        discretizer = self.store.discretizer
        if discretizer.repeat == 1 or not isinstance(discretizer, GridDiscretizer):
            return
        grid = replace(discretizer.grid, shape=_affordable(discretizer.shape))
        store = self.store
        shorter = discretizer.repeat
        longest = max(1, self.evaluator.length // LEAST_CHOICES)
        # A path that turns back has crossed more cells than its ends show, so measure again.
        while shorter > 1:
            cells = _cells_crossed(store)
            if cells > _LONG_TRANSITION:
                shorter = max(1, round(2 * shorter / cells))
            elif shorter <= longest:
                return
            shorter = min(shorter, longest)
            store = self.solution.rebuild(replace(discretizer, grid=grid, repeat=shorter))
            advice = Advice.LOWER_REPEAT(repeat=discretizer.repeat, shorter=shorter)
            yield from self._plan(
                Better.SHORTER_REPEAT(), advice, 0.1, self.solution.gamma, store=store
            )

    def finite_horizon(self) -> Iterator[Baseline]:
        """PPO does not see the time either, so only a large gain is worth a warning."""
        steps = self.evaluator.length
        affordable = steps <= _MOST_STAGES and steps * self.store.rewards.size <= _MOST_SCORES
        if affordable and self.evaluator.is_timed and self.store.discretizer.repeat == 1:
            advice = Advice.HORIZON(steps=steps)
            yield from self._plan(Better.FINITE_HORIZON(), advice, 0.3, gamma=1, horizon=steps)

    def predicts_gain(self, constant: ConstantPolicy) -> bool:
        """Whether it does better than our policy in the model too."""
        actions = self.store.discretizer.actions
        scores = constant.table(0)
        taken = (actions == constant.action).reshape(len(actions), -1).all(axis=1)
        table = np.where(taken & (scores > -np.inf), np.inf, scores)
        predicted = self._predict(self.store, GreedyPolicy(self.store.discretizer, [table]))
        return predicted - self.predicted > 0.02 * abs(predicted)

    def _plan(
        self,
        name: Finding,
        advice: Finding,
        least_gain: float,
        gamma: float,
        horizon: int | None = None,
        store: Store | None = None,
    ) -> Iterator[Baseline]:
        store = store or self.store
        if isinstance(store, GridStore) and store.n_states > _MOST_STATES:
            store = store.thinned(_affordable(store.grid.shape))
        policy = planned_policy(store, gamma, horizon)
        predicted = self._predict(store, policy)
        gain = predicted - self.predicted
        threshold = least_gain * max(abs(predicted), abs(self.predicted))
        baseline = Baseline(policy, name, advice, least_gain, is_predicted=gain > threshold)
        if gain > threshold / 2:  # all of it may come from a few of those starts
            yield baseline._replace(episodes=max(baseline.episodes, len(self.episodes)))
        elif store is not self.store:
            yield baseline

    def _predict(self, store: Store, policy: TabularPolicy) -> float:
        returns = predicted_returns(store, policy, self.episodes, self.evaluator.length)
        return float(np.nanmean(returns))


def _affordable(shape: tuple[int, ...]) -> tuple[int, ...]:
    if math.prod(shape) <= _MOST_STATES:
        return shape
    shrink = (_MOST_STATES / 2 / math.prod(shape)) ** (1 / len(shape))
    return tuple(max(min(n, 9), int(n * shrink) | 1) for n in shape)


def _cells_crossed(store: Store) -> float:
    """The median number of cells that one transition of the model crosses."""
    rng = np.random.default_rng(0)
    states, actions = (rng.integers(n, size=200) for n in store.rewards.shape)
    successors = store.draw(states, actions, rng)
    goes_on = successors >= 0
    before = np.unravel_index(states[goes_on], store.discretizer.shape)
    after = np.unravel_index(successors[goes_on], store.discretizer.shape)
    moves = np.abs(np.subtract(after, before)).max(axis=0)
    return float(np.median(moves)) if len(moves) else math.inf
