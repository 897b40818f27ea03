"""The one place that picks a route and a grid: from an environment and options to a `Task`."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief
from qepi_envs.handling.layers import active_layers, layers
from qepi_envs.handling.stepping import make_env
from qepi_envs.handling.vector import first_env, is_vector
from qepi_envs.mdp.finite import FiniteMDP, store_of
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface, ToState
from qepi_envs.mdp.listing import is_table, read_bare_table
from qepi_envs.mdp.spaces import same_space
from qepi_envs.options import Options
from qepi_envs.origin import Origin, origin_of_env, origin_of_model
from qepi_envs.routes import dynamics, exploring, lattice, physics, played, probing, table
from qepi_envs.routes.plan import Plan

# The first route that gives a plan is taken. The last gives one, or says why there is none.
ROUTES = (played, table, dynamics, physics, lattice, exploring, probing)
_GRID_ROUTES = (dynamics, physics, probing)


@dataclass(frozen=True)
class Task:
    """The one form in which agents take whatever was passed as `env`."""

    interface: Interface
    origin: Origin
    env: Any = None  # as the user gave it, an id made into an environment
    plan: Plan | None = None  # None for an agent loaded with no env
    single: gym.Env | None = None  # the environment that the model stands for, if it is not one

    def with_to_state(self, to_state: ToState | None) -> "Task":
        if to_state is None:
            return self
        interface = dataclasses.replace(self.interface, to_state=to_state)
        origin = dataclasses.replace(self.origin, hooks=sorted({*self.origin.hooks, "to_state"}))
        return dataclasses.replace(self, interface=interface, origin=origin)

    def check_grid(self, asked: Any) -> None:
        grid = self.interface.grid
        if asked is None:
            return
        if grid is None:
            raise ValueError("This environment's states are already finite. Leave grid out.")
        if Grid.of(asked, grid.low, grid.high).shape != grid.shape:
            raise ValueError(f"grid={asked} conflicts with the {grid} grid that is already set.")


class Carrier(gym.Wrapper):
    """A wrapper that changes nothing. It takes options, and the model they give, to `find_task`."""

    def __init__(self, env: gym.Env, options: Options) -> None:
        super().__init__(env)
        self._options = options
        self._carried_plan: Plan | None = _first_plan(_GRID_ROUTES, env, options)

    def _plan(self) -> Plan:
        if self._carried_plan is None:  # a copy leaves it behind
            self._carried_plan = _first_plan(_GRID_ROUTES, self.env, self._options)
        return self._carried_plan

    def _plan_for(self, outermost: gym.Env, asked: Options) -> Plan:
        """Its own model, unless another grid is wanted or a wrapper around it changes the task."""
        grid = asked.grid if self._options.grid is None else self._options.grid
        unchanged = len(active_layers(outermost)) == len(active_layers(self))
        if unchanged and (
            self._options.grid is not None or (grid is None and asked.fineness == "fine")
        ):
            return self._plan()
        options = self._options.but(grid=grid, fineness=asked.fineness, kind="grid")
        if unchanged and (chosen := self._plan().options):  # bounds that it chose are kept
            options = options.but(bounds=chosen.bounds, actions=chosen.actions)
        plan = _first_plan(ROUTES, outermost, options)
        same = unchanged and plan.interface.grid == self._plan().interface.grid
        return self._plan() if same else plan


def find_task(env: Any, options: Options) -> Task:
    """Of `options`, a `GridMDPWrapper` in `env` replaces all but the grid that it left open."""
    env = _as_model(env)
    if isinstance(env, FiniteMDP):
        interface = store_of(env).interface
        return Task(interface, origin_of_model(interface), None, Plan(interface, env))
    env, single = _unpack(env)
    carrier = _carrier(single)
    if carrier is None:
        plan = _first_plan(ROUTES, single, options)
    else:
        plan = carrier._plan_for(single, options)  # noqa: SLF001  # kept off the public wrapper
    origin = origin_of_env(single, plan.options, plan.interface.grid is not None)
    return Task(plan.interface, origin, env, plan, None if played.plan(single, options) else single)


def move_task(old: Task, env: Any) -> Task:
    """The task on another environment, with the same states and actions, so that tables fit."""
    env, before, options = _as_model(env), old.interface, Options()
    if not isinstance(env, FiniteMDP):
        env, single = _unpack(env)
        if before.grid is None:
            if not same_space(before.observation_space, single.observation_space):
                raise _mismatch(
                    "observation space", before.observation_space, single.observation_space
                )
            options = Options(**old.origin.wrapper_options, kind="finite")
        elif not isinstance(single.observation_space, spaces.Discrete):
            options = _options_to_repeat(old, single)
    task = find_task(env, options)
    after = task.interface
    for name in ("observation_space", "action_space"):
        if not same_space(getattr(before, name), getattr(after, name)):
            raise _mismatch(name.replace("_", " "), getattr(before, name), getattr(after, name))
    if before.grid != after.grid:
        raise _mismatch("grid", before.grid, after.grid)
    if before.shape != after.shape and not (before.catalogue and after.catalogue):
        raise _mismatch("number of states", before.shape, after.shape)
    if not np.array_equal(before.actions, after.actions):
        raise _mismatch("list of actions", before.actions.tolist(), after.actions.tolist())
    return task


def _as_model(env: Any) -> Any:
    return FiniteMDP(read_bare_table(env)) if is_table(env) else env


def _first_plan(routes: Any, env: gym.Env, options: Options) -> Plan:
    return next(plan for route in routes if (plan := route.plan(env, options)) is not None)


def _unpack(env: Any) -> tuple[Any, gym.Env]:
    """What was given, with an id made into an environment, and the single one to model."""
    env = make_env(env) if isinstance(env, str) else env
    single = first_env(env) if is_vector(env) else env
    if not isinstance(single, gym.Env):
        raise TypeError(
            "env must be an environment id, an environment, a vector environment, a FiniteMDP or "
            f"a table P; got {brief(env)}."
        )
    return env, single


def _carrier(env: gym.Env) -> Carrier | None:
    return next((layer for layer in layers(env) if isinstance(layer, Carrier)), None)


def _options_to_repeat(task: Task, env: gym.Env) -> Options:
    interface, origin, grid = task.interface, task.origin, task.interface.grid
    if grid is None or env.observation_space.shape != interface.observation_space.shape:
        raise _mismatch("observation space", interface.observation_space, env.observation_space)
    if type(env.action_space) is not type(interface.action_space):
        raise _mismatch("action space", interface.action_space, env.action_space)
    to_state = interface.to_state if "to_state" in origin.hooks else None
    missing = [name for name in origin.hooks if name != "to_state" or to_state is None]
    if missing and _carrier(env) is None:
        raise ModelError(
            f"This agent's model was built with your own {' and '.join(missing)}. Pass the "
            "environment inside a GridMDPWrapper with the same options as before."
        )
    return Options(
        grid.shape,
        bounds=(grid.low, grid.high),
        periodic=grid.periodic,
        actions=interface.actions if isinstance(interface.action_space, spaces.Box) else None,
        to_state=to_state,
        **origin.wrapper_options,
    )


def _mismatch(what: str, before: Any, after: Any) -> ValueError:
    return ValueError(
        f"The agent's {what} is {brief(before)}, but this environment's is {brief(after)}. "
        "Use a matching environment, or make a new agent."
    )
