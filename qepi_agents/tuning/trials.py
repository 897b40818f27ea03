"""Trains one candidate after another, and runs each on the same episodes, within the budget."""

import functools
import logging
import math
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from qepi_agents.agents.planner import solve
from qepi_agents.common.base import BaseAgent
from qepi_agents.common.view import plan_of, view_of
from qepi_agents.errors import ConvergenceWarning
from qepi_agents.evaluation.sampling import sampling_advantage
from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.episodes import Episodes, Sample
from qepi_agents.tuning.outcome import Outcome, Trial, better, predict_return
from qepi_envs.diagnostics.model import still_true
from qepi_envs.errors import ModelWarning
from qepi_envs.progress import Bar
from qepi_envs.simulation.step_counter import (
    OutOfSteps,
    StepCounter,
    count_steps,
    counting,
    require_steps,
)
from qepi_envs.task import Task


class Trials:
    """The trials so far, and the best of each class of agent."""

    def __init__(self, episodes: Episodes, executor: Executor | None, bar: Bar) -> None:
        self.episodes = episodes
        self.budget = episodes.budget
        self.records: list[Trial] = []
        self.leaders: dict[type, Outcome] = {}
        self.last_error: Exception | None = None  # to raise, if no trial ever succeeds
        self.ran_out_of_steps = False  # whether the last attempt did, or would have
        self._executor = executor
        self._bar = bar
        self._began = time.perf_counter()

    @property
    def best(self) -> Outcome | None:
        planner_last = sorted(self.leaders.values(), key=lambda each: each.candidate.is_planner)
        return functools.reduce(better, planner_last) if planner_last else None

    def hides_its_reward(self) -> bool:
        with counting(self.budget.counter), holding_back_messages():
            return self.episodes.hides_its_reward()

    def lay_out(
        self, candidate: Candidate, most_steps: int, largest_grid: float = math.inf, **internal: str
    ) -> Task | None:
        """A planner's task, from which a grid's cost is known before it is built.

        `largest_grid` is the most steps for any one model that is built on the way.
        """
        with self._attempt(candidate, most_steps, largest_grid):
            env = self.episodes.for_planners
            plan = plan_of(candidate.make(env, executor=self._executor, **internal))
            return plan.task if plan else None
        return None

    def run(
        self, candidate: Candidate, task: Task | None = None, largest_grid: float = math.inf
    ) -> Outcome | None:
        """Train and evaluate a candidate. A planner can reuse the model of an earlier `task`."""
        with self._attempt(candidate, math.inf, largest_grid) as caught:
            agent = self._plan(candidate, task) if candidate.is_planner else self._learn(candidate)
            self.budget.counter.limit = self.budget.total - self.budget.for_winner
            sample = self.episodes.run(agent)
            return self._conclude(candidate, agent, sample, [each.message for each in caught])
        return None

    def refuse(self, candidate: Candidate, needed: int | None) -> None:
        """Record that a candidate ran out of steps, or that it `needed` more than it could have."""
        self.last_error = None
        self.ran_out_of_steps = True
        why = "It ran out of steps."
        if needed:
            why = f"Its next {needed:,} steps were beyond its share of the budget."
        self._record(candidate, states=None, error=why)

    def accounts(self) -> list[Trial]:
        """The records. The last bears any steps since, such as for a move that proved too dear."""
        *earlier, last = self.records
        steps = self.budget.counter.steps - sum(each.steps for each in earlier)
        return [*earlier, replace(last, steps=steps)]

    def _plan(self, candidate: Candidate, task: Task | None) -> BaseAgent:
        if task is None:
            agent = candidate.make(self.episodes.for_planners, executor=self._executor)
        else:
            agent = candidate.algo(task, **candidate.agent_options)
        solve(agent)
        return agent

    def _learn(self, candidate: Candidate) -> BaseAgent:
        steps = candidate.options["total_timesteps"]
        with self.episodes.for_training(candidate) as env:
            agent = candidate.make(env)
            most = math.ceil(steps / agent.n_envs) * agent.n_envs
            require_steps(most)
            try:
                with counting(StepCounter()):  # steps in a learned model are free
                    return agent.learn(steps)
            finally:  # an error may have come in the middle of a step of the vector
                count_steps(min(most, view_of(agent).real_steps + agent.n_envs))

    @contextmanager
    def _attempt(
        self, candidate: Candidate, most_steps: float, largest_grid: float
    ) -> Iterator[list[warnings.WarningMessage]]:
        """Counts the steps. A failure is recorded, so that the search goes on and loses nothing."""
        counter = self.budget.counter
        counter.limit = counter.steps + max(0, min(most_steps, self.budget.for_training))
        counter.largest_grid = largest_grid
        self.ran_out_of_steps = False
        try:
            with counting(counter), holding_back_messages() as caught:
                yield caught
        except OutOfSteps as refusal:
            self.refuse(candidate, refusal.needed)
        except Exception as error:
            self.last_error = error if self.best is None else None  # it holds on to the model
            self._record(candidate, states=None, error=f"{type(error).__name__}: {error}")
        finally:
            counter.limit, counter.largest_grid = self.budget.total, math.inf
        self._bar.update(counter.steps - self._bar.n)

    def _conclude(
        self, candidate: Candidate, agent: BaseAgent, sample: Sample, held: list[Any]
    ) -> Outcome:
        states = predicted = advantage = None
        holds = False
        if candidate.is_planner and (plan := plan_of(agent)):
            states = plan.store.n_states
            predicted, holds = predict_return(plan, sample)
            findings = still_true(plan.model.findings, plan.discretizer, sample.observations)
            held = [*(ModelWarning(str(each)) for each in findings), *held]
        with suppress(OutOfSteps):
            sampling = functools.partial(self.episodes.run_sampling, agent)
            advantage = sampling_advantage(agent, sample.evaluation, sampling)
        trial = self._record(candidate, states, evaluation=sample.evaluation, predicted=predicted)
        outcome = Outcome(trial, candidate, agent, sample, holds, held, advantage)
        self.leaders[candidate.algo] = better(self.leaders.get(candidate.algo, outcome), outcome)
        return outcome

    def _record(self, candidate: Candidate, states: int | None, **found: Any) -> Trial:
        steps = self.budget.counter.steps - sum(each.steps for each in self.records)
        seconds = time.perf_counter() - self._began - sum(each.seconds for each in self.records)
        trial = Trial(candidate.algo.__name__, candidate.options, states, steps, seconds, **found)
        self.records.append(trial)
        return trial


@contextmanager
def holding_back_messages() -> Iterator[list[warnings.WarningMessage]]:
    """A trial's advice is for a user who chose its options, so only the winner's is passed on."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("qepi_agents")
    logger.addFilter(drop)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore", ModelWarning)  # the model keeps its findings
            warnings.simplefilter("always", ConvergenceWarning)
            yield caught
    finally:
        logger.removeFilter(drop)
