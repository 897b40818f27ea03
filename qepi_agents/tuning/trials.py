"""Trains one candidate after another, and runs each on the same episodes, within the budget."""

import logging
import math
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_agents.agents.approx_base import OWN_ENVS, ApproxAgent
from qepi_agents.agents.planner import Planner, solve
from qepi_agents.common.view import plan_of
from qepi_agents.errors import ConvergenceWarning
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.planning.plan import Plan
from qepi_agents.planning.predictor import QuietPolicy
from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.episodes import Episodes, Sample
from qepi_envs.diagnostics.model import still_true
from qepi_envs.errors import ModelWarning
from qepi_envs.extraction.enumeration.budget import MAX_STATES
from qepi_envs.progress import Bar
from qepi_envs.simulation.evaluator import Paired, predicted_returns
from qepi_envs.simulation.step_counter import OutOfSteps, StepCounter, count_steps, counting
from qepi_envs.task import Task, WithOptions

_OUT_OF_STEPS = "It ran out of steps."
_NEGLIGIBLE = 0.005  # a gain, as a share of the absolute rewards of an episode
_TOLERATED_ERROR = 0.05  # of a predicted return, as a share of the same


@dataclass(frozen=True, eq=False)
class Trial:
    """One agent that `tune` tried.

    Attributes:
        algo, options: The name of its class, and the options that it was given.
        states: Those of its model, or None if it has none.
        steps, seconds: What it cost, with its episodes.
        evaluation: On the episodes that all trials share. None if it failed.
        predicted: The mean return that its model predicted for those episodes, or None.
        error: Why it failed.
    """

    algo: str
    options: dict[str, Any]
    states: int | None
    steps: int
    seconds: float
    evaluation: Evaluation | None = None
    predicted: float | None = None
    error: str = ""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial that gave an agent. The search keeps only a few, since models are large."""

    trial: Trial
    candidate: Candidate
    agent: Any
    sample: Sample
    prediction_holds: bool
    warnings: list[Warning]  # of its model and of its learning, which were held back

    @property
    def plan(self) -> Plan:
        """That of a planner's trial."""
        plan = plan_of(self.agent)
        assert plan is not None
        return plan

    @property
    def mean(self) -> float:
        return self.sample.evaluation.mean

    @property
    def was_warned_of(self) -> bool:
        return any(isinstance(each, ModelWarning | ConvergenceWarning) for each in self.warnings)

    @property
    def is_sound(self) -> bool:
        return self.prediction_holds and not self.was_warned_of

    def beats(self, other: "Outcome") -> bool:
        """By more than noise, on paired episodes, and by enough to matter."""
        pairs = Paired(other.sample.evaluation.returns, self.sample.evaluation.returns)
        at_stake = max(self.sample.at_stake, other.sample.at_stake)
        return pairs.gain > max(pairs.margin(), _NEGLIGIBLE * at_stake)


class Trials:
    """The trials so far, the best of each kind of agent, and the steps that are left."""

    def __init__(
        self, episodes: Episodes, budget: int, executor: Executor | None, bar: Bar
    ) -> None:
        self.episodes = episodes
        self.budget = budget
        self.records: list[Trial] = []
        self.best_planner: Outcome | None = None
        self.best_approx: Outcome | None = None
        self.last_error: Exception | None = None  # to raise, if no trial ever succeeds
        self.counter = StepCounter()
        self._executor = executor
        self._bar = bar
        self._began = time.perf_counter()
        self._episode_steps = 0  # the most that the episodes of one trial have taken

    @property
    def steps_left(self) -> int:
        """For training one more agent, once its episodes and the winner's are provided for."""
        return self.budget - self.counter.steps - 3 * self._episode_steps

    @property
    def timesteps_left(self) -> int:
        """For an approximate agent, which steps all its environments together."""
        return self.steps_left // OWN_ENVS * OWN_ENVS

    @property
    def best(self) -> Outcome | None:
        """A planner wins a tie, since it has values and an error bound to give as well."""
        planner = self.best_planner
        approx = self.best_approx
        return approx if approx and (planner is None or approx.beats(planner)) else planner

    @property
    def ran_out_of_steps(self) -> bool:
        """Whether the last trial did."""
        return bool(self.records) and self.records[-1].error == _OUT_OF_STEPS

    def lay_out(self, candidate: Candidate, most_steps: int, **internal: Any) -> Task | None:
        """A planner's task, from which a grid's cost is known before it is built."""
        with self._attempt(candidate, most_steps):
            plan = plan_of(self._planner(candidate, **internal))
            return plan.task if plan else None
        return None

    def run(
        self, candidate: Candidate, task: Task | None = None, most_steps: float = math.inf
    ) -> Outcome | None:
        """Train and evaluate a candidate. A planner can reuse the model of an earlier `task`."""
        with self._attempt(candidate, most_steps) as caught:
            if issubclass(candidate.algo, ApproxAgent):
                agent: Any = self._train_approx(candidate)
            else:
                agent = self._planner(candidate, task)
                solve(agent)
            self.counter.limit = self.budget - self._episode_steps
            sample = self.episodes.run(agent)
            self._episode_steps = max(self._episode_steps, sample.steps)
            return self._conclude(candidate, agent, sample, [each.message for each in caught])
        return None

    def _planner(self, candidate: Candidate, task: Task | None = None, **internal: Any) -> Planner:
        """`internal` are fields of `Options` that no user can give."""
        # With a limit on the states, enumeration never looks at the clock.
        options = {"max_states": MAX_STATES, "executor": self._executor} | candidate.model_options
        if candidate.needs_wrapper:
            options["kind"] = "grid"
        env = task or WithOptions(self.episodes.env, options | internal)
        return candidate.algo(env, **candidate.agent_options)

    def _train_approx(self, candidate: Candidate) -> ApproxAgent:
        steps = candidate.options["total_timesteps"]
        with self.episodes.for_training() as env:
            agent = candidate.algo(env, **candidate.agent_options).learn(steps)
        count_steps(agent.num_timesteps)
        return agent

    @contextmanager
    def _attempt(
        self, candidate: Candidate, most_steps: float
    ) -> Iterator[list[warnings.WarningMessage]]:
        """Counts the steps. A failure is recorded, so that the search goes on and loses nothing."""
        self.counter.limit = self.counter.steps + min(most_steps, self.steps_left)
        try:
            with counting(self.counter), holding_back_messages() as caught:
                yield caught
        except OutOfSteps:
            self.last_error = None
            self._record(candidate, states=None, error=_OUT_OF_STEPS)
        except Exception as error:
            self.last_error = error if self.best is None else None  # it holds on to the model
            self._record(candidate, states=None, error=f"{type(error).__name__}: {error}")
        self._bar.update(self.counter.steps - self._bar.n)

    def _conclude(
        self, candidate: Candidate, agent: Any, sample: Sample, held: list[Any]
    ) -> Outcome:
        states = predicted = None
        holds = False
        if plan := plan_of(agent):
            states = plan.store.n_states
            predicted, holds = _predict(plan, sample)
            findings = still_true(plan.model.findings, plan.discretizer, sample.observations)
            held = [*(ModelWarning(str(each)) for each in findings), *held]
        trial = self._record(candidate, states, evaluation=sample.evaluation, predicted=predicted)
        outcome = Outcome(trial, candidate, agent, sample, holds, held)
        if plan:
            self.best_planner = _better(self.best_planner, outcome)
        else:
            self.best_approx = _better(self.best_approx, outcome)
        return outcome

    def _record(self, candidate: Candidate, states: int | None, **found: Any) -> Trial:
        steps = self.counter.steps - sum(each.steps for each in self.records)
        seconds = time.perf_counter() - self._began - sum(each.seconds for each in self.records)
        trial = Trial(candidate.algo.__name__, candidate.options, states, steps, seconds, **found)
        self.records.append(trial)
        return trial


def _better(earlier: Outcome | None, later: Outcome) -> Outcome:
    """Of two that are level, a sound one is the more to be trusted."""
    if earlier is None or later.beats(earlier):
        return later
    if earlier.beats(later):
        return earlier
    return max(earlier, later, key=lambda each: (each.is_sound, each.mean))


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


def _predict(plan: Plan, sample: Sample) -> tuple[float, bool]:
    """The return that the model predicts, and whether the real one matches it."""
    model = plan.model.get()
    policy = QuietPolicy(plan.predictor)
    length = int(min(model.limits.steps, sample.time_limit))
    predicted = predicted_returns(model.store, policy, sample.starts, length)
    pairs = Paired(sample.evaluation.returns, predicted.mean(axis=1))
    # With no noise, a few real episodes that fail are no chance, but a fault of the model.
    of_sampling = 2 * math.sqrt(predicted.var(axis=1).mean() / predicted.size)
    chance = pairs.margin() if model.noisy else of_sampling
    tolerated = _TOLERATED_ERROR * sample.at_stake + chance + 1e-9
    return float(np.mean(predicted)), abs(pairs.gain) <= tolerated
