"""The real episodes by which `tune` compares agents, and the fresh ones that it reports."""

import itertools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents.agents.approx_base import OWN_ENVS
from qepi_agents.common.vectors import EnvList
from qepi_agents.evaluation.rollouts import (
    DEFAULT_MAX_STEPS,
    Evaluation,
    run_episodes,
    single_env,
    summarise,
)
from qepi_envs.errors import BrokenEnvError
from qepi_envs.simulation.copying import CopyError, private_copy
from qepi_envs.simulation.runner import Episode, Runner
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT, Simulator
from qepi_envs.simulation.wrappers import time_limit

_KEPT_OBSERVATIONS = 50  # of each episode
_TRIES = 3  # that may fail, in the winner's evaluation
_SEEDS_APART = 10**6  # and so far from those of `evaluate`, and of the search for bounds


@dataclass(frozen=True, eq=False)
class Sample:
    """What the search needs to know of an agent's episodes."""

    evaluation: Evaluation
    at_stake: float  # the absolute rewards of an episode, which give a scale to returns near 0
    starts: list[Episode]  # the first step of each
    observations: list[Any]  # spread evenly over each, with the first and the last
    time_limit: int  # the step at which the longest was cut, or else would have been

    @property
    def steps(self) -> int:
        return int(self.evaluation.lengths.sum())


class Episodes:
    """Runs them on private copies, or on the user's own instance if that cannot be copied."""

    def __init__(self, env: Any, n_episodes: int, seed: int) -> None:
        self.env = single_env(env)
        self._id = env if isinstance(env, str) else None
        self._seed = seed
        first = _SEEDS_APART * (1 + 2 * (seed % 1000))
        self.search_seeds = range(first, first + n_episodes)
        self.fresh_seeds = range(first + _SEEDS_APART, first + _SEEDS_APART + n_episodes)
        self._can_copy = _can_copy(self.env)
        self.max_steps = time_limit(self.env)  # where there is none, the first agent settles it

    def run(self, agent: Any) -> Sample:
        """On the episodes that all trials share."""
        self.max_steps = self.max_steps or self._cut_for(agent)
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

        evaluation = summarise(noting(self._play(agent, self.search_seeds)))
        cut = max(cuts) if max(cuts) == evaluation.lengths.max() else self.max_steps
        return Sample(evaluation, float(np.mean(sizes)), starts, observations, cut)

    def run_fresh(self, agent: Any) -> tuple[Evaluation | None, list[BaseException]]:
        """The winner's return, unless no episode could be finished, and the errors on the way.

        An error here must not lose the search, so its episode is run again on a new copy.
        """
        errors: list[BaseException] = []

        def persisting(seeds: range) -> Iterator[Episode]:
            while len(errors) < _TRIES:
                try:
                    for episode in self._play(agent, seeds):
                        seeds = seeds[1:]
                        yield episode
                    return
                except KeyboardInterrupt as error:
                    errors.append(error)
                    return
                except Exception as error:
                    errors.append(error)

        episodes = persisting(self.fresh_seeds)
        first = next(episodes, None)
        return (summarise(itertools.chain([first], episodes)) if first else None), errors

    @contextmanager
    def for_training(self) -> Iterator[Any]:
        """What an approximate agent steps. Many copies share each product of its matrices."""
        if self._id or not self._can_copy:
            yield self._id or self.env
            return
        with Simulator.open(self.env, np.zeros(0), self._seed, timeless=False) as simulator:
            yield EnvList([simulator.fork(self._seed + number).env for number in range(OWN_ENVS)])

    def written(self, for_training: bool) -> str:
        """The environment, as a line of code writes it."""
        if self._id:
            return repr(self._id)
        if not (for_training and self._can_copy):
            return "env"
        copies = f"[lambda: copy.deepcopy(env)] * {OWN_ENVS}"
        return f"gym.vector.SyncVectorEnv({copies}, autoreset_mode='SameStep')"

    def _play(self, agent: Any, seeds: range) -> Iterator[Episode]:
        with self._runner(seeds.start) as runner:
            for episode in run_episodes(agent, runner, seeds, self.max_steps):
                if not math.isfinite(episode.total):
                    raise BrokenEnvError(
                        f"An episode had a return of {episode.total}. Make the environment give "
                        "finite rewards."
                    )
                yield episode

    def _runner(self, seed: int) -> AbstractContextManager[Runner]:
        if not self._can_copy:
            return nullcontext(Runner(self.env))
        return Simulator.open(self.env, actions=np.zeros(0), seed=seed)

    def _cut_for(self, agent: Any) -> int:
        """Episodes that go on for ever are cut early, or they would take most of the budget."""
        with self._runner(self._seed) as runner:
            [episode] = run_episodes(agent, runner, self.search_seeds[:1], DEFAULT_MAX_STEPS)
        has_ended = episode[-1].terminated or episode[-1].truncated
        return DEFAULT_MAX_STEPS if has_ended else STEPS_WITHOUT_LIMIT


def _can_copy(env: gym.Env) -> bool:
    try:
        private_copy(env)
    except CopyError:
        return False
    return True
