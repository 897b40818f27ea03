"""`SteppingAgent`: the loop of an agent that learns from `reset` and `step` alone."""

import dataclasses
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.common.adapter import VectorAdapter, VectorStep
from qepi_agents.common.base import BaseAgent, Record
from qepi_agents.common.callbacks import Callbacks
from qepi_agents.common.logger import check_log_interval
from qepi_agents.common.normalising import Denormaliser
from qepi_agents.common.vectors import LookAlike, as_vector
from qepi_agents.common.view import View
from qepi_agents.errors import ConvergenceWarning, StoppedShort
from qepi_envs.errors import check_integer, warn
from qepi_envs.interrupts import ctrl_c_deferred
from qepi_envs.mdp.numbers import read_numbers
from qepi_envs.mdp.observations import map_leaves
from qepi_envs.mdp.spaces import same_space
from qepi_envs.origin import Origin
from qepi_envs.progress import Bar
from qepi_envs.simulation.mask_place import MaskPlace
from qepi_envs.simulation.masks import Choices
from qepi_envs.types import Action, EnvLike, Observation, VecEnv


class Unplugged(NamedTuple):
    """In place of the environment of an agent that is being loaded."""

    observation_space: spaces.Space
    action_space: spaces.Space
    origin: Origin


class LearnOptions(NamedTuple):
    callbacks: Callbacks
    log_interval: int | None
    tb_log_name: str | None = None
    progress_bar: bool = False
    use_masking: bool = True


class _Run(NamedTuple):
    """One call of `learn`."""

    adapter: VectorAdapter
    end: int  # of `num_timesteps`
    bar: Bar | None


class SteppingAgent(BaseAgent):
    """It owns the environment, the loop and the masks. A subclass adds the algorithm.

    `learn` repeats: `_begin_rollout`, then `_explore` and `_store` for each step, then `_train`.
    These hooks see the environment's own observations and rewards, whatever normalises them.
    """

    default_timesteps: ClassVar[int]
    _own_envs: ClassVar[int] = 1  # that it makes from an id
    # If so, it takes no more steps than it was asked to, and Ctrl-C waits until one is stored.
    _steps_are_costly: ClassVar[bool] = False

    def __init__(
        self,
        env: EnvLike | Unplugged,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
    ) -> None:
        super().__init__(seed, verbose, tensorboard_log)
        self.ep_success_buffer: deque[bool] = deque(maxlen=100)
        shown = env if isinstance(env, Unplugged) else as_vector(env, self._own_envs)
        self._observation_space = shown.observation_space
        self._action_space = shown.action_space
        self._choices = Choices(shown.action_space)
        self._adapter: VectorAdapter | None = None
        self._is_seeded = False
        self._masked = False  # whether a mask has ruled an action out
        self._mask_place: MaskPlace | None = None
        self._warned_of_masks = False
        self._time_limit = 0  # as far as episodes have shown one
        self._first_record = 0  # of `history`, on this environment
        self._real_steps = 0  # over all calls of `learn`
        if isinstance(env, Unplugged):
            self._origin = env.origin
        else:
            self._plug_in(VectorAdapter(shown))

    # What an algorithm adds

    @abstractmethod
    def _act(self, observations: Observation, masks: np.ndarray, deterministic: bool) -> Action:
        """The policy: an element of the action space for each of a batch of observations.

        `masks` has a row for each, of the legal choices in each part of the action.
        """

    def _explore(self, observations: Observation, masks: np.ndarray) -> Action:
        """As `_act`, while it learns."""
        return self._act(observations, masks, deterministic=False)

    @abstractmethod
    def _begin_rollout(self) -> int:
        """How many steps of the vector to take before `_train`, unless the run ends sooner."""

    @abstractmethod
    def _store(self, step: VectorStep) -> None:
        """It is given each step before any callback sees it."""

    @abstractmethod
    def _train(self, returns: list[float]) -> Record:
        """Learn from the rollout, in which episodes ended with these returns.

        What it returns goes to `history` and to the logger. To end the run with a warning, it or
        `_begin_rollout` raises `StoppedShort`.
        """

    @contextmanager
    def _learning(self, total_timesteps: int) -> Iterator[None]:
        """Holds whatever the algorithm needs for one call of `learn`."""
        yield

    def _finish(self, is_complete: bool) -> list[str]:
        """Ends a run, even one that was stopped. Returns its warnings, each to follow its name."""
        return []

    # Learning

    def learn(
        self,
        total_timesteps: int | None = None,
        callback: Any = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        use_masking: bool = True,
    ) -> Self:
        """Step the environment and improve the policy, in turn. A second call goes on from there.

        A `ConvergenceWarning` says if the run got nowhere, unless a callback stopped it.

        Args:
            total_timesteps: Real steps, counted over all environments, as for PPO. Left out, it is
                the class's `default_timesteps`.
            callback: One of Stable-Baselines3's, a function of `(locals, globals)`, or a list.
                It is called after each step of the vector environment.
            log_interval: Updates between records to the logger, or None for none.
            tb_log_name: The name of the run in TensorBoard; by default, the class's.
            reset_num_timesteps: Whether `num_timesteps` and the episodes start again.
            progress_bar: Whether to show one.
            use_masking: Whether to keep to the environment's action masks, if it has any.
        """
        total = self.default_timesteps if total_timesteps is None else total_timesteps
        total = check_integer("total_timesteps", total, least=0)
        check_log_interval(log_interval)
        options = LearnOptions(
            Callbacks(callback), log_interval, tb_log_name, progress_bar, use_masking
        )
        for shortfall in self._learn(total, reset_num_timesteps, options):
            warn(f"{type(self).__name__} {shortfall}", ConvergenceWarning)
        if self.verbose and self.ep_info_buffer:
            mean = np.mean([episode["r"] for episode in self.ep_info_buffer])
            print(f"{self!r} mean return of the last training episodes {mean:.4g}")
        return self

    def _learn(self, total: int, resets: bool, options: LearnOptions) -> list[str]:
        """Returns the warnings."""
        if self._adapter is None:
            raise RuntimeError(
                "This agent was loaded without an environment. Pass env to load, or call "
                "set_env(env)."
            )
        run_name = options.tb_log_name or type(self).__name__
        self._begin_learning(run_name, resets, time.perf_counter())
        if resets:
            self._adapter.is_under_way = False
            self.ep_info_buffer.clear()
            self.ep_success_buffer.clear()

        end = self.num_timesteps + total
        shows_bar = options.progress_bar or self.verbose == 1
        display = Bar(desc=type(self).__name__, total=total) if shows_bar else nullcontext()
        with display as bar, self._learning(total):
            options.callbacks.training_start(
                self, total_timesteps=end, log_interval=options.log_interval, tb_log_name=run_name
            )
            try:
                is_complete = self._iterate(_Run(self._adapter, end, bar), options)
            except StoppedShort as reason:
                so_far = f"{self._timesteps_so_far:,} of {total:,}"
                shortfalls = [f"stopped after {so_far} steps: {reason}", *self._finish(False)]
            else:
                shortfalls = self._finish(is_complete)
        options.callbacks.training_end()
        return shortfalls

    def _iterate(self, run: _Run, options: LearnOptions) -> bool:
        """Collect and train in turn. Returns False if a callback stopped that."""
        adapter, callbacks, use_masking = run.adapter, options.callbacks, options.use_masking
        if not adapter.is_under_way or adapter.use_masking != use_masking:
            needs_seed = self.seed is not None and not self._is_seeded
            adapter.reset(int(self._rng.integers(2**30)) if needs_seed else None, use_masking)
            self._is_seeded = True
            if use_masking:
                adapter.mask_reader.warn_if_incomplete()
        if self._may_step(run) and not (use_masking and self.history[self._first_record :]):
            self._masked = False

        while self._may_step(run):
            n_steps = self._begin_rollout()
            began_at = self.num_timesteps
            returns: list[float] = []
            callbacks.rollout_start()
            for _ in range(n_steps):
                step = self._step(run)
                returns += [episode.total for episode in step.episodes]
                if callbacks and not callbacks.step(**step.shown):
                    return False
                if not self._may_step(run):
                    break
            callbacks.rollout_end()
            if self.num_timesteps > began_at:  # or every environment spent its steps on a reset
                self._time_limit = max(self._time_limit, adapter.time_limit)
                self._note_update(self._train(returns), returns, options.log_interval)
        return True

    def _may_step(self, run: _Run) -> bool:
        left = run.end - self.num_timesteps
        return left > 0 and (not self._steps_are_costly or run.adapter.can_step(left))

    def _step(self, run: _Run) -> VectorStep:
        adapter = run.adapter
        actions = self._explore(adapter.observations, adapter.masks)
        is_costly = self._steps_are_costly
        with ctrl_c_deferred(only_once=True) if is_costly else nullcontext():
            step = adapter.step(actions, run.end - self.num_timesteps if is_costly else None)
            timesteps = int(np.count_nonzero(step.is_real))
            self.num_timesteps += timesteps
            self._real_steps += timesteps
            if not (self._masked or step.masks is adapter.mask_reader.all_legal):
                self._masked = not step.masks[step.is_real].all()
            self._store(step)
        for episode in step.episodes:
            seconds = time.perf_counter() - self._learn_began
            self.ep_info_buffer.append({"t": seconds, **episode.statistics})
            if episode.is_success is not None:
                self.ep_success_buffer.append(episode.is_success)
        if run.bar is not None:
            run.bar.update(timesteps)
        return step

    def _note_update(self, record: Record, returns: list[float], log_interval: int | None) -> None:
        record = {"episodes": len(returns), **record}
        if returns:
            record |= {"return_mean": float(np.mean(returns)), "return_std": float(np.std(returns))}
        self.history.append({"step": self.num_timesteps, **record})
        if log_interval and len(self.history) % log_interval == 0:
            for key, value in record.items():
                self.logger.record(f"train/{key}", value)
            self.dump_logs()

    def dump_logs(self) -> None:
        if self.ep_success_buffer:
            self.logger.record("rollout/success_rate", float(np.mean(self.ep_success_buffer)))
        super().dump_logs()

    @property
    def _timesteps_so_far(self) -> int:
        """In this call of `learn`."""
        return self.num_timesteps - self._timesteps_before_learn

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
        """An action, and `state`.

        Args:
            observation: One observation or a batch. Under VecNormalize, it is the normalised one.
            state, episode_start: Unused, since the policy has no memory.
            deterministic: Whether to take the likeliest action. As for PPO, the default draws one.
            action_masks: A boolean for each choice of each part of the action. Only those that are
                True are chosen. A mask that is part of the observation need not be passed.
        """
        raw = self._denormaliser(observation) if self._denormaliser else observation
        numbers = read_numbers(self.observation_space, raw)
        is_batch = numbers.ndim > 1
        masks = self._masks_for(observation, action_masks, len(numbers) if is_batch else 1)
        if not is_batch:
            raw = map_leaves(lambda leaf: np.asarray(leaf)[None], self.observation_space, raw)
        actions = self._act(raw, masks, deterministic)
        return (actions if is_batch else actions[0]), state

    def _masks_for(self, observation: Observation, given: Any, count: int) -> np.ndarray:
        choices = self._choices
        if given is not None:
            masks = choices.checked(given, count)
            if (stuck := choices.stuck(masks)).any():
                raise ValueError(f"action_masks leaves observation {stuck.argmax()} no action.")
            return masks
        if self._masked and count:
            if self._mask_place is not None:
                shown = self._mask_place.read(observation, count)
                if choices.are_masks(shown):
                    return choices.widened(shown > 0)
            if not self._warned_of_masks:
                self._warned_of_masks = True
                warn(
                    "This agent learned with action masks, and predict got none, so it may choose "
                    "an action that is not legal. Pass action_masks, as for MaskablePPO, or learn "
                    "with use_masking=False."
                )
        return choices.all_legal(count)

    def _view(self) -> View:
        """A subclass whose policy the tools can read adds that."""
        return View(
            self._algorithm(),
            self._origin,
            has_learned=bool(self._parameters()),
            normalise=self._denormaliser.normalise if self._denormaliser else None,
            real_steps=self._real_steps,
            needs_masks=self._masked,
        )

    # The environment

    @property
    def observation_space(self) -> spaces.Space:
        return self._observation_space

    @property
    def action_space(self) -> spaces.Space:
        return self._action_space

    @property
    def n_envs(self) -> int:
        return 1 if self._adapter is None else self._adapter.n_envs

    @property
    def _given_env(self) -> VecEnv | None:
        return self._adapter and self._adapter.venv

    def get_env(self) -> VecEnv | None:
        """The vector environment that `learn` steps, or None if it was loaded without one."""
        venv = self._given_env
        if isinstance(venv, LookAlike):
            venv.join_sb3()
        return venv

    def _adopt_env(self, env: EnvLike) -> None:
        venv = as_vector(env, self._own_envs)
        for name in ("observation_space", "action_space"):
            if not same_space(getattr(self, name), getattr(venv, name)):
                raise ValueError(
                    f"The agent's {name} is {getattr(self, name)}, but this environment's is "
                    f"{getattr(venv, name)}. Make a new agent for it."
                )
        adapter = VectorAdapter(venv)
        if not self._is_same_task(adapter):
            self._time_limit = 0
            self._first_record = len(self.history)
        self._plug_in(adapter)

    def _is_same_task(self, adapter: VectorAdapter) -> bool:
        """Where origins cannot tell, an agent that was loaded resumes, and a live one moves on."""
        origins = self._origin, adapter.origin
        if self._adapter is None:
            return origins[0] == origins[1] or Origin() in origins
        is_known = origins[0] == origins[1] and self._origin.env_id is not None
        return is_known or adapter.venv is self._adapter.venv

    def _plug_in(self, adapter: VectorAdapter) -> None:
        self._adapter = adapter
        self._origin = adapter.origin
        self._denormaliser = adapter.denormaliser
        self._mask_place = adapter.mask_reader.sources.place
        self._is_seeded = False
        self.get_env()  # so that a Monitor sees every episode

    def set_random_seed(self, seed: int | None = None) -> None:
        super().set_random_seed(seed)
        if seed is not None and self._adapter is not None:
            self._adapter.is_under_way = self._is_seeded = False

    # Files

    def _description(self) -> tuple[Origin, storage.Details]:
        raise TypeError(
            f"{type(self).__name__} cannot be saved. It needs a `_description`, and an entry in "
            "storage.ALGORITHMS that reads it."
        )

    def _as_saved(self) -> storage.Saved:
        stepping = storage.Stepping(
            self._masked, self._mask_place, self._time_limit, self._first_record, self._real_steps
        )
        return dataclasses.replace(super()._as_saved(), stepping=stepping)

    @classmethod
    def _saved_env(cls, saved: storage.Saved, **load_options: Any) -> Unplugged:
        return Unplugged(saved.observation_space, saved.action_space, saved.origin)

    def _restore(self, saved: storage.Saved) -> None:
        assert saved.stepping is not None
        super()._restore(saved)
        self._masked, self._mask_place, *counts = saved.stepping
        self._time_limit, self._first_record, self._real_steps = counts
        if saved.scales:
            self._denormaliser = Denormaliser(saved.scales, rounds=False)
        if saved.arrays:
            self._adopt_parameters(saved.arrays)


def learn_quietly(agent: SteppingAgent, total_timesteps: int) -> list[str]:
    """Go on learning, for a caller that judges the policy itself. Returns what `learn` warns of."""
    return agent._learn(total_timesteps, False, LearnOptions(Callbacks(None), log_interval=None))  # noqa: SLF001
