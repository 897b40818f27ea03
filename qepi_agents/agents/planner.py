"""`Planner`: what VI, SoftVI, PI and QEPI share, around the values that each computes."""

import math
import time
import warnings
from abc import abstractmethod
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.agents.predictor import Predictor
from qepi_agents.agents.refusals import naming_alternatives
from qepi_agents.agents.validation import QuietPolicy, solve_roughly, validate
from qepi_agents.bellman import backup
from qepi_agents.bellman.tolerance import DEFAULT_TOL, ROUNDING, Tolerance
from qepi_agents.common.base import BaseAgent, Record
from qepi_agents.common.callbacks import SweepCallbacks
from qepi_agents.common.normalising import Denormaliser, warm_up
from qepi_agents.common.vec_env import as_vec_env
from qepi_agents.errors import ConvergenceWarning, StoppedShort
from qepi_envs.building import LazyModel
from qepi_envs.classic_control.base import DEFAULT_GAMMA
from qepi_envs.diagnostics.baselines import Solution
from qepi_envs.diagnostics.findings import ModelFault, warn_of
from qepi_envs.diagnostics.model import still_true
from qepi_envs.errors import check_integer, is_number, require_memory, warn_of_model
from qepi_envs.finite import FiniteMDP, mdp_of
from qepi_envs.mdp.discretizer import UNSEEN, GridDiscretizer, IndexDiscretizer
from qepi_envs.mdp.env import as_env
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.store import Arrays, Store
from qepi_envs.options import Options
from qepi_envs.origin import Origin
from qepi_envs.progress import Bar
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.task import Task, find_task, move_task

Steps = Generator[Record, None, None]

_MOST_STEPS = 250_000  # per call of learn; enough for a discount of 0.9999
_FLOAT_LIMIT_EVERY = 256  # steps


@dataclass
class Derived:
    """What follows from the values. Each is worked out on demand, and dropped when they change."""

    q: np.ndarray | None = None
    residual: tuple[float, bool] | None = None
    error_bound: float | None = None
    within_tolerance: bool | None = None
    predictor: Predictor | None = None


class Planner(BaseAgent):
    """Solves the MDP of an environment, and acts greedily on the solution.

    An algorithm supplies `_steps`, which advances `_values`. All else is derived from those.
    """

    _load_options = ("to_state",)
    _needs_grid: ClassVar[bool] = False
    _aims_at_tol = True
    _validates = True
    _horizon: int | None = None
    _model_tolerance: Tolerance | None

    def __init__(
        self,
        env: Any,
        resolution: str,
        grid: Any,
        repeat: int,
        gamma: float | None,
        tol: float | None,
        seed: int | None,
        verbose: int,
        tensorboard_log: str | None,
    ) -> None:
        """`resolution` says which of an environment's default grids the algorithm can afford."""
        super().__init__(seed, verbose, tensorboard_log)
        kind = "grid" if self._needs_grid else "any"
        options = Options(grid, repeat, seed=self.seed or 0, resolution=resolution, kind=kind)
        with naming_alternatives(env):
            task = env if isinstance(env, Task) else find_task(env, options)
        task.check_options(options)
        self._use_task(task)
        if gamma is None:
            builtin = task.origin.find_builtin()
            gamma = builtin.gamma if builtin else DEFAULT_GAMMA
        self._check_gamma(gamma)
        if tol is not None and not (is_number(tol) and 0 < tol < math.inf):
            raise ValueError(f"tol must be a positive number, got {tol!r}.")
        self._gamma = float(gamma)
        self._given_tol = None if tol is None else float(tol)
        self._discount = self._gamma**task.discretizer.repeat  # for one transition of the model
        self._learned_values: np.ndarray | None = None
        self._policy: np.ndarray | None = None  # for the algorithms that keep one
        self._derived = Derived()
        if task.model is not None:
            with naming_alternatives(task.env):
                self._require_memory(task.model.bytes_to_build)

    def __repr__(self) -> str:
        shape = "x".join(map(str, self._task.discretizer.shape))
        return f"<{type(self).__name__}: {shape} states, {self.num_timesteps} steps>"

    @abstractmethod
    def _steps(self) -> Steps:
        """Advance `_values` by one sweep or policy update per record, until there is no need."""

    # Learning

    def learn(
        self,
        total_timesteps: int | None = None,
        callback: Any = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = False,
        progress_bar: bool = False,
        *,
        use_masking: bool = True,
    ) -> Self:
        """Solve the model until `error_bound <= tol`, and validate the policy in real episodes.

        A grid's model is built here, and other models by the constructor.
        A second call goes on from there, with a new model if the environment has been changed.
        Stopping short of `tol` gives a `ConvergenceWarning`, unless a callback asked for it.

        Args:
            total_timesteps: The most sweeps or policy updates to make: 250,000 unless given.
            callback: One of Stable-Baselines3's, a function of `(locals, globals)`, or a list.
            log_interval: Sweeps or updates between records to the logger, or None for none.
            tb_log_name: The name of the run in TensorBoard; by default, the class's.
            reset_num_timesteps: Whether `num_timesteps` starts from 0 again.
            progress_bar: Whether to show one.
            use_masking: MaskablePPO's option. Masks are part of the model, so it must be True.
        """
        if not use_masking:
            raise ValueError(
                "use_masking=False is not possible, since masks are part of the model. Leave it "
                "out, or learn on the environment without its masks."
            )
        limit = _MOST_STEPS
        if total_timesteps is not None:
            limit = check_integer("total_timesteps", total_timesteps, least=0)
        began = time.perf_counter()
        callbacks = SweepCallbacks(callback)

        env_has_changed = self._task.is_stale()
        if env_has_changed:
            self.set_env(self._task.env)
        with naming_alternatives(self._task.env):
            # This builds the model, or fails, before anything else changes.
            in_doubt = self._lazy_model.hold_back(ModelFault.CLIPPED)  # until episodes have run
            self._lazy_model.get()
        was_converged = self._aims_at_tol and self.converged
        if self._learned_values is None:
            self._start()
        self._derived = Derived()  # after set_env or load, the action values are another model's

        run_name = tb_log_name or type(self).__name__
        self._warm_up_normaliser()
        self._begin_learning(run_name, reset_num_timesteps, began)
        planned = self._steps_expected() if total_timesteps is None else limit
        callbacks.training_start(
            self,
            total_timesteps=self.num_timesteps + planned,
            log_interval=log_interval,
            tb_log_name=run_name,
        )
        try:
            if not was_converged:
                self._run(limit, callbacks, log_interval, progress_bar or self.verbose == 1)
        except StoppedShort as reason:
            if not self.converged:
                warnings.warn(self._stopped_short(reason), ConvergenceWarning, stacklevel=2)
        visited: list[Any] = []
        if self.converged:  # else real episodes would show the solver's error too
            is_new = env_has_changed or not was_converged
            visited = self._validate(is_new)
            if is_new and log_interval and self.ep_info_buffer:
                self.dump_logs()
        warn_of(still_true(in_doubt, self._task.discretizer, visited))
        callbacks.training_end()
        if self.verbose:
            print(f"{self!r} error_bound {self.error_bound:.3g}")
        return self

    def _start(self) -> None:
        """Values start at their lower bound."""
        floor = self._tolerance.floor
        self._learned_values = np.full(self.mdp.n_states, floor)
        if -floor * ROUNDING > self.tol * (1 - self._discount):
            _warn_of_outlier(self._arrays.rewards.max(axis=1))

    def _warm_up_normaliser(self) -> None:
        normaliser = find_normaliser(self._task.env)
        if normaliser is not None and self._task.single is not None:
            warm_up(normaliser, self._task.single, self._task.discretizer)

    def _run(
        self, limit: int, callbacks: SweepCallbacks, log_interval: int | None, show_bar: bool
    ) -> None:
        bar = Bar(desc=type(self).__name__, unit=" steps", disable=not show_bar)
        reason = "float64 can do no better. Raise tol, or lower gamma."
        with closing(self._steps()) as steps, bar:
            for count in range(1, limit + 1):
                self._derived = Derived()
                record = next(steps, None)
                if record is None:
                    break
                self.num_timesteps += 1
                self.history.append({"step": self.num_timesteps, **record})
                bar.update()
                if log_interval and self.num_timesteps % log_interval == 0:
                    self._log(record)
                if callbacks and not callbacks.sweep(self.history[-1]):
                    return
                if count % _FLOAT_LIMIT_EVERY == 0 and self._at_float_limit():
                    break
            else:
                reason = f"it reached the limit of {limit:,} steps. Call learn again to go on."
        if self._aims_at_tol:
            raise StoppedShort(reason)

    def _steps_expected(self) -> int:
        """A rough total for progress bars: the sweeps that a plain contraction would take."""
        return math.ceil(max(1, -math.log(self._tolerance.most)) / (1 - self._discount))

    def _stopped_short(self, reason: StoppedShort) -> str:
        stopped = f"{type(self).__name__} stopped with error_bound {self.error_bound:.3g}"
        if self.error_bound > self.tol:
            return f"{stopped}, above tol {self.tol:g}: {reason}"
        return f"{stopped}, which may be too large to rank actions of small value: {reason}"

    def _validate(self, is_new: bool) -> list[Any]:
        """Returns the observations of the real episodes that it ran."""
        if self._task.single is None or not self._validates:
            return []
        solution = Solution(
            policy=QuietPolicy(self._predictor),
            values=self._values,
            floor=min(float(self._values.min()), self._tolerance.floor if self.gamma < 1 else 0),
            gamma=self.gamma,
            horizon=self._horizon,
            sigma=self._widest_blur(),
            solve=solve_roughly,
            rebuild=self._lazy_model.rebuild,
        )
        episodes = validate(self._task, solution, self._denormaliser, is_new)
        for episode in episodes:
            self._note_episode(episode.total, len(episode))
        return [observation for episode in episodes for observation in episode.observations]

    def _widest_blur(self) -> float:
        """The largest sigma of any smoothing, in grid cells."""
        return 0.0

    # Acting

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The greedy action, and `state`. On a grid, the action values are interpolated first.

        Args:
            observation: One observation or a batch. It is clipped to the grid. Under VecNormalize,
                it is the normalised one.
            state: With a horizon, what the last call returned, which counts the episode's steps.
            episode_start: With a horizon, whether that count starts again.
            deterministic: Unused, since the policy is always greedy.
            action_masks: A boolean for each action. Only those that are True are chosen.
        """
        if self._denormaliser is not None:
            observation = self._denormaliser(observation)
        return self._predictor(observation, state, episode_start, action_masks)

    def action_values(self, observation: Any) -> np.ndarray:
        """The values that `predict` ranks: one per action number, or a row of them per observation.

        An action that the state lacks has -inf, and an observation that was never seen has NaN.
        With a horizon, they are those of the first step.

        Args:
            observation: As for `predict`.
        """
        if self._denormaliser is not None:
            observation = self._denormaliser(observation)
        return self._predictor.read(self._q, observation)

    @property
    def _predictor(self) -> Predictor:
        if self._derived.predictor is None:
            discretizer = self._task.discretizer
            has_none = isinstance(discretizer, GridDiscretizer) and discretizer.to_state is None
            if has_none and "to_state" in self._task.origin.hooks:
                raise RuntimeError(
                    "This agent needs your to_state function, which a file cannot hold. "
                    "Load it with load(path, to_state=...), or with its GridMDPWrapper as env."
                )
            self._derived.predictor = self._make_predictor()
        return self._derived.predictor

    def _make_predictor(self) -> Predictor:
        return Predictor(self._task.discretizer, self._q)

    # What is being solved

    @property
    def mdp(self) -> FiniteMDP:
        """The model that the agent solves, built on first use."""
        return mdp_of(self._lazy_model)

    @property
    def gamma(self) -> float:
        return self._gamma

    @gamma.setter
    def gamma(self, value: float) -> None:
        raise self._is_fixed("gamma", value)

    @property
    def tol(self) -> float:
        return self._given_tol or DEFAULT_TOL

    @tol.setter
    def tol(self, value: float) -> None:
        raise self._is_fixed("tol", value)

    def _is_fixed(self, option: str, value: float) -> AttributeError:
        return AttributeError(
            f"An agent's {option} is fixed. Make a new agent, or go on from these values: "
            f"save(path), then {type(self).__name__}.load(path, env, {option}={value!r}).learn()."
        )

    def _check_gamma(self, gamma: float) -> None:
        if not (is_number(gamma) and 0 <= gamma < 1):
            raise ValueError(
                f"gamma, the discount, must be at least 0 and below 1, got {gamma!r}. At 1 values "
                "can grow for ever: try 0.999, or VI with horizon=, which allows 1."
            )

    def _require_memory(self, for_model: int) -> None:
        n_states = math.prod(self._task.discretizer.shape)
        needed = for_model + n_states * self._bytes_per_state(len(self._task.discretizer.actions))
        what = f"{type(self).__name__} on {n_states:,} states"
        require_memory(needed, what, "Use a smaller grid.")

    def _bytes_per_state(self, n_actions: int) -> int:
        return 8 * (2 + n_actions)

    @property
    def _lazy_model(self) -> LazyModel:
        if self._task.model is None:
            raise RuntimeError(
                "This agent was loaded without an environment, so it has no model. "
                "Pass env to load, or call set_env(env)."
            )
        return self._task.model

    @property
    def _store(self) -> Store:
        return store_of(self.mdp)

    @property
    def _arrays(self) -> Arrays:
        return self._store.arrays

    @property
    def _tolerance(self) -> Tolerance:
        if self._model_tolerance is None:
            self._model_tolerance = backup.tolerance_for(
                self._arrays, self._discount, self._given_tol
            )
        return self._model_tolerance

    # The solution so far

    @property
    def values(self) -> np.ndarray:
        """A copy of the state values, in the grid's shape."""
        return self._values.reshape(self._task.discretizer.shape).copy()

    @property
    def q_values(self) -> np.ndarray:
        """The action values, read-only: the grid's shape, and then an axis of actions."""
        view = self._q.reshape(*self._task.discretizer.shape, -1)
        view.flags.writeable = False
        return view

    @property
    def greedy_actions(self) -> np.ndarray:
        """The best action number in each state. Exact ties go to the action that does least."""
        discretizer = self._task.discretizer
        return discretizer.greedy(self._make_predictor().table(0)).reshape(discretizer.shape)

    @property
    def error_bound(self) -> float:
        """No value is further than this from the solution: max |TV - V| / (1 - gamma^repeat)."""
        if self._derived.error_bound is None:
            if self._learned_values is None or self._task.model is None:
                return math.inf
            self._derived.error_bound = self._find_error_bound()
        return self._derived.error_bound

    @property
    def converged(self) -> bool:
        """`error_bound <= tol`. If `tol` was left out, small values must be more exact still."""
        if self.error_bound > self.tol:
            return False
        if self._given_tol:
            return True
        if self._derived.within_tolerance is None:
            has_model = self._task.model is not None
            self._derived.within_tolerance = has_model and self._is_within_tolerance()
        return self._derived.within_tolerance

    @property
    def _values(self) -> np.ndarray:
        if self._learned_values is None:
            raise RuntimeError("The agent has not learned anything yet. Call learn() first.")
        return self._learned_values

    @property
    def _q(self) -> np.ndarray:
        if self._derived.q is None:
            self._derived.q = self._find_q(self._values)
        return self._derived.q

    def _find_q(self, values: np.ndarray) -> np.ndarray:
        table = np.empty(self._arrays.rewards.shape)
        return backup.action_values(self._arrays, self._discount, values, table)

    def _residual(self) -> tuple[float, bool]:
        """The largest Bellman residual, and whether each is within its state's tolerance."""
        if self._derived.residual is None:
            self._derived.residual = self._find_residual()
        return self._derived.residual

    def _find_residual(self) -> tuple[float, bool]:
        return backup.residual(self._arrays, self._discount, self._values, self._tolerance)

    def _find_error_bound(self) -> float:
        largest, _ = self._residual()
        return largest / (1 - self._discount) + self._rounding_error()

    def _is_within_tolerance(self) -> bool:
        _, is_within = self._residual()
        return is_within

    def _rounding_error(self) -> float:
        """What float64 may hide from the residual: no smaller bound can be certified."""
        return ROUNDING * backup.magnitude(self._values) / (1 - self._discount)

    def _at_float_limit(self) -> bool:
        limit = 4 * self._rounding_error()
        aim = self._tolerance.most / (0.95 * (1 - self._discount))  # undoes `Tolerance.given`
        return limit > aim / 10 and self.error_bound <= max(limit, aim)

    def _lower_to_safe_values(self) -> None:
        """Shift the values below the solution, so that further sweeps converge from below.

        Where no episode ends, solvers add a constant to all values. Its error can swamp the small
        differences between values that are near their lower bound.
        """
        if not self._tolerance.share:
            return
        values = self._values
        floor = self._tolerance.floor
        bound = self._residual()[0] / (1 - self._discount)
        if not self._store.can_end and values.min() - floor < 20 * bound:
            values -= bound
        np.maximum(values, floor, out=values)
        self._derived = Derived()

    # The environment

    @property
    def observation_space(self) -> spaces.Space:
        return self._task.discretizer.observation_space

    @property
    def action_space(self) -> spaces.Space:
        return self._task.discretizer.action_space

    @property
    def _given_env(self) -> Any:
        return self._task.env

    def _make_vec_env(self) -> Any:
        if self._task.env is None and self._task.model is not None:  # a bare MDP
            return as_vec_env(gym.wrappers.TimeLimit(as_env(self.mdp), STEPS_WITHOUT_LIMIT))
        return super()._make_vec_env()

    def _adopt_env(self, env: Any) -> None:
        before = self._task.discretizer
        task = move_task(self._task, env)
        after = task.discretizer
        if self._learned_values is not None:
            self._derived = Derived(q=self._q)  # the agent acts as before until it learns again
            if isinstance(before, IndexDiscretizer) and isinstance(after, IndexDiscretizer):
                self._renumber(before.states_of(after.keys.tolist()), reached=after.keys > 0)
        self._use_task(task)

    def _use_task(self, task: Task) -> None:
        self._task = task
        self._model_tolerance = None
        normaliser = find_normaliser(task.env)
        self._denormaliser = None if normaliser is None else self._undoing(normaliser)

    def _undoing(self, normaliser: Any) -> Denormaliser:
        return Denormaliser(normaliser, rounds=isinstance(self._task.discretizer, IndexDiscretizer))

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        """A new enumeration may find the states in another order, or find others."""
        is_new = earlier == UNSEEN
        # A state that was never reached has no actions, and is worth 0.
        new_values = np.where(reached, self._values.min(), 0)
        self._learned_values = np.where(is_new, new_values, self._values[earlier])
        self._derived.q = np.where(is_new[:, None], self._values[:, None], self._q[earlier])
        if self._policy is not None:
            self._policy = self._policy[earlier]

    # Files

    def _options(self) -> dict[str, Any]:
        return {"gamma": self.gamma, "tol": self._given_tol, **super()._options()}

    def _parameters(self) -> dict[str, np.ndarray]:
        if self._learned_values is None:
            return {}
        policy = {} if self._policy is None else {"policy": self._policy}
        return {"values": self._values, "q_values": self._q, **policy}

    def _adopt_parameters(self, arrays: Any) -> None:
        self._use_tables(storage.check_tables(arrays, self._task.discretizer, self._horizon))

    def _use_tables(self, tables: dict[str, np.ndarray]) -> None:
        self._learned_values = tables.get("values")
        self._policy = tables.get("policy")
        self._derived = Derived(q=tables.get("q_values"))

    def _description(self) -> tuple[Origin, storage.Tabular]:
        stages = len(self._parameters().get("scores", ()))
        details = storage.Tabular(self._task.discretizer, self.error_bound, self.converged, stages)
        return self._task.origin, details

    @classmethod
    def _saved_env(cls, saved: storage.Saved, **load_options: Any) -> Task:
        assert isinstance(saved.details, storage.Tabular)
        task = Task(saved.details.discretizer, saved.origin)
        return task.with_to_state(load_options.get("to_state"))

    def _restore(self, saved: storage.Saved) -> None:
        assert isinstance(saved.details, storage.Tabular)
        super()._restore(saved)
        if saved.scales:
            self._denormaliser = self._undoing(saved.scales)
        self._use_tables(saved.arrays)
        changed = {
            name for name, value in self._options().items() if saved.options.get(name) != value
        }
        if saved.arrays and changed.isdisjoint({"gamma", "sigma", "truncate"}):
            self._derived.error_bound = saved.details.error_bound
            if "tol" not in changed:
                self._derived.within_tolerance = saved.details.converged


def task_of(planner: Planner) -> Task:
    return planner._task  # noqa: SLF001  # for this package alone


def learn_unvalidated(planner: Planner) -> None:
    """For a caller that runs real episodes of its own."""
    planner._validates = False  # noqa: SLF001  # for this package alone
    try:
        planner.learn()
    finally:
        del planner._validates  # noqa: SLF001


def model_of(planner: Planner) -> LazyModel:
    return planner._lazy_model  # noqa: SLF001  # for this package alone


def options_of(planner: Planner) -> dict[str, Any]:
    return planner._options()  # noqa: SLF001  # for this package alone


def predictor_of(planner: Planner) -> Predictor:
    """It takes the environment's own observations, even under VecNormalize."""
    return planner._predictor  # noqa: SLF001  # for this package alone


def _warn_of_outlier(best_rewards: np.ndarray) -> None:
    state = int(best_rewards.argmin())
    others = np.abs(best_rewards[best_rewards > 1e-6 * best_rewards[state]])
    if others.any():
        warn_of_model(
            f"The best reward of state {state} is {best_rewards[state]:.3g}, so large that float64 "
            "loses the other states' values beside it. If that state is only to be avoided, make "
            "it terminal with rewards of 0, and give the actions that lead to it a reward of -inf."
        )
