"""What an agent knows: the MDP, the values so far, and the tables and bounds derived from them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from qepi_agents.bellman import backup
from qepi_agents.bellman.backup import magnitude
from qepi_agents.bellman.tolerance import DEFAULT_TOL, ROUNDING, Tolerance
from qepi_envs.errors import is_number, require_memory, warn_of_model
from qepi_envs.finite import FiniteMDP, mdp_of
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.store import Model, Store
from qepi_envs.task import Task

T = TypeVar("T")
Record = dict[str, Any]
Steps = Generator[Record, None, None]


def derived(method: Callable[[Any], T]) -> T:
    """A property that is worked out on demand, and kept until the values or the model change."""
    name = method.__name__

    def read(self: Any) -> T:
        if name not in self._derived:
            self._derived[name] = method(self)
        return self._derived[name]

    return property(read, doc=method.__doc__)  # type: ignore[return-value]


class Solver(ABC):
    """An algorithm supplies `_steps`. Everything else is derived from `_values`, on demand."""

    def __init__(self, task: Task, gamma: float, tol: float | None) -> None:
        self._check_gamma(gamma, task)
        if tol is not None and not (is_number(tol) and 0 < tol < math.inf):
            raise ValueError(f"tol must be a positive number, got {tol!r}.")
        self._task = task
        self._gamma, self._given_tol = float(gamma), tol and float(tol)
        self._discount = self._gamma**task.interface.repeat  # of one step of the model
        self._learned_values: np.ndarray | None = None
        self._tolerance_of: tuple[Any, Any] = None, None  # a model, and its tolerance
        self._derived: dict[str, Any] = {}
        if task.plan is not None:
            self._require_memory(task.plan.bytes_to_build)

    @abstractmethod
    def _steps(self) -> Steps:
        """Advance `_values` by one sweep or policy update per record, until there is no need."""

    def _check_gamma(self, gamma: float, task: Task) -> None:
        if not (is_number(gamma) and 0 <= gamma < 1):
            raise ValueError(
                f"gamma, the discount, must be at least 0 and below 1, got {gamma!r}. At 1 values "
                "can grow for ever: try 0.999, or VI with horizon=, which allows 1."
            )

    def _require_memory(self, for_model: int) -> None:
        interface = self._task.interface
        n_states, n_actions = math.prod(interface.shape), len(interface.actions)
        needed = for_model + n_states * self._bytes_per_state(n_actions)
        require_memory(
            needed, f"{type(self).__name__} on {n_states:,} states", "Use a smaller grid."
        )

    def _bytes_per_state(self, n_actions: int) -> int:
        return 8 * (2 + n_actions)

    @property
    def gamma(self) -> float:
        return self._gamma

    @gamma.setter
    def gamma(self, value: float) -> None:
        raise self._fixed("gamma", value)

    @property
    def tol(self) -> float:
        return self._given_tol or DEFAULT_TOL

    @tol.setter
    def tol(self, value: float) -> None:
        raise self._fixed("tol", value)

    def _fixed(self, option: str, value: float) -> AttributeError:
        return AttributeError(
            f"An agent's {option} is fixed. Make a new agent, or go on from these values: "
            f"save(path), then {type(self).__name__}.load(path, env, {option}={value!r}).learn()."
        )

    @property
    def mdp(self) -> FiniteMDP:
        """The model that the agent solves, built on first use."""
        if self._task.plan is None:
            raise RuntimeError(
                "This agent was loaded without an environment, so it has no model. "
                "Pass env to load, or call set_env(env)."
            )
        return mdp_of(self._task.plan)

    @property
    def values(self) -> np.ndarray:
        """A copy of the state values, in the grid's shape."""
        return self._values.reshape(self._task.interface.shape).copy()

    @property
    def q_values(self) -> np.ndarray:
        """The action values, read-only: the grid's shape, and then an axis of actions."""
        view = self._q.reshape(*self._task.interface.shape, -1)
        view.flags.writeable = False
        return view

    @property
    def error_bound(self) -> float:
        """No value is further than this from the solution: max |TV - V| / (1 - gamma^repeat)."""
        return math.inf if self._learned_values is None else self._bound

    @property
    def converged(self) -> bool:
        """`error_bound <= tol`. If `tol` was left out, the smallest values must be settled too."""
        return self.error_bound <= self.tol and (bool(self._given_tol) or self._settled)

    @property
    def _values(self) -> np.ndarray:
        if self._learned_values is None:
            raise RuntimeError("The agent has not learned anything yet. Call learn() first.")
        return self._learned_values

    @property
    def _tolerance(self) -> Tolerance:
        if self._tolerance_of[0] is not self._store:
            self._tolerance_of = (
                self._store,
                backup.tolerance_for(self._model, self._discount, self._given_tol),
            )
        return self._tolerance_of[1]

    @property
    def _store(self) -> Store:
        return store_of(self.mdp)

    @property
    def _model(self) -> Model:
        return self._store.arrays

    @derived
    def _q(self) -> np.ndarray:
        return self._find_q()

    def _find_q(self) -> np.ndarray:
        values = self._values
        table = np.empty(self._model.rewards.shape)
        return backup.action_values(self._model, self._discount, values, table)

    @derived
    def _bound(self) -> float:
        return math.inf if self._task.plan is None else self._find_bound()

    def _find_bound(self) -> float:
        return self._residual[0] / (1 - self._discount) + self._rounding_error()

    @derived
    def _settled(self) -> bool:
        return self._task.plan is not None and self._residual[1]

    @derived
    def _residual(self) -> tuple[float, bool]:
        """The largest, and whether each is within the tolerance."""
        return backup.residual(self._model, self._discount, self._values, self._tolerance)

    def _rounding_error(self) -> float:
        """What float64 may hide from the residual: no smaller bound can be certified."""
        return ROUNDING * magnitude(self._values) / (1 - self._discount)

    def _at_float_limit(self) -> bool:
        limit = 4 * self._rounding_error()
        aim = self._tolerance.most / (0.95 * (1 - self._discount))
        return limit > aim / 10 and self.error_bound <= max(limit, aim)

    def _go_below(self) -> None:
        """Values near the floor can only be trusted if they rose to where they are.

        Adding a constant to all, as is done where no episode ends, drowns them. So take it back.
        """
        values, floor = self._values, self._tolerance.floor
        if self._tolerance.share:
            bound = self._residual[0] / (1 - self._discount)
            drowned = not self._store.can_end and values.min() - floor < 20 * bound
            np.maximum(values - bound * drowned, floor, out=values)
            self._derived.clear()

    def _start(self) -> None:
        floor = self._tolerance.floor
        self._learned_values = np.full(self.mdp.n_states, floor)
        if -floor * ROUNDING > self.tol * (1 - self._discount):
            _warn_of_outlier(self._model.rewards.max(axis=1))


def _warn_of_outlier(best_rewards: np.ndarray) -> None:
    state = int(best_rewards.argmin())
    others = np.abs(best_rewards[best_rewards > 1e-6 * best_rewards[state]])
    if others.any():
        warn_of_model(
            f"The best reward of state {state} is {best_rewards[state]:.3g}, so large that float64 "
            "loses the other states' values beside it. If that state is only to be avoided, make "
            "it terminal with rewards of 0, and give the actions that lead to it a reward of -inf."
        )
