"""The discounted criterion: V(s) = max_a [r(s, a) + gamma E V(s')]."""

import math
from collections.abc import Iterator

import numpy as np

from qepi_agents.planning.plan import Plan, Tables
from qepi_envs.bellman import backup, solvers
from qepi_envs.bellman.tolerance import ROUNDING, Tolerance
from qepi_envs.errors import warn_of_model
from qepi_envs.task import Task


class DiscountedPlan(Plan):
    """`policy` holds an action number for each state, under the algorithms that keep one."""

    def __init__(self, task: Task, gamma: float, tol: float | None) -> None:
        super().__init__(task, gamma, tol)
        self.policy: np.ndarray | None = None
        self._tolerance: Tolerance | None = None

    @property
    def tolerance(self) -> Tolerance:
        if self._tolerance is None:
            self._tolerance = backup.tolerance_for(self.store.arrays, self.discount, self.given_tol)
        return self._tolerance

    @property
    def floor(self) -> float:
        return self.tolerance.floor

    def move_to(self, task: Task) -> None:
        super().move_to(task)
        self._tolerance = None
        if self.policy is not None and self.model.is_built:  # only a grid has no masks
            rewards = self.store.rewards[np.arange(len(self.policy)), self.policy]
            if (rewards == -np.inf).any():  # the new model lacks an action of the old policy
                self.policy = None

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        super()._renumber(earlier, reached)
        if self.policy is not None:
            self.policy = self.policy[earlier]

    def start(self) -> None:
        """Values start at their lower bound."""
        self.set_values(np.full(self.store.n_states, self.floor))
        if -self.floor * ROUNDING > self.tol * (1 - self.discount):
            _warn_of_outlier(self.store.rewards.max(axis=1))

    def sweeps(self, done: int = 0) -> Iterator[tuple[int, float]]:
        store = self.store
        residual = yield from solvers.value_iteration(
            store.arrays, self.discount, self.values, not store.can_end, self.tolerance, done
        )
        if residual is not None:
            self._derived.residual = residual, True  # it is known, so spare the pass

    def sweeps_expected(self) -> int:
        """Those that a plain contraction would take."""
        return math.ceil(max(1, -math.log(self.tolerance.most)) / (1 - self.discount))

    def is_at_float_limit(self) -> bool:
        limit = 4 * self._rounding_error()
        aim = self.tolerance.most / (0.95 * (1 - self.discount))  # undoes `Tolerance.given`
        return limit > aim / 10 and self.error_bound <= max(limit, aim)

    @property
    def residual(self) -> tuple[float, bool]:
        """The largest Bellman residual, and whether each is within its state's tolerance."""
        if self._derived.residual is None:
            self._derived.residual = self._find_residual()
        return self._derived.residual

    def is_within_tolerance(self) -> bool:
        _, is_within = self.residual
        return is_within

    def _find_q(self, values: np.ndarray) -> np.ndarray:
        table = np.empty(self.store.rewards.shape)
        return backup.action_values(self.store.arrays, self.discount, values, table)

    def _find_residual(self) -> tuple[float, bool]:
        return backup.residual(self.store.arrays, self.discount, self.values, self.tolerance)

    def _find_error_bound(self) -> float:
        largest, _ = self.residual
        return largest / (1 - self.discount) + self._rounding_error()

    def _rounding_error(self) -> float:
        """What float64 may hide from the residual: no smaller bound can be certified."""
        return ROUNDING * backup.magnitude(self.values) / (1 - self.discount)

    def tables(self) -> Tables:
        tables = super().tables()
        return tables | {"policy": self.policy} if tables and self.policy is not None else tables

    def set_tables(self, tables: Tables) -> None:
        super().set_tables(tables)
        self.policy = tables.get("policy")


def _warn_of_outlier(best_rewards: np.ndarray) -> None:
    state = int(best_rewards.argmin())
    others = np.abs(best_rewards[best_rewards > 1e-6 * best_rewards[state]])
    if others.any():
        warn_of_model(
            f"The best reward of state {state} is {best_rewards[state]:.3g}, so large that float64 "
            "loses the other states' values beside it. If that state is only to be avoided, make "
            "it terminal with rewards of 0, and give the actions that lead to it a reward of -inf."
        )
