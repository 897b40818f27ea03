"""Dyna (Sutton, 1991): act, fit a model to all the real steps so far, and plan in that model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Never

import numpy as np

from qepi_agents import storage
from qepi_agents.agents import dyna_checks
from qepi_agents.agents.dyna_experience import Experience, Explorer
from qepi_agents.agents.dyna_planning import PlannerLike, Planning, act, restore
from qepi_agents.common.adapter import VectorStep
from qepi_agents.common.base import BaseAgent, Record, saved_form
from qepi_agents.common.stepping import SteppingAgent
from qepi_agents.common.view import View, view_of
from qepi_envs.errors import check_discount
from qepi_envs.learned.env import LearnedEnv, fit_of
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.log import Log
from qepi_envs.learned.model import Stance
from qepi_envs.learned.readers import LogLike, check_spaces, read_log
from qepi_envs.origin import Origin
from qepi_envs.types import Action, EnvLike, Observation

_RANDOM_STEPS = 200  # before the first plan
_LEAST_ROLLOUT = 25
_NEUTRAL_UNTIL = 0.75  # of a run


class Dyna(SteppingAgent):
    """Plans in a model that it learns from few real steps, given only `reset` and `step`.

    It suits finitely many observations, or smooth dynamics that the observation shows in full. At
    first it plans towards what it has not seen, as R-max does. At last it keeps to what it has, as
    MOPO does. `learn` takes 5,000 real steps by default, and `learn(0)` plans from those it has.

    Args:
        env: An id, an environment, or a vector environment of Gymnasium or Stable-Baselines3. It
            is stepped as it is, and never copied or inspected.
        planner: `VI`, `SoftVI`, `PI`, `QEPI`, `ApproxPI` or `ApproxQEPI`, or a `functools.partial`
            of one. Left out, it is VI on up to three axes and ApproxPI on five or more. On four,
            episodes in the model choose between them.
        transitions: Real steps to begin with, in any form that `LearnedEnv` takes.
        gamma: The planner's discount. Left out, ApproxPI tries 0.98 and 0.9. For the others it is
            0.99, or up to 0.9999 in the last plan, if episodes are long and only their end pays.
        seed: Seeds the agent's own generator, and from that its environments.
        verbose: 1 shows progress and a summary; 2 also prints every plan.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. A policy's name may also come first, as in Stable-Baselines3.

    Attributes:
        planner: The trained agent that acts, or None before the first plan.

    >>> from qepi_agents import evaluate
    >>> agent = Dyna("CliffWalking-v1", seed=0).learn(1_000)
    >>> evaluate(agent, "CliffWalking-v1", n_episodes=1).mean
    -13.0
    """

    default_timesteps = 5_000
    _steps_are_costly = True

    def __init__(
        self,
        policy_or_env: Any = None,
        /,
        env: EnvLike = None,
        *,
        planner: PlannerLike | None = None,
        transitions: LogLike = None,
        gamma: float | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        gamma = None if gamma is None else check_discount(gamma)
        super().__init__(env, seed, verbose, tensorboard_log)
        self._spaces = self.observation_space, self.action_space
        check_spaces(*self._spaces)
        self._planning = Planning(planner, gamma, *self._spaces)
        given = None if transitions is None else read_log(transitions, *self._spaces)
        self._experience = Experience(*self._spaces, given)
        self._explorer = Explorer(self.action_space)
        self._draft: Fit | None = None  # the model that the planner explores by, during a run
        self._learned_env: LearnedEnv | None = None
        self.planner: BaseAgent | None = None

    def __repr__(self) -> str:
        plan = f", planned by {self.planner!r}" if self.planner else ""
        return f"<{type(self).__name__}: {len(self._experience):,} real steps{plan}>"

    # Act

    def _begin_rollout(self) -> int:
        """The more is known, the longer it acts before it plans again."""
        known = len(self._experience)
        if known < _RANDOM_STEPS:
            length = _RANDOM_STEPS - known
        else:
            draft = self._draft or self._plan_draft()
            growth = self._planning.cadence(draft).growth
            length = max(_LEAST_ROLLOUT, min(int(growth * known), self._total // 4))
        left = self._total - self._timesteps_so_far
        self._rollout_began = known
        return -(-(left if left < 1.4 * length else length) // self.n_envs)

    def _explore(self, observations: Observation, masks: np.ndarray) -> Action:
        planned = None
        if self.planner is not None and self._draft is not None:
            planned = act(self.planner, observations, masks, deterministic=False, quietly=True)
        rows = self._experience.rows_of(observations)
        return self._explorer(planned, rows, masks, self._draft, self._rng)

    def _store(self, step: VectorStep) -> None:
        self._experience.add(step)
        self._explorer.let_go(step.terminated | step.truncated)

    # Fit, and plan

    def _train(self, returns: list[float]) -> Record:
        if self._timesteps_so_far < self._total:  # or `_finish` makes the last plan
            self._plan_draft()
        is_optimistic = self._draft is not None and self._draft.stance is Stance.OPTIMISTIC
        return {"transitions": len(self._experience), "optimistic": is_optimistic}

    def _plan_draft(self) -> Fit:
        """A quick plan, which decides where the next real steps go."""
        fit = Fit.of(self._experience.log, *self._spaces, self.seed or 0, earlier=self._draft)
        fit = replace(fit, stance=self._stance(fit), is_draft=True)
        self.planner = self._planning.plan(LearnedEnv(fit, *self._spaces), self._rng)
        self._draft = fit
        return fit

    def _stance(self, fit: Fit) -> Stance:
        """Seek the unknown, then trust the model to the test, and then keep to what is known."""
        done = self._timesteps_so_far / self._total
        if not fit.log.has_signal or done < self._planning.cadence(fit).exploring:
            return Stance.OPTIMISTIC
        return Stance.NEUTRAL if done < _NEUTRAL_UNTIL else Stance.PESSIMISTIC

    def _finish(self, is_complete: bool) -> list[str]:
        """The last plan is a careful one, in a model of every step."""
        if not len(self._experience):
            return []
        draft, latest = self._draft, self._experience.since(self._rollout_began)
        was_misled = dyna_checks.was_misled(draft, self.planner, latest)
        self.planner = self._planning.plan(self.learned_env, self._rng)
        fit = fit_of(self.learned_env)
        self._masked = self._masked and not self._planning.knows_masks(fit, self.planner)
        dyna_checks.warn_of_fit(fit, self.planner, was_tested=self._timesteps_so_far > 0)
        found = dyna_checks.shortfall(fit, self.planner, latest if was_misled else None)
        return [found] if found and is_complete else []

    @contextmanager
    def _learning(self, total_timesteps: int) -> Iterator[None]:
        self._planning.require_sampler()
        self._total = total_timesteps
        self._rollout_began = len(self._experience)
        try:
            yield
        finally:
            self._draft = None

    # What it has learned

    def _act(self, observations: Observation, masks: np.ndarray, deterministic: bool) -> Action:
        if self.planner is None:  # as a callback may ask before the first plan
            rng = np.random.default_rng(0) if deterministic else self._rng
            return self._explorer.draw(masks, rng)
        return act(self.planner, observations, masks, deterministic)

    @property
    def transitions(self) -> dict[str, Any]:
        """A copy of every real step, episode after episode, as `LearnedEnv` takes them."""
        return self._experience.log.as_mapping(*self._spaces)

    @property
    def learned_env(self) -> LearnedEnv:
        """The model of every real step. An agent that was loaded fits it again on first use."""
        log = self._experience.log
        if not len(log):
            raise RuntimeError("The agent has no real steps to fit a model to. Call learn() first.")
        if self._learned_env is None or fit_of(self._learned_env).log is not log:
            seed = self.seed or 0
            fit = Fit.tested(log, *self._spaces, seed)
            self._learned_env = LearnedEnv(fit, *self._spaces, seed=seed)
        return self._learned_env

    @property
    def gamma(self) -> float | None:
        """The discount of the latest plan. Before there is one, the given discount or None."""
        return getattr(self.planner, "gamma", self._planning.gamma)

    def _view(self) -> View:
        policy = view_of(self.planner).policy if self.planner else None
        return replace(super()._view(), has_learned=self.planner is not None, policy=policy)

    # Files

    def _options(self) -> dict[str, Any]:
        return {"gamma": self._planning.gamma, **super()._options()}

    def _parameters(self) -> dict[str, np.ndarray]:
        return self._experience.log.arrays() if len(self._experience) else {}

    def _adopt_parameters(self, arrays: Any) -> None:
        self._experience = Experience(*self._spaces, Log(**arrays))

    def get_parameters(self) -> dict[str, dict[str, np.ndarray]]:
        """Copies of the planner's arrays, under "policy", and of the real steps."""
        policy = self.planner.get_parameters() if self.planner else {"policy": {}}
        return policy | {"transitions": super().get_parameters()["policy"]}

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto"
    ) -> None:
        """Take over the real steps and the policy of another `Dyna` with the same spaces.

        Args:
            load_path_or_dict: What `get_parameters` returned after `learn`, or a saved agent.
            exact_match, device: Unused.
        """
        given = load_path_or_dict
        given = given if isinstance(given, Mapping) else type(self).load(given).get_parameters()
        like = Log.empty(*self._spaces).arrays()
        steps = given.get("transitions", {})
        if {k: np.shape(v)[1:] for k, v in steps.items()} != {k: like[k].shape[1:] for k in like}:
            raise ValueError("These are not the parameters of a Dyna with the same spaces.")
        # The steps decide what the planner's arrays stand for, such as the bounds of its grid.
        log = Log(**{name: np.array(array) for name, array in steps.items()})
        fit = Fit.tested(log, *self._spaces, self.seed or 0)
        env = LearnedEnv(fit, *self._spaces, seed=self.seed)
        self.planner = self._planning.adopt(env, given["policy"], self._rng)
        self._experience, self._learned_env = Experience(*self._spaces, log), env

    def _description(self) -> tuple[Origin, storage.Logged]:
        recipe = self._planning.recipe()
        return self._origin, storage.Logged(*self._spaces, len(self._experience), recipe)

    def _as_saved(self) -> storage.Saved:
        planner = saved_form(self.planner) if self.planner else None
        return replace(super()._as_saved(), planner=planner)

    def _restore(self, saved: storage.Saved) -> None:
        assert isinstance(saved.details, storage.Logged)
        given = self._experience.log  # to `load`, as transitions=
        super()._restore(saved)
        if saved.arrays and len(given):
            self._experience = Experience(*self._spaces, Log.join([self._experience.log, given]))
        self.planner = restore(saved.planner) if saved.planner else None
        self._planning.resume(saved.details.recipe, self.planner)
