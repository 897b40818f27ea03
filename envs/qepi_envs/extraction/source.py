"""What the builders share: an environment, the options, and what has been measured of it."""

import math
from contextlib import AbstractContextManager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import find_builtin
from qepi_envs.errors import is_integer
from qepi_envs.extraction.inference.state import InferredState, Observed, infer_state
from qepi_envs.mdp.actions import default_actions, idle_action, list_actions
from qepi_envs.mdp.observations import flat_bounds, is_float_box, leaf_spaces
from qepi_envs.options import DEFAULT_STATES, Options
from qepi_envs.progress import Notice
from qepi_envs.simulation.random_rollout import RandomRollout, random_rollout
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.simulator import Simulator, TimeLimits
from qepi_envs.simulation.time_limit import limits_at_random
from qepi_envs.simulation.wrappers import is_stock, time_limit

MOST_INFERRED_NUMBERS = 32  # of an observation behind which a state is looked for


class Source:
    """The environment that a model is extracted from. Each measurement is made once, on demand."""

    def __init__(self, env: gym.Env, options: Options) -> None:
        self.env = env
        self.options = options
        self.actions, self.idle_action = choose_actions(env, options)
        self.has_box = any(isinstance(s, spaces.Box) for s in leaf_spaces(env.observation_space))
        size = math.prod(env.observation_space.shape or ())
        self.may_infer = bool(options.to_state) or size <= MOST_INFERRED_NUMBERS  # a state
        self.notice = Notice()
        self.forget()

    def forget(self) -> None:
        """For when the environment has been changed."""
        self._rollout: RandomRollout | None = None
        self._observed: Observed | None = None
        self._limits: TimeLimits | None = None
        self._state: InferredState | None = None

    def simulator(
        self, seed: int = 0, may_remake: bool = True
    ) -> AbstractContextManager[Simulator]:
        """Open a new simulator, with the time limits that were found."""
        return Simulator.open(self.env, self.actions, seed, self.limits(), may_remake)

    def rollout(self) -> RandomRollout:
        if self._rollout is None:
            options = self.options
            may_step_a_grid = (self.has_box or options.needs_grid) and not options.dynamics
            with Simulator.open(self.env, self.actions) as simulator:
                self._rollout = random_rollout(
                    simulator,
                    reads_attributes=may_step_a_grid and self.may_infer,
                    grid_steps=self._likely_grid_steps() if may_step_a_grid else 0,
                )
        return self._rollout

    def observed(self) -> Observed:
        if self._observed is None:
            space = self.env.observation_space
            self._observed = Observed.of(self.rollout(), space, self.options.to_state)
        return self._observed

    def limits(self) -> TimeLimits:
        if self._limits is None:
            if is_stock(self.env):
                self._limits = TimeLimits(time_limit(self.env) or math.inf)
            else:
                episodes = self.rollout().episodes()
                with Simulator.open(self.env, self.actions, seed=1) as simulator:
                    self._limits = limits_at_random(simulator, episodes)
        return self._limits

    def replays(self) -> list[tuple[Step, list[Any]]]:
        """The rollout's steps for replaying, but for those whose end the time limit explains."""
        limits = self.limits()
        return [
            (step, generator_states)
            for step, generator_states in self.rollout().replays
            if not (step.terminated or step.truncated)
            or limits.is_terminal(step.t + 1, step.terminated, step.truncated)
            or limits.steps == 1
        ]

    def state(self) -> InferredState:
        if self._state is None:
            observed = self.observed()
            with Simulator.open(self.env, self.actions) as simulator:
                self._state = infer_state(
                    simulator,
                    self.rollout(),
                    observed.before,
                    None if self.options.to_state else flat_bounds(self.env.observation_space),
                    keep_constants=self._names_every_number() or bool(observed.integer.all()),
                )
        return self._state

    def _names_every_number(self) -> bool:
        """Whether the options speak of each observed number as an axis, even of constant ones."""
        options = self.options
        size = self.observed().before.shape[1]
        per_axis: list[Any] = [
            options.grid,
            *(options.bounds if np.iterable(options.bounds) else ()),
        ]
        if any(math.prod(np.shape(each)) == size > 1 for each in per_axis):
            return True
        return options.periodic is not None and options.bounds is None

    def _likely_grid_steps(self) -> int:
        """Roughly, before the state is known. A single `grid` is taken for one axis."""
        options = self.options
        grid = DEFAULT_STATES[options.resolution] if options.grid is None else options.grid
        states = math.prod(side for side in np.ravel(grid).tolist() if is_integer(side))
        return states * len(self.actions) * options.repeat * (options.samples or 1)


def choose_actions(env: gym.Env, options: Options) -> tuple[np.ndarray, int]:
    """The actions, and the number of the one that does least."""
    space = env.action_space
    builtin = find_builtin(env)
    if not isinstance(space, spaces.Box):
        idle = builtin.idle_action if builtin and space == env.unwrapped.action_space else 0
        return list_actions(space, options.actions), idle
    wanted = (builtin and builtin.levels) if options.actions is None else options.actions
    actions = default_actions(space) if wanted is None else list_actions(space, wanted)
    return actions, idle_action(space, actions)


def action_levels(space: spaces.Space, actions: np.ndarray) -> np.ndarray | None:
    """How many levels each axis has, if `actions` are spread over a Box of floats."""
    if not is_float_box(space):
        return None
    counts = np.array([len(set(axis)) for axis in actions.reshape(-1, space.low.size).T])
    spans_space = np.array_equal(actions[[0, -1]], [space.low, space.high])
    return counts if spans_space and counts.prod() == len(actions) else None
