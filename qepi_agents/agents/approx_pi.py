"""Policy iteration with a value function that is linear in features.

This is the natural actor-critic of Peters and Schaal, with Boyan's LSTD(lambda) as its critic.
"""

import copy
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Never, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from qepi_agents.agents.approx_base import ApproxAgent
from qepi_agents.agents.collector import Step
from qepi_agents.common.base import Record
from qepi_agents.common.callbacks import Callbacks
from qepi_agents.errors import ConvergenceWarning, StoppedShort
from qepi_agents.linear import progress
from qepi_agents.linear.batch import Batch
from qepi_agents.linear.critic import gae, lstd
from qepi_agents.linear.model import ActorCritic
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS, Schedule
from qepi_envs.errors import check_integer
from qepi_envs.progress import Bar

_PARTIAL_SYSTEMS = 4  # in an update, where one system cannot hold all the weights


class ApproxPI(ApproxAgent):
    """Policy iteration on features, for any environment that has `reset` and `step`.

    Each update collects steps, evaluates the policy by solving one linear system A w = b, and
    improves it by one natural-gradient step. There is no error bound: it may stop at a local
    optimum, and it misses goals that random actions never reach.

    Args:
        env: An id, an environment, or a vector environment of Gymnasium or Stable-Baselines3. From
            an id the agent makes 16 of its own. Any other is stepped as it is, as PPO steps it.
        features: The number of unknowns in each linear system. The value function has at least 200
            weights. With fewer unknowns, an update solves four systems, each for the weights that
            are furthest off.
        gamma: The discount. Left out, it is 0.995, or 1 - 2 / n once a time limit has cut episodes
            at n steps, since values cannot be learned far beyond it.
        seed: Seeds the agent's own generator, and from that its environments.
        verbose: 1 shows progress and a summary; 2 also prints every update.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. A policy's name may also come first, as in Stable-Baselines3.

    >>> from qepi_agents import evaluate
    >>> agent = ApproxPI("CartPole-v1", seed=0).learn(20_000)
    >>> evaluate(agent, "CartPole-v1", n_episodes=5).mean > 100  # random actions earn 22
    True
    """

    _lambda = 0.85  # of the eligibility traces, and of the advantages

    def __init__(
        self,
        policy_or_env: Any = None,
        /,
        env: Any = None,
        *,
        features: int = 200,
        gamma: float | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        super().__init__(env, features, gamma, seed, verbose, tensorboard_log)

    # The algorithm

    def _update(self, newest: Batch, recent: Batch, kl_limit: float) -> Record:
        """One step of policy iteration, on the `recent` steps, which include the `newest`."""
        decay = self.gamma * self._lambda

        # 1. Fit the value function's features to where the policy goes now.
        critic = self._model.critic.rebased(recent.observations)

        # 2. Evaluate the policy: solve A w = b, correcting the largest residuals first.
        matrix, rhs, differences = lstd(critic, recent, self.gamma, decay)
        weights = critic.weights.copy()
        row_scales = np.sqrt(np.linalg.norm(matrix, axis=1))
        for _ in range(self._systems_per_update):
            residual = rhs - matrix @ weights
            block = np.argsort(-np.abs(residual) / row_scales, kind="stable")[: self.features]
            weights[block] += self._solve(matrix[np.ix_(block, block)], residual[block])

        # 3. Improve it, towards the actions that did better than those values predict.
        td_errors = recent.rewards - differences @ weights.astype(np.float32)
        advantages = gae(td_errors, recent.last, decay)
        moments = self._model.moments.including(newest.observations)
        policy = copy.copy(self._model.policy)
        policy.improve(recent, advantages, moments, kl_limit)

        self._model = ActorCritic(moments, policy, replace(critic, weights=weights))
        return {"kl_limit": kl_limit, "td_error": float(np.sqrt(np.mean(td_errors**2)))}

    def _solve(self, matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The x with `matrix` x = `rhs`, of `features` unknowns."""
        return np.linalg.solve(matrix, rhs)

    @property
    def _systems_per_update(self) -> int:
        return 1 if self.features == len(self._model.critic.weights) else _PARTIAL_SYSTEMS

    # The loop around it

    def learn(
        self,
        total_timesteps: int = DEFAULT_TIMESTEPS,
        callback: Any = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        use_masking: bool = True,
    ) -> Self:
        """Step the environment and improve the policy, in steps that shrink towards the end.

        A second call goes on from the policy so far, with steps that are large again at first.
        A `ConvergenceWarning` says if no reward ever differed, or the policy is no better than it
        began, unless a callback stopped the run.

        Args:
            total_timesteps: Real steps, counted over all environments, as for PPO.
            callback: One of Stable-Baselines3's, a function of `(locals, globals)`, or a list.
                It is called after each step of the vector environment.
            log_interval: Updates between records to the logger, or None for none.
            tb_log_name: The name of the run in TensorBoard; by default, the class's.
            reset_num_timesteps: Whether `num_timesteps` and the episodes start again.
            progress_bar: Whether to show one.
            use_masking: Whether to keep to the environment's action masks, if it has any.
        """
        total = check_integer("total_timesteps", total_timesteps, least=0)
        callbacks = Callbacks(callback)
        if self._venv is None:
            raise RuntimeError(
                "This agent was loaded without an environment. Pass env to load, or call "
                "set_env(env)."
            )
        name = type(self).__name__
        schedule = Schedule.of(total, self.n_envs, self._encoder.size)
        self._begin_learning(tb_log_name or name, reset_num_timesteps, time.perf_counter())
        if reset_num_timesteps:
            self._collector = None
            self.ep_info_buffer.clear()

        shows_bar = progress_bar or self.verbose == 1
        display = Bar(desc=name, total=total) if shows_bar else nullcontext()
        with display as bar, self._solver_open(schedule):
            callbacks.training_start(
                self,
                total_timesteps=self.num_timesteps + total,
                log_interval=log_interval,
                tb_log_name=tb_log_name or name,
            )
            try:
                is_complete = self._iterate(schedule, callbacks, log_interval, bar, use_masking)
                shortfall = self._shortfall() if is_complete else None
            except StoppedShort as reason:
                shortfall = f"stopped after {self._timesteps_so_far:,} of {total:,} steps: {reason}"
        callbacks.training_end()
        if shortfall:
            warnings.warn(f"{name} {shortfall}", ConvergenceWarning, stacklevel=2)
        if self.verbose and self.ep_info_buffer:
            mean = np.mean([episode["r"] for episode in self.ep_info_buffer])
            print(f"{self!r} mean return of the last training episodes {mean:.4g}")
        return self

    def _iterate(
        self,
        schedule: Schedule,
        callbacks: Callbacks,
        log_interval: int | None,
        bar: Any,
        use_masking: bool,
    ) -> bool:
        """Collect and update in turn. Returns False if a callback stopped that."""
        blas = ThreadpoolController().select(user_api="blas")
        with self._collecting(use_masking) as collector:
            while n_steps := schedule.steps_after(self._timesteps_so_far):
                self._require_solver()
                kl_limit = schedule.kl_limit(self._timesteps_so_far)
                returns: list[float] = []
                on_step = partial(self._on_step, callbacks, bar, returns)
                callbacks.rollout_start()
                newest = collector.collect(self._model.policy, n_steps, self._rng, on_step)
                if newest is None:
                    return False
                callbacks.rollout_end()
                if not len(newest.rewards):  # every environment spent its one step on a reset
                    continue

                self._masked |= not newest.masks.all()
                self._time_limit = max(self._time_limit, collector.time_limit)
                recent = self._window.add(newest, len(returns))
                record = progress.summarise(newest, returns)
                if progress.has_signal(recent):
                    with blas.limit(limits=1):  # or the rounding would depend on the threads
                        record |= self._update(newest, recent, kl_limit)
                self._note_update(record, log_interval)
        return True

    def _note_update(self, record: Record, log_interval: int | None) -> None:
        self.history.append({"step": self.num_timesteps, **record})
        if log_interval and len(self.history) % log_interval == 0:
            for key, value in record.items():
                self.logger.record(f"train/{key}", value)
            self.dump_logs()

    def _on_step(self, callbacks: Callbacks, bar: Any, returns: list[float], step: Step) -> bool:
        self.num_timesteps += step.timesteps
        for total, length in step.episodes:
            returns.append(total)
            self._note_episode(total, length)
        if bar is not None:
            bar.update(step.timesteps)
        return not callbacks or callbacks.step(**step._asdict())

    @property
    def _timesteps_so_far(self) -> int:
        return self.num_timesteps - self._timesteps_before_learn

    @contextmanager
    def _solver_open(self, schedule: Schedule) -> Iterator[None]:
        """Holds whatever `_solve` needs for one call of `learn`."""
        yield

    def _require_solver(self) -> None:
        """Raises `StoppedShort` if `_solve` could not serve another update."""

    def _shortfall(self) -> str | None:
        return progress.shortfall(self.history)
