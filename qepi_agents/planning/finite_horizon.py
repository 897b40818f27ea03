"""The finite-horizon criterion, under which the best action depends on the steps that are left."""

import math
from collections.abc import Iterator

import numpy as np

from qepi_agents.planning.plan import Plan, Tables
from qepi_agents.planning.predictor import HorizonPredictor, Predictor
from qepi_envs.bellman.backup import lower_bound, magnitude
from qepi_envs.bellman.induction import Induction, values_after
from qepi_envs.bellman.tolerance import ROUNDING
from qepi_envs.errors import require_memory
from qepi_envs.mdp.store import Store
from qepi_envs.task import Task


class FiniteHorizonPlan(Plan):
    """Solved by backward induction. `values` and `q` are those of the last stage so far."""

    horizon: int
    _induction: Induction  # once there are values

    def __init__(self, task: Task, gamma: float, tol: float | None, horizon: int | None) -> None:
        """With no `horizon`, it is the environment's time limit."""
        if task.discretizer.repeat > 1:
            raise ValueError(
                "repeat does not work with a horizon, or with gamma=1, since a plan for the steps "
                "that are left needs each of them. Leave one of the two out."
            )
        horizon = horizon or task.origin.max_episode_steps
        if horizon is None:
            raise ValueError(
                "With gamma=1, values can grow for ever, and this environment has no time limit. "
                "Give horizon=, the number of steps to plan for, or a gamma below 1."
            )
        self.horizon = horizon
        super().__init__(task, gamma, tol)
        self._solved_on: Store | None = None  # the model that the stages are known to belong to
        if task.model is not None:
            pairs = math.prod(self.discretizer.shape) * len(self.discretizer.actions)
            require_memory(
                task.model.bytes_to_build + pairs * (4 * horizon + 48),
                f"A table of {horizon:,} steps x {pairs:,} states and actions",
                "Use a smaller horizon or grid, or no horizon and a gamma below 1.",
            )

    @property
    def floor(self) -> float:
        return lower_bound(self.store.arrays, self.gamma) if self.gamma < 1 else 0.0

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        super()._renumber(earlier, reached)
        old = self._induction
        scores = old.scores[:, earlier]
        self._induction = Induction(scores, self.q, old.durations[earlier], old.stages)

    def start(self) -> None:
        self._induction = Induction.start(self.horizon, *self.store.rewards.shape)
        self._solved_on = self.store
        self.set_values(np.zeros(self.store.n_states))

    def sweeps(self, done: int = 0) -> Iterator[tuple[int, float]]:
        """Each plans for one more step."""
        if self._drift() > self._rounding_error():  # the model or the discount is another
            self.start()
        while self._induction.stages < self.horizon:
            before = self.values
            self._induction.advance(self.store.arrays, self.gamma)
            self.set_values(self._induction.q.max(axis=1))
            yield len(before), magnitude(self.values - before)

    def sweeps_expected(self) -> int:
        return self.horizon

    def is_within_tolerance(self) -> bool:
        return self.error_bound <= 2 * self._rounding_error()

    def _find_q(self, values: np.ndarray) -> np.ndarray:
        return self._induction.q

    def _find_error_bound(self) -> float:
        is_finished = self._induction.stages == self.horizon
        return self._drift() + self._rounding_error() if is_finished else math.inf

    def _drift(self) -> float:
        """How far the values are from those that this model gives for as many stages."""
        if self._solved_on is self.store:
            return 0.0
        exact = values_after(self.store.arrays, self.gamma, self._induction.stages)
        return magnitude(exact - self.values)

    def _rounding_error(self) -> float:
        return ROUNDING * self.horizon * magnitude(self.values)

    def _make_predictor(self) -> Predictor:
        if not (self.has_values and self._induction.stages):
            return super()._make_predictor()
        return HorizonPredictor(self.discretizer, self._scores, self.horizon)

    @property
    def _scores(self) -> np.ndarray:
        return self._induction.scores[: self._induction.stages]

    def options(self) -> dict[str, object]:
        return super().options() | {"horizon": self.horizon}

    def tables(self) -> Tables:
        if not self.has_values:
            return {}
        return super().tables() | {"scores": self._scores, "durations": self._induction.durations}

    def set_tables(self, tables: Tables) -> None:
        super().set_tables(tables)
        self._solved_on = None
        if tables:
            scores = tables["scores"]
            stages = len(scores)
            if stages < self.horizon:
                scores = np.resize(scores, (self.horizon, *self.q.shape))
            self._induction = Induction(scores, self.q, tables["durations"], stages)
