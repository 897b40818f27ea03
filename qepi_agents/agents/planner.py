"""`Planner`: Stable-Baselines3's interface around a `Plan`, for VI, SoftVI, PI and QEPI."""

import copy
import math
import time
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.agents.refusals import naming_alternatives
from qepi_agents.agents.validation import validate
from qepi_agents.common.base import BaseAgent, Record
from qepi_agents.common.callbacks import SweepCallbacks
from qepi_agents.common.logger import check_log_interval
from qepi_agents.common.normalising import Denormaliser, warm_up
from qepi_agents.common.vec_env import as_vec_env
from qepi_agents.common.view import Access, View
from qepi_agents.errors import ConvergenceWarning, StoppedShort
from qepi_agents.planning.discounted import DiscountedPlan
from qepi_agents.planning.loop import MOST_STEPS, Steps, advance, word_shortfall
from qepi_agents.planning.plan import Plan, Tables
from qepi_envs.building import LazyModel
from qepi_envs.classic_control.base import DEFAULT_GAMMA
from qepi_envs.diagnostics.findings import Finding, warn_of
from qepi_envs.diagnostics.model import episodes_may_clear, still_true
from qepi_envs.errors import check_integer, require_memory, warn
from qepi_envs.finite import FiniteMDP, mdp_of
from qepi_envs.mdp.discretizer import IndexDiscretizer
from qepi_envs.mdp.env import as_env
from qepi_envs.options import Options
from qepi_envs.origin import Origin
from qepi_envs.progress import Bar
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT
from qepi_envs.simulation.step_counter import StepCounter, adding_real_steps
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.task import Task, find_task, move_task
from qepi_envs.types import Action, EnvLike, Observation, VecEnv

P = TypeVar("P", bound=Plan)


class Planner(BaseAgent, Generic[P]):
    """Solves the MDP of an environment, and acts greedily on the solution.

    An algorithm supplies `_steps`, which advances the values of `_plan`. All else follows.
    """

    _load_options = ("to_state",)
    _needs_grid: ClassVar[bool] = False

    def __init__(
        self,
        env: EnvLike | Task,
        resolution: str = "coarse",
        grid: int | Sequence[int] | None = None,
        repeat: int = 1,
        gamma: float | None = None,
        tol: float | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
    ) -> None:
        """`resolution` says which of an environment's default grids the algorithm can afford."""
        super().__init__(seed, verbose, tensorboard_log)
        self._counter = StepCounter()
        self._warned_of: LazyModel | None = None
        kind = "grid" if self._needs_grid else "any"
        options = Options(grid, repeat, seed=self.seed or 0, resolution=resolution, kind=kind)
        with self._modelling(env):
            task = env if isinstance(env, Task) else find_task(env, options)
            task.check_options(options)
            if gamma is None:
                builtin = task.origin.find_builtin()
                gamma = builtin.gamma if builtin else DEFAULT_GAMMA
            self._plan = self._make_plan(task, gamma, tol)
            if task.model is not None:
                self._require_memory(task.model.bytes_to_build)
        self._use_normaliser(find_normaliser(task.env))

    def __repr__(self) -> str:
        shape = "x".join(map(str, self._plan.discretizer.shape))
        return f"<{type(self).__name__}: {shape} states, {self.num_timesteps} steps>"

    def __copy__(self) -> Self:
        twin = super().__copy__()
        vars(twin).update(_plan=copy.copy(self._plan), _counter=copy.copy(self._counter))
        return twin

    # What an algorithm supplies

    @abstractmethod
    def _steps(self) -> Steps:
        """Advance the plan by one sweep or policy update per record, until there is no need."""

    def _make_plan(self, task: Task, gamma: float, tol: float | None) -> P:
        return cast(P, DiscountedPlan(task, gamma, tol))

    def _steps_expected(self) -> int:
        """A rough total, for progress bars."""
        return self._plan.sweeps_expected()

    def _bytes_per_state(self, n_actions: int) -> int:
        return 8 * (2 + n_actions)

    def _require_memory(self, for_model: int) -> None:
        discretizer = self._plan.discretizer
        n_states = math.prod(discretizer.shape)
        needed = for_model + n_states * self._bytes_per_state(len(discretizer.actions))
        what = f"{type(self).__name__} on {n_states:,} states"
        require_memory(needed, what, "Use a smaller grid.")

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
        limit = MOST_STEPS
        if total_timesteps is not None:
            limit = check_integer("total_timesteps", total_timesteps, least=0)
        began = time.perf_counter()
        check_log_interval(log_interval)
        callbacks = SweepCallbacks(callback)
        plan = self._plan

        with self._modelling(plan.task.env):
            env_has_changed = plan.task.is_stale()
        if env_has_changed:
            self.set_env(plan.task.env)
        findings = self._new_findings()  # this builds the model, or fails, before anything changes
        warn_of(each for each in findings if not episodes_may_clear(each))
        was_converged = plan.aims_at_tol and plan.converged
        if not plan.has_values:
            plan.start()
        plan.set_values(plan.values)  # after set_env or load, the action values are another model's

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
        if not was_converged:
            self._solve(limit, callbacks, log_interval, progress_bar or self.verbose == 1)
        is_new = env_has_changed or not was_converged
        self._validate(is_new, list(filter(episodes_may_clear, findings)))
        if plan.converged and is_new and log_interval and self.ep_info_buffer:
            self.dump_logs()
        callbacks.training_end()
        if self.verbose:
            print(f"{self!r} error_bound {self.error_bound:.3g}")
        return self

    def _solve(
        self, limit: int, callbacks: SweepCallbacks, log_interval: int | None, show_bar: bool
    ) -> None:
        name = type(self).__name__
        try:
            with Bar(desc=name, unit=" steps", disable=not show_bar) as bar:
                on_step = partial(self._on_step, callbacks, log_interval, bar)
                advance(self._plan, self._steps(), limit, on_step)
        except StoppedShort as reason:
            if not self.converged:
                shortfall = word_shortfall(self._plan, reason)
                warn(f"{name} {shortfall}", ConvergenceWarning)

    def _on_step(
        self, callbacks: SweepCallbacks, log_interval: int | None, bar: Bar, record: Record
    ) -> bool:
        self.num_timesteps += 1
        self.history.append({"step": self.num_timesteps, **record})
        bar.update()
        if log_interval and self.num_timesteps % log_interval == 0:
            self._log(record)
        return not callbacks or callbacks.sweep(self.history[-1])

    def _validate(self, is_new: bool, in_doubt: list[Finding]) -> None:
        """Warn of what real episodes show, and of the findings `in_doubt` that they leave."""
        plan = self._plan
        with adding_real_steps(self._counter):
            # Short of convergence, real episodes would show the solver's error too.
            checked = validate(plan, self._denormaliser, is_new) if plan.converged else None
        episodes, findings = checked or ([], [])
        for episode in episodes:
            self._note_episode(episode.total, len(episode))
        visited = [observation for episode in episodes for observation in episode.observations]
        warn_of([*findings, *still_true(in_doubt, plan.discretizer, visited)])

    def _new_findings(self) -> list[Finding]:
        """Those of the model's checks, the first time that this agent uses that model."""
        model = self._plan.model
        with self._modelling(self._plan.task.env):
            findings = [] if model is self._warned_of else model.findings
        self._warned_of = model
        return findings

    @contextmanager
    def _modelling(self, env: EnvLike) -> Iterator[None]:
        """For work that may step a copy of `env`, or refuse it."""
        with naming_alternatives(env), adding_real_steps(self._counter):
            yield

    def _warm_up_normaliser(self) -> None:
        task = self._plan.task
        normaliser = find_normaliser(task.env)
        if normaliser is not None and task.single is not None:
            with adding_real_steps(self._counter):
                warm_up(normaliser, task.single, task.discretizer)

    # Acting

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        action_masks: Any = None,
    ) -> tuple[Action, Any]:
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
        return self._plan.predictor(observation, state, episode_start, action_masks)

    def action_values(self, observation: Observation) -> np.ndarray:
        """The values that `predict` ranks: one per action number, or a row of them per observation.

        An action that the state lacks has -inf, and an observation that was never seen has NaN.
        With a horizon, they are those of the first step.

        Args:
            observation: As for `predict`.
        """
        if self._denormaliser is not None:
            observation = self._denormaliser(observation)
        return self._plan.predictor.read(self._plan.q, observation)

    # The problem, and its solution so far

    @property
    def mdp(self) -> FiniteMDP:
        """The model that the agent solves, built on first use."""
        warn_of(self._new_findings())
        return mdp_of(self._plan.model)

    @property
    def gamma(self) -> float:
        return self._plan.gamma

    @gamma.setter
    def gamma(self, value: float) -> None:
        raise self._is_fixed("gamma", value)

    @property
    def tol(self) -> float:
        return self._plan.tol

    @tol.setter
    def tol(self, value: float) -> None:
        raise self._is_fixed("tol", value)

    def _is_fixed(self, option: str, value: float) -> AttributeError:
        return AttributeError(
            f"An agent's {option} is fixed. Make a new agent, or go on from these values: "
            f"save(path), then {type(self).__name__}.load(path, env, {option}={value!r}).learn()."
        )

    @property
    def values(self) -> np.ndarray:
        """A copy of the state values, in the grid's shape."""
        return self._plan.values.reshape(self._plan.discretizer.shape).copy()

    @property
    def q_values(self) -> np.ndarray:
        """The action values, read-only: the grid's shape, and then an axis of actions."""
        view = self._plan.q.reshape(*self._plan.discretizer.shape, -1)
        view.flags.writeable = False
        return view

    @property
    def greedy_actions(self) -> np.ndarray:
        """The best action number in each state. Exact ties go to the action that does least."""
        return self._plan.greedy_actions().reshape(self._plan.discretizer.shape)

    @property
    def error_bound(self) -> float:
        """No value is further than this from the solution: max |TV - V| / (1 - gamma^repeat)."""
        return self._plan.error_bound

    @property
    def converged(self) -> bool:
        """`error_bound <= tol`. If `tol` was left out, small values must be more exact still."""
        return self._plan.converged

    def _view(self) -> View:
        return View(
            self._algorithm(),
            self._plan.task.origin,
            has_learned=self._plan.has_values,
            normalise=self._denormaliser.normalise if self._denormaliser else None,
            real_steps=self._counter.real_steps,
            access=_access_to(self._plan.task.model),
            policy=self._plan,
        )

    # The environment

    @property
    def observation_space(self) -> spaces.Space:
        return self._plan.discretizer.observation_space

    @property
    def action_space(self) -> spaces.Space:
        return self._plan.discretizer.action_space

    @property
    def _given_env(self) -> EnvLike | None:
        return self._plan.task.env

    def _make_vec_env(self) -> VecEnv:
        if self._given_env is None and self._plan.task.model is not None:  # a bare MDP
            return as_vec_env(gym.wrappers.TimeLimit(as_env(self.mdp), STEPS_WITHOUT_LIMIT))
        return super()._make_vec_env()

    def _adopt_env(self, env: EnvLike) -> None:
        with adding_real_steps(self._counter):
            self._plan.move_to(move_task(self._plan.task, env))
        self._use_normaliser(find_normaliser(self._given_env))

    def _use_normaliser(self, source: Any) -> None:
        """`source` is a VecNormalize, the scales that a file kept of one, or None."""
        rounds = isinstance(self._plan.discretizer, IndexDiscretizer)
        self._denormaliser = None if source is None else Denormaliser(source, rounds)

    # Files

    def _options(self) -> dict[str, Any]:
        return self._plan.options() | super()._options()

    def _parameters(self) -> Tables:
        return self._plan.tables()

    def _adopt_parameters(self, arrays: Any) -> None:
        plan = self._plan
        plan.set_tables(storage.check_tables(arrays, plan.discretizer, plan.horizon))

    def _description(self) -> tuple[Origin, storage.Tabular]:
        return self._plan.task.origin, self._plan.details()

    @classmethod
    def _saved_env(cls, saved: storage.Saved, **load_options: Any) -> Task:
        assert isinstance(saved.details, storage.Tabular)
        task = Task(saved.details.discretizer, saved.origin)
        return task.with_to_state(load_options.get("to_state"))

    def _restore(self, saved: storage.Saved) -> None:
        self._plan.restore(saved)
        super()._restore(saved)
        self._use_normaliser(saved.scales or None)


def solve(planner: Planner, start: np.ndarray | None = None) -> None:
    """`learn` without its checks, for a caller that judges the model and the policy itself.

    `start` holds a value for each state to begin from, under a discounted criterion.
    """
    plan = planner._plan  # noqa: SLF001  # for this package alone
    if start is not None:
        plan.set_values(np.array(start, float).ravel())
    with planner._modelling(plan.task.env):  # noqa: SLF001
        plan.model.get()
    if not plan.has_values:
        plan.start()
    planner._warm_up_normaliser()  # noqa: SLF001
    planner._solve(MOST_STEPS, SweepCallbacks(None), log_interval=None, show_bar=False)  # noqa: SLF001


def _access_to(model: LazyModel | None) -> Access:
    if model is None or model.options is None:
        return Access.TABLE
    if not model.is_vectorised:
        return Access.SIMULATOR
    return Access.DYNAMICS if model.options.dynamics else Access.PHYSICS
