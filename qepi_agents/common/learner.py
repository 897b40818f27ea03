"""`learn` and `predict`, around any solver."""

import math
import time
import warnings
from collections import deque
from contextlib import closing
from typing import Any, ClassVar, Self

import numpy as np
from tqdm import tqdm

from qepi_agents.common.callbacks import Callbacks
from qepi_agents.common.checking import Acting, check_in_play, solve_roughly
from qepi_agents.common.logs import Logger, tensorboard_logger
from qepi_agents.common.normalising import Denormaliser, settle
from qepi_agents.common.predictor import Predictor
from qepi_agents.common.solver import Record, Solver, derived
from qepi_agents.errors import ConvergenceWarning, StoppedShort
from qepi_envs.classic_control.base import DEFAULT_GAMMA
from qepi_envs.diagnostics.judge import Learned
from qepi_envs.errors import check_integer
from qepi_envs.mdp.catalogue import UNSEEN
from qepi_envs.options import Options
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.task import Task, find_task, move_task

_STEP_CAP = 250_000  # per call of learn; enough for a discount of 0.9999
_CHECK_EVERY = 256


class Learner(Solver):
    _fineness: str  # which of an environment's default grids this algorithm can afford
    _kind: ClassVar[str] = "any"  # of model that it can solve
    _counters: ClassVar[tuple[str, ...]] = ("num_timesteps",)
    _aims_at_tol = True

    def __init__(
        self,
        env: Any,
        grid: Any,
        repeat: int,
        gamma: float | None,
        tol: float | None,
        seed: int | None,
        verbose: int,
        tensorboard_log: str | None,
    ) -> None:
        self.seed = None if seed is None else check_integer("seed", seed, least=0)
        options = Options(
            grid, repeat, seed=self.seed or 0, fineness=self._fineness, kind=self._kind
        )
        task = env if isinstance(env, Task) else find_task(env, options)
        task.check_grid(grid, options.repeat)
        if gamma is None:
            builtin = task.origin.find_builtin()
            gamma = builtin.gamma if builtin else DEFAULT_GAMMA
        super().__init__(task, gamma, tol)
        self.verbose = int(verbose)
        self.num_timesteps = 0
        self.history: list[Record] = []
        self.logger: Any = Logger(self.verbose)
        self._rng = np.random.default_rng(self.seed)
        self._policy: np.ndarray | None = None  # for the algorithms that keep one
        self.tensorboard_log, self._own_logger = tensorboard_log, True
        self.ep_info_buffer: deque[dict[str, float]] = deque(maxlen=100)
        self._denormaliser = self._denormaliser_for(task)
        self._began, self._first_step = time.perf_counter(), 0  # of the last `learn`

    def __repr__(self) -> str:
        shape = "x".join(map(str, self._task.interface.shape))
        return f"<{type(self).__name__}: {shape} states, {self.num_timesteps} steps>"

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
        """Run until `error_bound <= tol`, or for at most `total_timesteps` sweeps or updates.

        A second call goes on from there, with a new model if the environment has been changed.
        Stopping short of `tol` gives a `ConvergenceWarning`, unless a callback asked for it.
        `use_masking` is MaskablePPO's: masks are always used.
        """
        if not use_masking:
            raise ValueError(
                "use_masking=False is not possible, since masks are part of the model. Leave it "
                "out, or learn on the environment without its masks."
            )
        limit = _STEP_CAP
        if total_timesteps is not None:
            limit = check_integer("total_timesteps", total_timesteps, least=0)
        callbacks, self._began = Callbacks(callback), time.perf_counter()
        if changed := self._task.is_stale():
            self.set_env(self._task.env)
        self.mdp  # noqa: B018  # build the model, or fail, before anything changes
        finished = self._aims_at_tol and self.converged
        if self._learned_values is None:
            self._start()
        self._derived.clear()  # after set_env or load, the action values are the earlier model's
        if reset_num_timesteps:
            self.num_timesteps = 0
        self._prepare(tb_log_name := tb_log_name or type(self).__name__)
        planned = self._steps_expected() if total_timesteps is None else limit

        callbacks.start(self, planned, log_interval=log_interval, tb_log_name=tb_log_name)
        try:
            if not finished:
                self._run(limit, callbacks, log_interval, progress_bar or self.verbose == 1)
        except StoppedShort as reason:
            if not self.converged:
                warnings.warn(self._shortfall(reason), ConvergenceWarning, stacklevel=2)
        if self.converged:  # else play would show the solver's error too
            self._check_in_play(is_new := changed or not finished)
            if is_new and log_interval and self.ep_info_buffer:
                self.dump_logs()
        callbacks.finish()
        if self.verbose:
            print(f"{self!r} error_bound {self.error_bound:.3g}")
        return self

    def _prepare(self, run_name: str) -> None:
        task, self._first_step = self._task, self.num_timesteps
        if task.single is not None and (normaliser := find_normaliser(task.env)) is not None:
            settle(normaliser, task.single, task.interface)
        writing = not isinstance(self.logger, Logger)
        if self.tensorboard_log and self._own_logger and not (writing and self.num_timesteps):
            new_run = not self.num_timesteps
            self.logger = tensorboard_logger(self.tensorboard_log, run_name, new_run) or self.logger

    def _shortfall(self, reason: StoppedShort) -> str:
        stopped = f"{type(self).__name__} stopped with error_bound {self.error_bound:.3g}"
        if self.error_bound > self.tol:
            return f"{stopped}, above tol {self.tol:g}: {reason}"
        return f"{stopped}, which could still hide the policy where values are small: {reason}"

    def _check_in_play(self, is_new: bool) -> None:
        if self._task.single is None or self._task.plan is None:
            return
        horizon = getattr(self._predictor, "horizon", None)
        policy = Acting(self._predictor, is_lookup=not (self._task.interface.grid or horizon))
        floor = min(float(self._values.min()), self._tolerance.floor if self.gamma < 1 else 0)
        means = solve_roughly, self._task.plan.rebuild
        learned = Learned(policy, self._values, floor, self.gamma, horizon, self._blur(), *means)
        episodes = check_in_play(self._task, learned, self._denormaliser, is_new)
        now = time.perf_counter() - self._began
        self.ep_info_buffer.extend(
            {"r": e.total, "l": len(e.observations), "t": now} for e in episodes
        )

    def _blur(self) -> float:
        """In cells. It can spoil a policy, however good the model is."""
        return 0.0

    def _run(self, limit: int, callbacks: Callbacks, log_interval: int | None, show: bool) -> None:
        bar = tqdm(desc=type(self).__name__, unit=" steps", disable=not show, leave=False)
        reason = "float64 can do no better. Raise tol, or lower gamma."
        with closing(self._steps()) as steps, bar:
            for count in range(1, limit + 1):
                self._derived.clear()
                record = next(steps, None)
                if record is None:
                    break
                self.num_timesteps += 1
                self.history.append({"step": self.num_timesteps, **record})
                bar.update()
                if log_interval and self.num_timesteps % log_interval == 0:
                    self._log(record)
                if not callbacks.step(self.history[-1]):
                    return
                if count % _CHECK_EVERY == 0 and self._at_float_limit():
                    break
            else:
                reason = f"it reached the limit of {limit:,} steps. Call learn again to go on."
        if self._aims_at_tol:
            raise StoppedShort(reason)

    def _steps_expected(self) -> int:
        """A rough total for progress bars: the sweeps that a plain contraction would take."""
        return math.ceil(max(1, -math.log(self._tolerance.most)) / (1 - self._discount))

    def _log(self, record: Record) -> None:
        for key, value in record.items():
            self.logger.record(f"train/{key}", value)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def dump_logs(self) -> None:
        """Write the returns of the episodes that checked the model, and the pace of learning."""
        if self.ep_info_buffer:
            for name, key in (("ep_rew_mean", "r"), ("ep_len_mean", "l")):
                mean = np.mean([episode[key] for episode in self.ep_info_buffer])
                self.logger.record(f"rollout/{name}", float(mean))
        seconds = time.perf_counter() - self._began
        self.logger.record("time/fps", int((self.num_timesteps - self._first_step) / seconds))
        self.logger.record("time/time_elapsed", int(seconds), exclude="tensorboard")
        self._log({})

    def set_logger(self, logger: Any) -> None:
        self.logger, self._own_logger = logger, False

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """`(action, state)` for one observation or a batch, whatever `deterministic` says.

        The action is greedy on the action values interpolated at the observation, which is clipped
        to the grid. `action_masks` has a boolean per action, and only those that are True are
        chosen. With a horizon, `state` counts the steps, and `episode_start` restarts it.
        Under VecNormalize, observations are the normalised ones.
        """
        if self._denormaliser is not None:
            observation = self._denormaliser(observation)
        return self._predictor(observation, state, episode_start, action_masks)

    def action_values(self, observation: Any) -> np.ndarray:
        """The values that `predict` ranks: one per action number, or a row of them per observation.

        An action that the state lacks has -inf, and an observation that was never seen has NaN.
        With a horizon, they are those of the first step.
        """
        if self._denormaliser is not None:
            observation = self._denormaliser(observation)
        return self._predictor.read(self._q, observation)

    @property
    def greedy_actions(self) -> np.ndarray:
        """The best action number in each state. Exact ties go to no push."""
        interface = self._task.interface
        return interface.best(self._find_predictor().first_step).reshape(interface.shape)

    @derived
    def _predictor(self) -> Predictor:
        interface = self._task.interface
        if "to_state" in self._task.origin.hooks and interface.to_state is None:
            raise RuntimeError(
                "This agent needs your to_state function, which a file cannot hold. "
                "Load it with load(path, to_state=...), or with its GridMDPWrapper as env."
            )
        return self._find_predictor()

    def _find_predictor(self) -> Predictor:
        return Predictor(self._task.interface, self._q)

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Plan for another environment with the same spaces. `learn` goes on from these values."""
        task = move_task(self._task, env)
        # The agent acts as before until it learns again.
        self._derived = {} if self._learned_values is None else {"_q": self._q}
        before, after = self._task.interface.catalogue, task.interface.catalogue
        if before and after and self._derived:
            self._renumber(before.numbers_of(after), after.keys > 0)
        self._task, self._denormaliser = task, self._denormaliser_for(task)

    @staticmethod
    def _denormaliser_for(task: Task) -> Denormaliser | None:
        normaliser = find_normaliser(task.env)
        return normaliser and Denormaliser(normaliser, rounds=task.interface.catalogue is not None)

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        """Exploring anew may find the states in another order, or find others."""
        new = earlier == UNSEEN
        kept = self._values[earlier]
        # A state that was never reached has no actions, and is worth 0.
        self._learned_values = np.where(new, np.where(reached, self._values.min(), 0), kept)
        self._derived["_q"] = np.where(new[:, None], self._values[:, None], self._q[earlier])
        self._policy = None if self._policy is None else self._policy[earlier]
