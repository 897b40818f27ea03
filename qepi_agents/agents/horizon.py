"""What a finite horizon changes in an agent: the policy depends on the steps that are left."""

import math
from typing import Any

import numpy as np

from qepi_agents import storage
from qepi_agents.bellman.backup import magnitude
from qepi_agents.bellman.induction import Induction, values_after
from qepi_agents.bellman.tolerance import ROUNDING
from qepi_agents.common.agent import Agent
from qepi_agents.common.predictor import Predictor, TimedPredictor
from qepi_agents.common.solver import Steps, derived
from qepi_envs.errors import check_integer, require_memory
from qepi_envs.task import Task


class WithHorizon(Agent):
    """With no horizon, every method here passes straight through."""

    def __init__(self, *args: Any, horizon: int | None = None, **options: Any) -> None:
        self._horizon = None if horizon is None else check_integer("horizon", horizon)
        self._induction: Induction | None = None
        self._checked_against: Any = None  # the model that the induction is known to be of
        if horizon is not None or options.get("gamma") == 1:
            self._fineness = "coarse"  # there is a table for every step
        super().__init__(*args, **options)

    def _check_gamma(self, gamma: float, task: Task) -> None:
        if task.interface.repeat > 1 and (self._horizon or gamma == 1):
            raise ValueError(
                "repeat does not work with a horizon, or with gamma=1, since a plan for the steps "
                "that are left needs each of them. Leave one of the two out."
            )
        if gamma != 1:
            return super()._check_gamma(gamma, task)
        self._horizon = self._horizon or task.origin.max_episode_steps
        if self._horizon is None:
            raise ValueError(
                "With gamma=1, values can grow for ever, and this environment has no time limit. "
                "Give horizon=, the number of steps to plan for, or a gamma below 1."
            )
        return None

    def _require_memory(self, for_model: int) -> None:
        if self._horizon is not None:
            interface = self._task.interface
            pairs = math.prod(interface.shape) * len(interface.actions)
            require_memory(
                for_model + pairs * (4 * self._horizon + 48),
                f"A table of {self._horizon:,} steps x {pairs:,} states and actions",
                "Use a smaller horizon or grid, or no horizon and a gamma below 1.",
            )
        super()._require_memory(for_model)

    def _start(self) -> None:
        if self._horizon is None:
            return super()._start()
        self._induction = Induction.start(self._horizon, *self.mdp.rewards.shape)
        self._learned_values, self._checked_against = np.zeros(self.mdp.n_states), self._store
        return None

    def _induce(self) -> Steps:
        if self._drift() > self._rounding_error():  # the model or the discount is another
            self._start()
        induction = self._induction
        assert induction is not None
        while induction.stages < len(induction.scores):
            induction.advance(self._model, self.gamma)
            before, self._learned_values = self._values, induction.q.max(axis=1)
            yield {
                "largest_change": magnitude(self._values - before),
                "states_updated": len(before),
            }

    def _drift(self) -> float:
        """How far the values are from those that this model gives for as many stages."""
        assert self._induction is not None
        if self._checked_against is self._store:
            return 0.0
        return magnitude(
            values_after(self._model, self.gamma, self._induction.stages) - self._values
        )

    def _steps_expected(self) -> int:
        return self._horizon or super()._steps_expected()

    def _rounding_error(self) -> float:
        if self._horizon is None:
            return super()._rounding_error()
        return ROUNDING * self._horizon * magnitude(self._values)

    def _at_float_limit(self) -> bool:
        return self._horizon is None and super()._at_float_limit()

    def _find_q(self) -> np.ndarray:
        return super()._find_q() if self._induction is None else self._induction.q

    def _find_bound(self) -> float:
        if self._induction is None:
            return super()._find_bound()
        finished = self._induction.stages == self._horizon
        return self._drift() + self._rounding_error() if finished else math.inf

    @derived
    def _settled(self) -> bool:
        if self._task.plan is None:
            return False
        return (
            self._residual[1]
            if self._induction is None
            else self._bound <= 2 * self._rounding_error()
        )

    def _find_predictor(self) -> Predictor:
        if self._induction is None or not self._induction.stages:
            return super()._find_predictor()
        scores = self._induction.scores[: self._induction.stages]
        return TimedPredictor(self._task.interface, scores, len(self._induction.scores))

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        super()._renumber(earlier, reached)
        if (old := self._induction) is not None:
            self._induction = Induction(
                old.scores[:, earlier], self._q, old.durations[earlier], old.stages
            )

    def _options(self) -> dict[str, Any]:
        return super()._options() | ({"horizon": self._horizon} if self._horizon else {})

    def _tables(self) -> dict[str, np.ndarray]:
        if (induction := self._induction) is None:
            return super()._tables()
        scores = induction.scores[: induction.stages]
        return super()._tables() | {"scores": scores, "durations": induction.durations}

    def _resume(self, saved: storage.Saved) -> None:
        if saved.arrays and self._horizon != saved.options.get("horizon"):
            raise ValueError(
                "horizon cannot be changed, since the tables fix it. Make a new agent."
            )
        super()._resume(saved)

    def _take(self, tables: dict[str, np.ndarray]) -> None:
        super()._take(tables)
        self._induction = self._checked_against = None
        if self._horizon is not None and tables:
            scores, q = tables["scores"], tables["q_values"]
            stages = len(scores)
            if stages < self._horizon:
                scores = np.resize(scores, (self._horizon, *q.shape))
            self._induction = Induction(scores, q, tables["durations"], stages)
