"""The one place that picks a route and a grid: from an environment and options to a `Task`."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.diagnostics.assumed import Built
from qepi_envs.errors import ModelError, brief
from qepi_envs.extraction import dynamics, exploring, lattice, physics, played, probing, table
from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.finite import MDP, store_of
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface, ToState
from qepi_envs.mdp.listing import is_table, read_bare_table
from qepi_envs.mdp.spaces import same_space
from qepi_envs.options import Options
from qepi_envs.origin import Origin, origin_of_env, origin_of_model
from qepi_envs.simulation.layers import active_layers, layers
from qepi_envs.simulation.settings import Settings
from qepi_envs.simulation.stepping import make_env
from qepi_envs.simulation.vector import first_env, is_vector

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

    def check_grid(self, asked: Any, repeat: int) -> None:
        grid, held = self.interface.grid, self.interface.repeat
        if grid is None and (asked is not None or repeat > 1):
            name = "repeat" if asked is None else "grid"
            raise ValueError(f"This environment's states are already finite. Leave {name} out.")
        if grid and asked is not None and Grid.of(asked, grid.low, grid.high).shape != grid.shape:
            raise ValueError(f"grid={asked} conflicts with the {grid} grid that is already set.")
        if repeat not in (1, held):
            raise ValueError(f"repeat={repeat} conflicts with the model's own, which is {held}.")

    def is_stale(self) -> bool:
        """Whether the environment has been changed since its model was planned."""
        if self.plan is None or self.single is None:
            return False
        is_open = is_vector(self.env) and not getattr(self.env, "closed", False)
        return self.plan.is_stale(first_env(self.env) if is_open else self.single)


class Carrier(gym.Wrapper):
    """A wrapper that changes nothing. It takes options, and the model they give, to `find_task`."""

    def __init__(self, env: gym.Env, options: Options) -> None:
        super().__init__(env)
        self._options = options
        self._carried_plan: Plan | None = _first_plan(_GRID_ROUTES, env, options)

    def _plan(self) -> Plan:
        if self._carried_plan is None or self._carried_plan.is_stale(self.env):  # None in a copy
            self._carried_plan = _first_plan(_GRID_ROUTES, self.env, self._options)
        return self._carried_plan

    def _plan_for(self, outermost: gym.Env, asked: Options) -> Plan:
        """Its own model, unless another grid is wanted or a wrapper around it changes the task."""
        own = self._options
        grid = asked.grid if own.grid is None else own.grid
        repeat = asked.repeat if own.repeat == 1 else own.repeat
        options = own.but(grid=grid, repeat=repeat, fineness=asked.fineness, kind="grid")
        if len(active_layers(outermost)) != len(active_layers(self)):
            return _first_plan(ROUTES, outermost, options)
        carried = self._plan()
        if repeat == own.repeat and (
            own.grid is not None or (grid is None and asked.fineness == "fine")
        ):
            return carried
        if chosen := carried.options:  # bounds that it chose are kept
            options = options.but(bounds=chosen.bounds, actions=chosen.actions)
        plan = _first_plan(ROUTES, outermost, options)
        return (
            carried
            if (plan.interface.grid, repeat) == (carried.interface.grid, own.repeat)
            else plan
        )


def find_task(env: Any, options: Options) -> Task:
    """Of `options`, a `GridMDPWrapper` in `env` replaces all but the grid that it left open."""
    if (model := _as_model(env)) is not None:
        return Task(model.interface, origin_of_model(model.interface), None, model)
    env, single = _unpack(env)
    carrier = _carrier(single)
    if carrier is None:
        plan = _first_plan(ROUTES, single, options)
    else:
        plan = carrier._plan_for(single, options)  # noqa: SLF001  # kept off the public wrapper
    origin = origin_of_env(single, plan.options, plan.interface.grid is not None)
    return Task(plan.interface, origin, env, plan, None if played.applies(single) else single)


def move_task(old: Task, env: Any) -> Task:
    """The task on another environment, with the same states and actions, so that tables fit."""
    before, options = old.interface, Options()
    if not (isinstance(env, MDP) or is_table(env)):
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
    if before.repeat != after.repeat:
        raise _mismatch("repeat", before.repeat, after.repeat)
    if before.shape != after.shape and not (before.catalogue and after.catalogue):
        raise _mismatch("number of states", before.shape, after.shape)
    if not np.array_equal(before.actions, after.actions):
        raise _mismatch("list of actions", before.actions.tolist(), after.actions.tolist())
    return task


def _as_model(env: Any) -> Plan | None:
    if isinstance(env, MDP):
        return Plan.of(env, store_of(env).interface)
    return Plan((store := read_bare_table(env)).interface, Built(store)) if is_table(env) else None


def _first_plan(routes: Any, env: gym.Env, options: Options) -> Plan:
    subject = Subject(env, options)
    plan = next(plan for route in routes if (plan := route.plan(subject)) is not None)
    if not played.applies(env):
        plan.settings = Settings.of(env)
    if isinstance(plan.source, Built):
        plan.built  # noqa: B018  # what is known already is said at once
    return plan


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
        repeat=interface.repeat,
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
