"""Turns whatever was passed as `env` into the one form that agents work with."""

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs import FiniteMDP, GridMDPWrapper, MDPEnv, ModelError
from qepi_envs.builtin import BUILT_INS, BuiltIn
from qepi_envs.errors import looks_secret
from qepi_envs.grid import Grid
from qepi_envs.grid_mdp import model_bytes
from qepi_envs.interface import Interface, ToState
from qepi_envs.layers import active_layers, layers, time_limit
from qepi_envs.vector import first_env, is_vector

HOOKS = ("set_state", "to_state", "dynamics")


@dataclass(frozen=True)
class Origin:
    """Where a model came from, as far as JSON can say. It is saved with the agent."""

    env_id: str | None = None
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    max_episode_steps: int | None = None
    changed_by: list[str] = field(default_factory=list)  # what making `env_id` would not restore
    builtin: str | None = None
    hooks: list[str] = field(default_factory=list)  # the user's functions, by option name
    wrapper_options: dict[str, Any] = field(default_factory=dict)

    def find_builtin(self) -> BuiltIn | None:
        return next((known for known in BUILT_INS if known.name == self.builtin), None)


@dataclass(frozen=True)
class Task:
    interface: Interface
    origin: Origin
    env: Any = None  # as the user gave it, an id made into an environment
    source: FiniteMDP | GridMDPWrapper | None = None  # None for an agent loaded with no env
    bytes_to_build: int = 0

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


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """`gym.make`, with the id in any letter case."""
    known = {name.lower(): name for name in gym.registry}
    return gym.make(
        env_id if env_id in gym.registry else known.get(env_id.lower(), env_id), **kwargs
    )


def find_task(env: Any, grid: Any, fineness: str, seed: int | None) -> Task:
    """`fineness` picks the grid where neither `grid` nor the user's own wrapper does."""

    def wrap(single: gym.Env, wrapper: GridMDPWrapper | None) -> GridMDPWrapper:
        if wrapper is not None and wrapper._options["grid"] is not None:
            return _outermost(single, wrapper)
        if grid is not None:
            return _rewrap(single, wrapper, {"seed": seed}, grid)
        default = _outermost(single, wrapper) if wrapper else GridMDPWrapper(single, seed=seed)
        shape = default._default_shape(default._grid, len(default._interface.actions), fineness)
        return default if shape == default._grid.shape else _rewrap(single, default, {}, shape)

    task = _task_from(env, wrap)
    task.check_grid(grid)
    return task


def move_task(old: Task, env: Any) -> Task:
    """The task on another environment, with the same states and actions, so that tables fit."""
    before = old.interface

    def wrap(single: gym.Env, wrapper: GridMDPWrapper | None) -> GridMDPWrapper:
        if before.grid is None or single.observation_space.shape != before.observation_space.shape:
            raise _mismatch("observation space", before.observation_space, single.observation_space)
        if type(single.action_space) is not type(before.action_space):
            raise _mismatch("action space", before.action_space, single.action_space)
        if wrapper is not None and wrapper._options["grid"] is not None:
            return _outermost(single, wrapper)
        options = _options_to_repeat(old) if wrapper is None else {}
        return _rewrap(single, wrapper, options, before.grid.shape)

    task = _task_from(env, wrap)
    after = task.interface
    for name in ("observation_space", "action_space", "grid"):
        if getattr(before, name) != getattr(after, name):
            raise _mismatch(name.replace("_", " "), getattr(before, name), getattr(after, name))
    if not np.array_equal(before.actions, after.actions):
        raise _mismatch("list of actions", before.actions.tolist(), after.actions.tolist())
    return task


Wrap = Callable[[gym.Env, GridMDPWrapper | None], GridMDPWrapper]


def _task_from(env: Any, wrap: Wrap) -> Task:
    if isinstance(env, FiniteMDP):
        return Task(env._interface, Origin(**_describe_to_state(env._interface)), None, env)
    env = make_env(env) if isinstance(env, str) else env
    single = first_env(env) if is_vector(env) else env
    if not isinstance(single, gym.Env):
        raise TypeError(
            "env must be an environment id, an environment, a vector environment or a FiniteMDP, "
            f"got {env!r}."
        )
    origin = _describe_env(single)
    bare = single.unwrapped
    if isinstance(bare, MDPEnv) and not active_layers(single):
        mdp = bare.mdp
        counting = Interface.counting(
            mdp.n_states, mdp.n_actions, mdp._interface.idle_action, mdp.grid
        )
        return Task(counting, origin, env, mdp)
    if isinstance(single.observation_space, spaces.Discrete):
        mdp = FiniteMDP.from_env(single)
        return Task(mdp._interface, origin, env, mdp)

    wrappers = (layer for layer in layers(single) if isinstance(layer, GridMDPWrapper))
    wrapper = wrap(single, next(wrappers, None))
    options = wrapper._options
    origin = dataclasses.replace(
        origin,
        builtin=wrapper._builtin.name if wrapper._builtin else None,
        hooks=[name for name in HOOKS if options[name] is not None],
        wrapper_options={name: options[name] for name in ("hopping", "samples", "seed")},
    )
    size = model_bytes(wrapper._grid, len(wrapper._interface.actions), options["samples"] or 1)
    pending = size if wrapper._cached_mdp is None else 0
    return Task(wrapper._interface, origin, env, wrapper, pending)


def _outermost(single: gym.Env, wrapper: GridMDPWrapper) -> GridMDPWrapper:
    """The user's wrapper, unless something around it changes what the agent will meet."""
    if len(active_layers(single)) == len(active_layers(wrapper)):
        return wrapper
    return _rewrap(single, wrapper, {}, wrapper._options["grid"])


def _rewrap(
    single: gym.Env, like: GridMDPWrapper | None, options: dict[str, Any], grid: Any
) -> GridMDPWrapper:
    if like is not None:
        options = {**like._options, "executor": like._probe_executor}
    return GridMDPWrapper(single, **{**options, "grid": grid})


def _options_to_repeat(task: Task) -> dict[str, Any]:
    interface, origin = task.interface, task.origin
    grid = interface.grid
    assert grid is not None
    to_state = interface.to_state if "to_state" in origin.hooks else None
    missing = [name for name in origin.hooks if name != "to_state" or to_state is None]
    if missing:
        raise ModelError(
            f"This agent's model was built with your own {' and '.join(missing)}. Pass the "
            "environment inside a GridMDPWrapper with the same options as before."
        )
    return {
        **origin.wrapper_options,
        "bounds": (grid.low, grid.high),
        "periodic": grid.periodic,
        "actions": interface.actions if isinstance(interface.action_space, spaces.Box) else None,
        "to_state": to_state,
    }


def _describe_to_state(interface: Interface) -> dict[str, Any]:
    if interface.to_state is None:
        return {}
    names = [known.name for known in BUILT_INS if known.to_state is interface.to_state]
    return {"builtin": names[0]} if names else {"hooks": ["to_state"]}


def _describe_env(env: gym.Env) -> Origin:
    spec = env.unwrapped.spec
    if spec is None:
        return Origin()
    changed_by = [type(layer).__name__ for layer in active_layers(env)]
    kwargs = {}
    for name, value in spec.kwargs.items():
        try:
            if name != "render_mode" and not looks_secret(name):
                kwargs[name] = json.loads(json.dumps(value))
        except (TypeError, ValueError):
            changed_by.append(f"the argument {name}")
    return Origin(spec.id, kwargs, time_limit(env), changed_by)


def _mismatch(what: str, before: Any, after: Any) -> ValueError:
    return ValueError(
        f"The agent's {what} is {before!r}, but this environment's is {after!r}. "
        "Use a matching environment, or make a new agent."
    )
