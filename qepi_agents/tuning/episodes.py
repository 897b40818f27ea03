"""The real episodes by which `tune` compares agents, and the fresh ones that it reports."""

import itertools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from qepi_agents.evaluation.rollouts import (
    DEFAULT_MAX_STEPS,
    Evaluation,
    run_episodes,
    single_env,
    summarise,
)
from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.spending import StepBudget
from qepi_envs.errors import BrokenEnvError
from qepi_envs.extraction.source import choose_actions
from qepi_envs.options import Options
from qepi_envs.simulation.copying import CopyError, private_copy
from qepi_envs.simulation.runner import Episode, Runner
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT, Simulator, random_steps
from qepi_envs.simulation.step_counter import OutOfSteps
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.simulation.wrappers import is_stock, time_limit
from qepi_envs.types import EnvLike, Observation, Predicts

_KEPT_OBSERVATIONS = 50  # of each episode
_TRIES = 3  # that may fail, in the winner's evaluation
_RANDOM_STEPS = 1000  # in which a reward is looked for
_SEEDS_APART = 10**6  # and so far from those of `evaluate`, and of the search for bounds


@dataclass(frozen=True, eq=False)
class Sample:
    """What the search needs to know of an agent's episodes."""

    evaluation: Evaluation
    at_stake: float  # the absolute rewards of an episode, which give a scale to returns near 0
    starts: list[Episode]  # the first step of each
    observations: list[Observation]  # spread evenly over each, with the first and the last
    time_limit: int  # the step at which the longest was cut, or else would have been


class Episodes:
    """Runs them on private copies, or on the user's own instance if that cannot be copied.

    Each agent runs the same ones in the same order, for as long as the budget allows.
    """

    def __init__(self, env: EnvLike, n_episodes: int, seed: int, budget: int) -> None:
        self.env = single_env(env)
        self.for_planners = self.env if find_normaliser(env) is None else env
        self._id = env if isinstance(env, str) else None
        self._seed = seed
        first = _SEEDS_APART * (1 + 2 * (seed % 1000))
        self.search_seeds = range(first, first + n_episodes)
        self.fresh_seeds = range(first + _SEEDS_APART, first + _SEEDS_APART + n_episodes)
        self._can_copy = _can_copy(self.env)
        self._time_limit = time_limit(self.env)
        self.cut: int | None = None  # in place of a time limit; the first agent settles it
        self.budget = StepBudget(budget, n_episodes, self._time_limit)

    def run(self, agent: Predicts) -> Sample:
        """On the episodes that all trials share."""
        if not (self._time_limit or self.cut):
            self.cut = self._cut_for(agent)
        starts = []
        observations = []
        sizes = []
        cuts = []

        def noting(episodes: Iterator[Episode]) -> Iterator[Episode]:
            for episode in episodes:
                starts.append(Episode(episode[:1]))
                observations.extend(episode.observations[:: 1 + len(episode) // _KEPT_OBSERVATIONS])
                observations.append(episode[-1].observation)
                sizes.append(episode.at_stake)
                cuts.append(0 if episode[-1].terminated else len(episode))
                yield episode

        played = self._play(agent, self.search_seeds, self.budget.for_episodes)
        evaluation = summarise(noting(played))
        self.budget.note_episodes(int(evaluation.lengths.sum()))
        is_cut = max(cuts) == evaluation.lengths.max()
        cut = max(cuts) if is_cut else self._time_limit or self.cut or 0
        return Sample(evaluation, float(np.mean(sizes)), starts, observations, cut)

    def run_sampling(self, agent: Predicts, count: int) -> Evaluation:
        """The first of the shared episodes, with actions that the policy samples."""
        seeds = self.search_seeds[:count]
        return summarise(self._play(agent, seeds, self.budget.for_episodes, deterministic=False))

    def run_fresh(self, agent: Predicts) -> tuple[Evaluation | None, list[BaseException]]:
        """The winner's return, unless no episode could be finished, and the errors on the way.

        An error here must not lose the search, so its episode is run again on a new copy.
        """
        errors: list[BaseException] = []

        def persisting(seeds: range) -> Iterator[Episode]:
            while len(errors) < _TRIES:
                try:
                    for episode in self._play(agent, seeds, self.budget.counter.left):
                        seeds = seeds[1:]
                        yield episode
                    return
                except OutOfSteps:
                    return
                except KeyboardInterrupt as error:
                    errors.append(error)
                    return
                except Exception as error:
                    errors.append(error)

        episodes = persisting(self.fresh_seeds)
        first = next(episodes, None)
        return (summarise(itertools.chain([first], episodes)) if first else None), errors

    def hides_its_reward(self) -> bool:
        """Whether random actions see nothing by which one could be better than another.

        Gymnasium's own environments are not tried: where they do, a planner knows their model.
        """
        if is_stock(self.env):
            return False
        with suppress(Exception):  # the first trial names any fault
            actions, _ = choose_actions(self.env, Options())
            with Simulator.open(self.env, actions, self._seed, may_remake=False) as simulator:
                rewards = set()
                for step in random_steps(simulator, _RANDOM_STEPS):
                    rewards.add(step.reward)
                    if len(rewards) > 1 or (step.terminal and step.reward != 0):
                        return False
            return True
        return False

    def for_training(self, candidate: Candidate) -> AbstractContextManager[EnvLike]:
        """What an agent that steps learns on."""
        if self._id or not self._can_copy:
            return nullcontext(self._id or self.env)
        return candidate.copies_of(self.env)

    def written(self, candidate: Candidate) -> str:
        """The environment, as a line of code writes it."""
        if self._id:
            return repr(self._id)
        if candidate.n_envs == 1 or not self._can_copy:
            return "env"
        copies = f"[lambda: copy.deepcopy(env)] * {candidate.n_envs}"
        return f"gym.vector.SyncVectorEnv({copies}, autoreset_mode='SameStep')"

    def _play(
        self, agent: Predicts, seeds: range, steps: float, deterministic: bool = True
    ) -> Iterator[Episode]:
        """It begins no episode that is likely to need more than the `steps` that remain."""
        longest = 0
        with self._runner(seeds.start) as runner:
            episodes = run_episodes(agent, runner, seeds, self.cut, deterministic=deterministic)
            try:
                for episode in episodes:
                    if not math.isfinite(episode.total):
                        raise BrokenEnvError(
                            f"An episode had a return of {episode.total}. Make the environment "
                            "give finite rewards."
                        )
                    yield episode
                    steps -= len(episode)
                    longest = max(longest, len(episode))
                    if longest > steps:
                        return
            except OutOfSteps:
                if not longest:
                    raise

    def _runner(self, seed: int) -> AbstractContextManager[Runner]:
        if not self._can_copy:
            return nullcontext(Runner(self.env))
        return Simulator.open(self.env, actions=np.zeros(0), seed=seed)

    def _cut_for(self, agent: Predicts) -> int:
        """Episodes that go on for ever are cut early, or they would take most of the budget."""
        most = min(DEFAULT_MAX_STEPS, self.budget.for_episodes)
        with self._runner(self._seed) as runner:
            [episode] = run_episodes(agent, runner, self.search_seeds[:1], most)
        has_ended = episode[-1].terminated or episode[-1].truncated
        return most if has_ended else min(STEPS_WITHOUT_LIMIT, math.ceil(most / 4))


def _can_copy(env: gym.Env) -> bool:
    try:
        private_copy(env)
    except CopyError:
        return False
    return True
