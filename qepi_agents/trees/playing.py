"""The episodes by which the search judges a tree: stepped one by one, or many at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.planning.plan import Plan
from qepi_agents.trees.nodes import Node, actions_for
from qepi_agents.trees.tree import TreePolicy
from qepi_envs.classic_control import BuiltIn, find_builtin
from qepi_envs.classic_control.angles import as_state_map
from qepi_envs.learned.checks import imagine
from qepi_envs.learned.env import bare_learned, fit_of
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.neighbours import spread_order
from qepi_envs.mdp.observations import flatten, flatten_batch
from qepi_envs.simulation.dynamics import Outcomes
from qepi_envs.simulation.evaluator import returns_of
from qepi_envs.simulation.runner import Episode, Runner, Step
from qepi_envs.simulation.wrappers import is_stock
from qepi_envs.types import Action, Observation

RunEpisodes = Callable[[Node | None, Sequence[int]], list[Episode]]  # None is the planner


class Played(NamedTuple):
    returns: np.ndarray
    at_stake: float  # the absolute rewards of the mean episode
    numbers: np.ndarray  # a row for the observation of each step
    times: np.ndarray  # for each step, its place in its episode


class Effort(NamedTuple):
    """How much searching a kind of episode affords."""

    steps: int  # about, in the episodes that choose between two trees
    most_episodes: int
    heats: int  # the parts in which those are run, so that a poor tree need not run them all
    rounds: int  # the fewest for a size of tree
    fitted: int  # trees in a round
    nudged: int  # trees in a round that differ from the best in one number


@dataclass
class Player:
    """It steps the environment."""

    run: RunEpisodes
    plan: Plan

    effort = Effort(steps=16_000, most_episodes=100, heats=8, rounds=3, fitted=1, nudged=0)

    def __call__(
        self, roots: Sequence[Node | None], seeds: Sequence[int], floor: float = -np.inf
    ) -> list[Played]:
        """It may give up on a tree whose mean return is sure to end below `floor`."""
        return [self._played(self.run(root, seeds)) for root in roots]

    def _played(self, episodes: list[Episode]) -> Played:
        steps = [step for episode in episodes for step in episode]
        space = self.plan.discretizer.observation_space
        return Played(
            returns_of(episodes),
            float(np.mean([episode.at_stake for episode in episodes])),
            np.array([flatten(space, step.observation) for step in steps]),
            np.array([step.t for step in steps]),
        )


@dataclass
class PhysicsPlayer(Player):
    """It runs all episodes of all trees at once, in a built-in environment's vectorised physics."""

    runner: Runner
    builtin: BuiltIn
    cap: int

    effort = Effort(steps=16_000, most_episodes=400, heats=1, rounds=2, fitted=3, nudged=5)

    def __post_init__(self) -> None:
        self._state_map = as_state_map(self.builtin.to_state) if self.builtin.to_state else None
        self._only_costs = True  # as far as is known, and the planner plays first
        self._starts: dict[int, np.ndarray] = {}

    def __call__(
        self, roots: Sequence[Node | None], seeds: Sequence[int], floor: float = -np.inf
    ) -> list[Played]:
        states = np.tile(self._states(list(map(self._start, seeds))), (len(roots), 1))
        running = np.arange(len(states))
        returns, at_stake = np.zeros((2, len(roots), len(seeds)))
        seen: list[list[np.ndarray]] = [[] for _ in roots]
        for t in range(self.cap):
            owners = running // len(seeds)
            shown = np.split(self._shown(states), owners.searchsorted(range(1, len(roots))))
            actions = []
            for root, numbers, earlier in zip(roots, shown, seen, strict=True):
                if len(numbers):
                    earlier.append(numbers)
                    actions.append(self._act(root, numbers, t))
            states, rewards, ended = self._step(states, np.concatenate(actions))
            returns.ravel()[running] += rewards
            at_stake.ravel()[running] += np.abs(rewards)
            self._only_costs &= rewards.max() <= 0
            if self._only_costs:
                ended |= (returns.mean(axis=1) < floor)[owners]
            running, states = running[~ended], states[~ended]
            if not len(running):
                break
        each_tree = zip(returns, at_stake.mean(axis=1), seen, strict=True)
        return [Played(earned, stake, *_joined(shown)) for earned, stake, shown in each_tree]

    def repeats(self, steps: list[Step]) -> bool:
        """Whether the physics gives these real steps. It has no noise, for one."""
        levels = self.plan.discretizer.actions
        actions = np.array([np.abs(levels - step.action).argmin() for step in steps])
        after, rewards, ended = self._step(self._states([s.observation for s in steps]), actions)
        real = [[*step.next_observation, step.reward, step.terminated] for step in steps]
        return np.allclose(np.column_stack([self._shown(after), rewards, ended]), real, atol=1e-3)

    def _start(self, seed: int) -> np.ndarray:
        if seed not in self._starts:
            self.runner.reset(seed)
            self._starts[seed] = self.runner.observation
        return self._starts[seed]

    def _states(self, observations: list[np.ndarray]) -> np.ndarray:
        numbers = np.array(observations, float)
        return self._state_map(numbers) if self._state_map else numbers

    def _shown(self, states: np.ndarray) -> Any:
        return self._state_map.invert(states) if self._state_map else states

    def _act(self, root: Node | None, numbers: np.ndarray, t: int) -> np.ndarray:
        if root is not None:
            return actions_for(root, numbers)
        predictor = self.plan.predictor
        return self.plan.discretizer.greedy(predictor.read(predictor.table(t), numbers))

    def _step(self, states: np.ndarray, actions: np.ndarray) -> Outcomes:
        """`actions` holds action numbers."""
        after = np.empty_like(states)
        rewards, ended = np.empty(len(states)), np.empty(len(states), bool)
        for number in np.flatnonzero(np.bincount(actions)):
            rows = np.flatnonzero(actions == number)
            after[rows], rewards[rows], ended[rows] = self.builtin.physics(
                self.runner.env.unwrapped, states[rows], self.plan.discretizer.actions[number]
            )
        return Outcomes(after, rewards, ended)


@dataclass
class LearnedPlayer(Player):
    """It runs all episodes of a tree at once, in the model of a `LearnedEnv`."""

    fit: Fit
    cap: int

    effort = Effort(steps=10_000, most_episodes=200, heats=1, rounds=1, fitted=2, nudged=2)

    def __call__(
        self, roots: Sequence[Node | None], seeds: Sequence[int], floor: float = -np.inf
    ) -> list[Played]:
        rows = [np.random.default_rng(seed).choice(self._first_rows[seed % 2]) for seed in seeds]
        return [self._imagine(root, self.fit.log.observations[rows]) for root in roots]

    @cached_property
    def _first_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The logged starts, and steps from all over the log, or a tree would fit those alone."""
        seen = self.fit.log.observations
        scaled = seen / np.ptp(seen, axis=0).clip(min=1e-12)
        spread = spread_order(scaled, np.random.default_rng(0))[: self.effort.most_episodes // 2]
        return np.flatnonzero(self.fit.log.starts), spread

    def _imagine(self, root: Node | None, starts: np.ndarray) -> Played:
        tree = None if root is None else TreePolicy(root, self.plan.task, True)
        seen = []

        def policy(observations: Observation, t: int) -> Action:
            seen.append(flatten_batch(self.fit.observation_space, observations))
            masks = self.fit.masks(seen[-1])
            if tree is None:
                return self.plan.predictor.quietly(observations, t, masks)
            return tree.predict(observations, action_masks=masks)[0]

        episodes = imagine(self.fit, policy, starts, np.full(len(starts), self.cap))
        return Played(episodes.returns, episodes.at_stake.mean(), *_joined(seen))


def _joined(seen: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From the observations at each time, to all of them and their times."""
    return np.concatenate(seen), np.repeat(np.arange(len(seen)), list(map(len, seen)))


def choose_player(run: RunEpisodes, plan: Plan, runner: Runner, cap: int, seed: int) -> Player:
    if learned := bare_learned(runner.env):
        return LearnedPlayer(run, plan, fit_of(learned), min(learned.max_episode_steps or cap, cap))
    builtin = find_builtin(runner.env)
    if builtin is not None and is_stock(runner.env):
        player = PhysicsPlayer(run, plan, runner, builtin, cap)
        if player.repeats(run(None, [seed])[0]):
            return player
    return Player(run, plan)
