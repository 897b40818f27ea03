"""`Plan`: a task, the values found for it so far, and all that follows from those."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qepi_agents import storage
from qepi_agents.planning.predictor import Predictor
from qepi_envs.bellman.tolerance import DEFAULT_TOL
from qepi_envs.building import LazyModel
from qepi_envs.errors import check_discount, is_number
from qepi_envs.mdp.discretizer import UNSEEN, Discretizer, GridDiscretizer, IndexDiscretizer
from qepi_envs.mdp.store import Store
from qepi_envs.task import Task

Tables = dict[str, np.ndarray]  # by their names in a saved agent

_AT_ONE = "At 1 values can grow for ever: try 0.999, or VI with horizon=, which allows 1."


@dataclass
class _Derived:
    """What follows from the values. Each is worked out on demand, and dropped when they change."""

    q: np.ndarray | None = None
    residual: tuple[float, bool] | None = None
    error_bound: float | None = None
    within_tolerance: bool | None = None
    predictor: Predictor | None = None


class Plan(ABC):
    """A subclass is a criterion. It owns its Bellman equation, its error bound and its tables.

    Attributes:
        gamma, discount: The discount for one real step, and for one transition of the model.
        given_tol: The user's `tol`, or None.
        horizon: The number of steps that it plans for, or None for no end.
        blur: The largest sigma of any smoothing, in grid cells.
        aims_at_tol: False for a method that takes a fixed number of steps.
    """

    horizon: int | None = None
    blur = 0.0
    aims_at_tol = True

    def __init__(self, task: Task, gamma: float, tol: float | None) -> None:
        if gamma != 1 or self.horizon is None:
            check_discount(gamma, _AT_ONE)
        if tol is not None and not (is_number(tol) and 0 < tol < math.inf):
            raise ValueError(f"tol must be a positive number, got {tol!r}.")
        self.task = task
        self.gamma = float(gamma)
        self.discount = self.gamma**task.discretizer.repeat
        self.given_tol = None if tol is None else float(tol)
        self._values: np.ndarray | None = None
        self._derived = _Derived()

    # What is being solved

    @property
    def discretizer(self) -> Discretizer:
        return self.task.discretizer

    @property
    def model(self) -> LazyModel:
        if self.task.model is None:
            raise RuntimeError(
                "This agent was loaded without an environment, so it has no model. "
                "Pass env to load, or call set_env(env)."
            )
        return self.task.model

    @property
    def store(self) -> Store:
        """The model's arrays, built on first use."""
        return self.model.get().store

    @property
    def tol(self) -> float:
        return self.given_tol or DEFAULT_TOL

    def move_to(self, task: Task) -> None:
        """Take up a task with the same states and actions, and act as before until solved again."""
        before = self.discretizer
        after = task.discretizer
        if self.has_values:
            self.set_values(self.values, self.q)
            if isinstance(before, IndexDiscretizer) and isinstance(after, IndexDiscretizer):
                self._renumber(before.states_of(after.keys.tolist()), reached=after.keys > 0)
        self.task = task

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        """A new enumeration may find the states in another order, or find others."""
        is_new = earlier == UNSEEN
        # A state that was never reached has no actions, and is worth 0.
        values = np.where(is_new, np.where(reached, self.values.min(), 0), self.values[earlier])
        self.set_values(values, np.where(is_new[:, None], values[:, None], self.q[earlier]))

    # The values

    @property
    def has_values(self) -> bool:
        return self._values is not None

    @property
    def values(self) -> np.ndarray:
        if self._values is None:
            raise RuntimeError("The agent has not learned anything yet. Call learn() first.")
        return self._values

    def set_values(self, values: np.ndarray | None, q: np.ndarray | None = None) -> None:
        """The one way to change them. Call it also after changing them in place."""
        self._values = values
        self._derived = _Derived(q)

    @abstractmethod
    def start(self) -> None:
        """Set the values that solving begins with."""

    @abstractmethod
    def sweeps(self, done: int = 0) -> Iterator[tuple[int, float]]:
        """Solve by dynamic programming. Yields each sweep's state visits and largest change."""

    @abstractmethod
    def sweeps_expected(self) -> int:
        """A rough total, for progress bars."""

    def is_at_float_limit(self) -> bool:
        """Whether rounding keeps further sweeps from lowering the error bound."""
        return False

    # What follows from them

    @property
    def q(self) -> np.ndarray:
        """The action values, states x actions."""
        if self._derived.q is None:
            self._derived.q = self._find_q(self.values)
        return self._derived.q

    @property
    def error_bound(self) -> float:
        if self._derived.error_bound is None:
            if not self.has_values or self.task.model is None:
                return math.inf
            self._derived.error_bound = self._find_error_bound()
        return self._derived.error_bound

    @property
    def converged(self) -> bool:
        if self.error_bound > self.tol:
            return False
        if self.given_tol:
            return True
        if self._derived.within_tolerance is None:
            has_model = self.task.model is not None
            self._derived.within_tolerance = has_model and self.is_within_tolerance()
        return self._derived.within_tolerance

    @property
    def predictor(self) -> Predictor:
        """It takes the environment's own observations, even under VecNormalize."""
        if self._derived.predictor is None:
            discretizer = self.discretizer
            has_none = isinstance(discretizer, GridDiscretizer) and discretizer.to_state is None
            if has_none and "to_state" in self.task.origin.hooks:
                raise RuntimeError(
                    "This agent needs your to_state function, which a file cannot hold. "
                    "Load it with load(path, to_state=...), or with its GridMDPWrapper as env."
                )
            self._derived.predictor = self._make_predictor()
        return self._derived.predictor

    def greedy_actions(self) -> np.ndarray:
        """The best action number in each state, at an episode's first step."""
        return self.discretizer.greedy(self._make_predictor().table(0))

    @property
    @abstractmethod
    def floor(self) -> float:
        """No value can be lower."""

    @abstractmethod
    def is_within_tolerance(self) -> bool:
        """Whether every value is as exact as the default tolerance asks."""

    @abstractmethod
    def _find_q(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _find_error_bound(self) -> float: ...

    def _make_predictor(self) -> Predictor:
        return Predictor(self.discretizer, self.q)

    # Files

    def options(self) -> dict[str, object]:
        """Those of the agent's options that define the criterion."""
        return {"gamma": self.gamma, "tol": self.given_tol}

    def tables(self) -> Tables:
        return {"values": self.values, "q_values": self.q} if self.has_values else {}

    def set_tables(self, tables: Tables) -> None:
        self.set_values(tables.get("values"), tables.get("q_values"))

    def details(self) -> storage.Tabular:
        stages = len(self.tables().get("scores", ()))
        return storage.Tabular(self.discretizer, self.error_bound, self.converged, stages)

    def restore(self, saved: storage.Saved) -> None:
        """The saved bound still holds if the criterion is the same, so it needs no model."""
        assert isinstance(saved.details, storage.Tabular)
        if saved.arrays and self.horizon != saved.options.get("horizon"):
            raise ValueError(
                "horizon cannot be changed, since the tables fix it. Make a new agent."
            )
        self.set_tables(saved.arrays)
        changed = {name for name, now in self.options().items() if saved.options.get(name) != now}
        if saved.arrays and changed <= {"tol"}:
            self._derived.error_bound = saved.details.error_bound
            if not changed:
                self._derived.within_tolerance = saved.details.converged
