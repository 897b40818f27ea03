"""The shell that gives every solver Stable-Baselines3's methods."""

import inspect
import math
import sys
import time
import warnings
from contextlib import closing
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces
from tqdm import tqdm

from qepi_agents import storage
from qepi_agents.errors import ConvergenceWarning, LoadError, StoppedShort
from qepi_agents.shell.checking import Learned, check_in_play
from qepi_agents.shell.predictor import Predictor, greedy
from qepi_agents.shell.sb3 import Callbacks, Logger, OneEnv, as_vec_env
from qepi_agents.shell.solver import Record, Solver, derived
from qepi_envs.builtin.base import DEFAULT_GAMMA
from qepi_envs.errors import whole_number
from qepi_envs.mdp.catalogue import UNSEEN
from qepi_envs.options import Options
from qepi_envs.task import Task, find_task, move_task

_STEP_CAP = 250_000  # per call of learn; enough for a discount of 0.9999
_CHECK_EVERY = 256


class Agent(Solver):
    """Solves the MDP of an environment, and acts greedily on the solution.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment or a `FiniteMDP`.
        grid: Vertices per axis, where `env` has continuous states and no grid yet.
        gamma: The discount: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        seed: Seeds the agent's own generator.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        policy, device, tensorboard_log: Accepted because RL Zoo passes them, and unused.
    """

    _fineness: str  # which of an environment's default grids this algorithm can afford
    _kind: ClassVar[str] = "any"  # of model that it can solve
    _counters: ClassVar[tuple[str, ...]] = ("num_timesteps",)
    _aims_at_tol = True

    def __init__(
        self,
        env: Any,
        *misplaced: Any,
        grid: Any = None,
        gamma: float | None = None,
        tol: float | None = None,
        seed: int | None = None,
        verbose: int = 0,
        policy: Any = None,
        device: Any = None,
        tensorboard_log: str | None = None,
    ) -> None:
        if misplaced or (isinstance(env, str) and env.endswith("Policy")):
            name = type(self).__name__
            raise TypeError(
                f'{name} has no network, so it takes no "MlpPolicy", and its options go by '
                f"keyword. Write {name}(env), or {name}(env, grid=64)."
            )
        if tensorboard_log:
            warnings.warn("tensorboard_log is unused. Pass a logger to set_logger.", stacklevel=2)
        self.seed = None if seed is None else whole_number("seed", seed, least=0)
        options = Options(grid, seed=self.seed or 0, fineness=self._fineness, kind=self._kind)
        began = time.perf_counter()
        task = env if isinstance(env, Task) else find_task(env, options)
        task.check_grid(grid)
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
        self._vec_env: Any = None
        self._unchecked_seconds = time.perf_counter() - began

    def __repr__(self) -> str:
        shape = "x".join(map(str, self._task.interface.shape))
        return f"<{type(self).__name__}: {shape} states, {self.num_timesteps} steps>"

    def learn(
        self,
        total_timesteps: int | None = None,
        callback: Any = None,
        log_interval: int | None = 1,
        tb_log_name: str = "run",
        reset_num_timesteps: bool = False,
        progress_bar: bool = False,
    ) -> Self:
        """Run until `error_bound <= tol`, or for at most `total_timesteps` sweeps or updates.

        A second call goes on from there. Stopping short of `tol` gives a `ConvergenceWarning`,
        unless a callback asked for it.
        """
        limit = _STEP_CAP
        if total_timesteps is not None:
            limit = whole_number("total_timesteps", total_timesteps, least=0)
        scope: dict[str, Any] = {"self": self, "log_interval": log_interval}
        callbacks = Callbacks(callback, scope)
        began = time.perf_counter()
        self.mdp  # noqa: B018  # build the model, or fail, before anything changes
        finished = self._aims_at_tol and self.converged
        if self._learned_values is None:
            self._start()
        self._derived.clear()  # after set_env or load, the action values are the earlier model's
        if reset_num_timesteps:
            self.num_timesteps = 0
        planned = self._steps_expected() if total_timesteps is None else limit
        scope["total_timesteps"] = self.num_timesteps + planned

        callbacks.start(self)
        try:
            if not finished:
                self._run(limit, callbacks, log_interval, progress_bar or self.verbose == 1)
        except StoppedShort as reason:
            if not self.converged:
                warnings.warn(self._shortfall(reason), ConvergenceWarning, stacklevel=2)
        self._unchecked_seconds += time.perf_counter() - began
        if not finished and self.converged:  # else play would show the solver's error too
            self._check_in_play()
        callbacks.tell("on_training_end")
        if self.verbose:
            print(f"{self!r} error_bound {self.error_bound:.3g}")
        return self

    def _shortfall(self, reason: StoppedShort) -> str:
        stopped = f"{type(self).__name__} stopped with error_bound {self.error_bound:.3g}"
        if self.error_bound > self.tol:
            return f"{stopped}, above tol {self.tol:g}: {reason}"
        return f"{stopped}, which could still hide the policy where values are small: {reason}"

    def _check_in_play(self) -> None:
        seconds, self._unchecked_seconds = self._unchecked_seconds, 0.0
        if self._task.single is not None:
            floor = min(float(self._values.min()), self._tolerance.floor if self.gamma < 1 else 0)
            learned = Learned(
                self._task.interface, self._predictor, self._values, self.gamma, floor
            )
            check_in_play(self._task.single, self._store, learned, seconds)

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
        return math.ceil(max(1, -math.log(self._tolerance.most)) / (1 - self.gamma))

    def _log(self, record: Record) -> None:
        for key, value in record.items():
            self.logger.record(f"train/{key}", value)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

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
        """
        return self._predictor(observation, state, episode_start, action_masks)

    @property
    def greedy_actions(self) -> np.ndarray:
        """The best action number in each state. Exact ties go to no push."""
        interface = self._task.interface
        return greedy(self._find_predictor().first_step, interface.idle_action).reshape(
            interface.shape
        )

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

    @property
    def observation_space(self) -> spaces.Space:
        return self._task.interface.observation_space

    @property
    def action_space(self) -> spaces.Space:
        return self._task.interface.action_space

    @property
    def env(self) -> Any:
        return self.get_env()

    def get_env(self) -> Any:
        """The environment as a vector environment, or None if the agent has none."""
        outdated = isinstance(self._vec_env, OneEnv) and "stable_baselines3" in sys.modules
        if self._task.env is not None and (self._vec_env is None or outdated):
            self._vec_env = as_vec_env(self._task.env)
        return self._vec_env

    def get_vec_normalize_env(self) -> None:
        return None

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Plan for another environment with the same spaces. `learn` goes on from these values."""
        task = move_task(self._task, env)
        # The agent acts as before until it learns again.
        self._derived = {} if self._learned_values is None else {"_q": self._q}
        before, after = self._task.interface.catalogue, task.interface.catalogue
        if before and after and self._derived:
            self._renumber(before.numbers_of(after), after.keys > 0)
        self._task, self._vec_env = task, None

    def _renumber(self, earlier: np.ndarray, reached: np.ndarray) -> None:
        """Exploring anew may find the states in another order, or find others."""
        new = earlier == UNSEEN
        kept = self._values[earlier]
        # A state that was never reached has no actions, and is worth 0.
        self._learned_values = np.where(new, np.where(reached, self._values.min(), 0), kept)
        self._derived["_q"] = np.where(new[:, None], self._values[:, None], self._q[earlier])
        self._policy = None if self._policy is None else self._policy[earlier]

    def set_logger(self, logger: Any) -> None:
        self.logger = logger

    def _options(self) -> dict[str, Any]:
        """The constructor's options that a saved file keeps."""
        return {
            "gamma": self.gamma,
            "tol": self._given_tol,
            "seed": self.seed,
            "verbose": self.verbose,
        }

    def save(self, path: storage.Target, exclude: Any = None, include: Any = None) -> None:
        """Write a zip of JSON and arrays to a buffer or a path; `.zip` is added if no suffix."""
        storage.write(path, self._snapshot())

    def _tables(self) -> dict[str, np.ndarray]:
        policy = {} if self._policy is None else {"policy": self._policy}
        return {"values": self._values, "q_values": self._q, **policy}

    def _snapshot(self) -> storage.Saved:
        counters = {name: getattr(self, name) for name in self._counters}
        return storage.Saved(
            self._algorithm(),
            self._options(),
            self._task,
            counters,
            self.error_bound,
            self.converged,
            self.history,
            self._rng,
            {} if self._learned_values is None else self._tables(),
        )

    @classmethod
    def load(
        cls,
        path: storage.Target,
        env: Any = None,
        device: Any = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Open a saved agent. It predicts as it is, and needs `env` to go on learning.

        `kwargs` replace saved options, and may supply `to_state`. So may `custom_objects`, whose
        other entries are ignored, as Stable-Baselines3 ignores them.
        """
        saved = storage.read(path)
        if saved.algorithm != cls._algorithm():
            raise LoadError(
                f"The file holds a {saved.algorithm} agent. Open it with {saved.algorithm}.load."
            )
        known = {"to_state", *saved.options, *inspect.signature(cls).parameters}
        changes = {name: value for name, value in (custom_objects or {}).items() if name in known}
        changes |= kwargs
        task = saved.task.with_to_state(changes.pop("to_state", None))
        try:
            unchanged = cls(task, **saved.options)
        except (TypeError, ValueError) as error:
            raise LoadError(f"The saved agent is inconsistent: {error}") from error
        agent = cls(task, **saved.options | changes) if changes else unchanged
        agent._resume(saved)  # noqa: SLF001  # a new instance of this very class
        if env is not None:
            agent.set_env(env)
        return agent

    def _resume(self, saved: storage.Saved) -> None:
        for name in self._counters:
            setattr(self, name, saved.counters.get(name, 0))
        self.history, options = saved.history, self._options()
        if self.seed == saved.options.get("seed"):
            self._rng = saved.rng
        if saved.arrays:
            self._learned_values, self._policy = saved.arrays["values"], saved.arrays.get("policy")
            self._derived["_q"] = saved.arrays["q_values"]
            if all(saved.options.get(n) == options.get(n) for n in ("gamma", "sigma", "truncate")):
                self._derived["_bound"] = saved.error_bound
                if saved.options.get("tol") == self._given_tol:
                    self._derived["_settled"] = saved.converged

    @classmethod
    def _algorithm(cls) -> str:
        """The name in saved files. A user's subclass saves as the agent that it extends."""
        return next(base.__name__ for base in cls.__mro__ if base.__name__ in storage.ALGORITHMS)


def snapshot(agent: Agent) -> storage.Saved:
    """All that an agent knows, as a plain record: for pictures and the command line."""
    return agent._snapshot()  # noqa: SLF001  # the one door behind the public face
