"""What came of a trial, and when one trial counts as better than another."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_agents.common.view import plan_of
from qepi_agents.errors import ConvergenceWarning
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.planning.plan import Plan
from qepi_agents.planning.predictor import QuietPolicy
from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.episodes import Sample
from qepi_envs.errors import ModelWarning
from qepi_envs.simulation.evaluator import Paired, predicted_returns

# As shares of the absolute rewards of an episode:
NEGLIGIBLE = 0.005  # a gain
_FAR = 0.05  # a lead, which nothing outweighs even if it is within the noise
_TOLERATED_ERROR = 0.05  # of a predicted return


@dataclass(frozen=True, eq=False)
class Trial:
    """One agent that `tune` tried.

    Attributes:
        algo, options: The name of its class, and the options that it was given.
        states: Those of a planner's model, or None.
        steps, seconds: What it cost, with its episodes.
        evaluation: On the episodes that all trials share, or on as many as fit. None if it failed.
        predicted: The mean return that a planner's model predicted for those episodes, or None.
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

    def is_clearly_above(self, other: "Trial") -> bool:
        """By more than noise, on the episodes that both ran."""
        if self.evaluation is None or other.evaluation is None:
            return False
        pairs = Paired.of(other.evaluation.returns, self.evaluation.returns)
        return pairs.gain > pairs.margin()


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial that gave an agent. The search keeps only a few, since models are large."""

    trial: Trial
    candidate: Candidate
    agent: Any
    sample: Sample
    prediction_holds: bool
    warnings: list[Warning]  # of its model and of its learning, which were held back
    sampling_advantage: str | None  # what to tell, if its sampled actions earn clearly more

    @property
    def plan(self) -> Plan:
        """That of a planner's trial."""
        plan = plan_of(self.agent)
        assert plan is not None
        return plan

    @property
    def is_sampled(self) -> bool:
        """Whether it is a planner whose model is made of samples. A table is noisy, but exact."""
        if not self.candidate.is_planner:
            return False
        return self.plan.model.get().noisy and self.plan.model.options is not None

    @property
    def was_warned_of(self) -> bool:
        return any(isinstance(each, ModelWarning | ConvergenceWarning) for each in self.warnings)

    @property
    def is_sound(self) -> bool:
        return self.prediction_holds and not self.was_warned_of

    def earns_more(self, other: "Outcome", share: float = 0) -> bool:
        """On average, by more than this `share` of an episode's absolute rewards."""
        pairs = Paired.of(other.sample.evaluation.returns, self.sample.evaluation.returns)
        return pairs.gain > share * max(self.sample.at_stake, other.sample.at_stake)

    def beats(self, other: "Outcome") -> bool:
        """By more than noise, and by enough to matter."""
        return self.trial.is_clearly_above(other.trial) and self.earns_more(other, NEGLIGIBLE)

    def outranks(self, other: "Outcome") -> bool:
        """Whether it is the better choice, whatever else speaks for the other."""
        return self.beats(other) or self.earns_more(other, _FAR)


def better(earlier: Outcome, later: Outcome) -> Outcome:
    """Of two that are level, a planner has an error bound to give, and a sound one is trusted."""
    if later.outranks(earlier):
        return later
    if earlier.outranks(later):
        return earlier
    merits = [(each.candidate.is_planner, each.is_sound) for each in (earlier, later)]
    if merits[0] != merits[1]:
        return later if merits[1] > merits[0] else earlier
    # Another gamma on the same noisy samples seldom changes more than the luck of the episodes.
    is_luck = earlier.is_sampled and earlier.plan.model is later.plan.model
    return later if later.earns_more(earlier) and not is_luck else earlier


def predict_return(plan: Plan, sample: Sample) -> tuple[float, bool]:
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
    return float(np.mean(predicted)), abs(pairs.gain) <= tolerated < math.inf
