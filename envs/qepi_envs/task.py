"""`find_task`: whatever a user passes as `env`, in the one form in which planners take it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.building import LazyModel, prepare_model
from qepi_envs.errors import ModelError, brief
from qepi_envs.extraction.model import Model
from qepi_envs.learned.env import bare_learned
from qepi_envs.mdp.discretizer import (
    Discretizer,
    GridDiscretizer,
    IdentityDiscretizer,
    IndexDiscretizer,
    ToState,
)
from qepi_envs.mdp.env import MDPEnv
from qepi_envs.mdp.finite import MDP, store_of
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.spaces import same_space
from qepi_envs.mdp.toy_text import is_table, read_bare_table
from qepi_envs.options import Options
from qepi_envs.origin import Origin, origin_of_env, origin_of_model
from qepi_envs.simulation.runner import make_env
from qepi_envs.simulation.vector import first_env, is_open_vector, is_vector
from qepi_envs.simulation.wrappers import active_layers, layers


@dataclass(frozen=True)
class Task:
    discretizer: Discretizer
    origin: Origin
    env: Any = None  # as the user gave it, with an id made into an environment
    model: LazyModel | None = None  # None for an agent that was loaded with no env
    single: gym.Env | None = None  # the one environment that was modelled; None if an MDP was given

    def with_to_state(self, to_state: ToState | None) -> "Task":
        if to_state is None or not isinstance(self.discretizer, GridDiscretizer):
            return self
        return replace(
            self,
            discretizer=replace(self.discretizer, to_state=to_state),
            origin=replace(self.origin, hooks=sorted({*self.origin.hooks, "to_state"})),
        )

    def check_options(self, asked: Options) -> None:
        """Refuse an agent's `grid` or `repeat` that the model does not have."""
        grid = self.discretizer.grid
        if grid is None:
            asked.refuse_grid()
        elif (
            asked.grid is not None and Grid.of(asked.grid, grid.low, grid.high).shape != grid.shape
        ):
            raise ValueError(
                f"grid={asked.grid} conflicts with the {grid} grid that is already set."
            )
        own = self.discretizer.repeat
        if asked.repeat not in (1, own):
            raise ValueError(
                f"repeat={asked.repeat} conflicts with the model's own, which is {own}."
            )

    def is_stale(self) -> bool:
        """Whether the environment has been changed since it was modelled."""
        if self.model is None or self.single is None:
            return False
        return self.model.is_stale(first_env(self.env) if is_open_vector(self.env) else self.single)


class WithOptions(NamedTuple):
    """An environment, and fields of `Options` that win over an agent's and a wrapper's."""

    env: Any  # in any form that `find_task` takes
    options: dict[str, Any]


class OptionsWrapper(gym.Wrapper):
    """`GridMDPWrapper`'s base. It changes nothing, and carries options and their model."""

    def __init__(self, env: gym.Env, options: Options) -> None:
        super().__init__(env)
        self._options = options
        self._lazy_model: LazyModel | None = None  # copies of the wrapper drop it
        self._own_model()

    def _own_model(self) -> LazyModel:
        if self._lazy_model is None or self._lazy_model.is_stale(self.env):
            options = replace(self._options, kind="grid")
            self._lazy_model = prepare_model(self.env, options, must_be_grid=True)
        return self._lazy_model

    def _model_for(self, outermost: gym.Env, asked: Options) -> LazyModel:
        """Its own model, unless another grid is wanted or a wrapper around it changes the task."""
        own = self._options
        options = replace(
            own,
            grid=asked.grid if own.grid is None else own.grid,
            repeat=asked.repeat if own.repeat == 1 else own.repeat,
            resolution=asked.resolution,
            kind="grid",
        )
        if len(active_layers(outermost)) != len(active_layers(self)):
            return prepare_model(outermost, options)
        model = self._own_model()
        same_repeat = options.repeat == own.repeat
        wants_default = options.grid is None and asked.resolution == own.resolution
        if same_repeat and (own.grid is not None or wants_default):
            return model
        if model.options:  # bounds that were searched for are kept
            options = replace(options, bounds=model.options.bounds, actions=model.options.actions)
        other = prepare_model(outermost, options)
        return model if same_repeat and other.discretizer.grid == model.discretizer.grid else other


def find_task(env: Any, options: Options) -> Task:
    """Resolve `env`, and create its model.

    The options of a `GridMDPWrapper` in `env` win. `grid` and `repeat` apply if it left them out.
    """
    if isinstance(env, MDP) or is_table(env):
        model = _given_model(env)
        return Task(model.discretizer, origin_of_model(model.discretizer), None, model)
    is_given = isinstance(env, WithOptions)
    if is_given:
        options = replace(options, **env.options)
    env, single = _unpack(env.env if is_given else env)
    wrapper = None if is_given else _options_wrapper(single)
    if wrapper is not None:
        model = wrapper._model_for(single, options)  # noqa: SLF001  # kept off the public wrapper
    elif isinstance(single.unwrapped, MDPEnv) and not active_layers(single):
        model = _model_of_mdp_env(single.unwrapped)
        return Task(model.discretizer, origin_of_env(single, None, on_grid=False), env, model)
    else:
        model = prepare_model(single, options)
    origin = origin_of_env(single, model.options, on_grid=model.discretizer.grid is not None)
    if origin.max_episode_steps is None and (learned := bare_learned(single)):
        origin = replace(origin, max_episode_steps=learned.max_episode_steps)
    return Task(model.discretizer, origin, env, model, single)


def move_task(old: Task, env: Any) -> Task:
    """The task on another environment, with the same states and actions, so that tables fit."""
    before = old.discretizer
    options = Options()
    if not (isinstance(env, MDP) or is_table(env)):
        env, single = _unpack(env)
        if before.grid is None:
            _require_same("observation space", before.observation_space, single.observation_space)
            options = Options(**old.origin.wrapper_options, kind="finite")
        elif not isinstance(single.observation_space, spaces.Discrete):
            options = _same_grid(old, single)
    task = find_task(env, options)
    after = task.discretizer
    _require_same("observation space", before.observation_space, after.observation_space)
    _require_same("action space", before.action_space, after.action_space)
    _require_same("grid", before.grid, after.grid)
    _require_same("repeat", before.repeat, after.repeat)
    if not (isinstance(before, IndexDiscretizer) and isinstance(after, IndexDiscretizer)):
        _require_same("number of states", before.shape, after.shape)
    if not np.array_equal(before.actions, after.actions):
        raise _mismatch("list of actions", before.actions.tolist(), after.actions.tolist())
    return task


def _given_model(given: Any) -> LazyModel:
    if not isinstance(given, MDP):
        return LazyModel.of_model(Model(read_bare_table(given)))
    model = LazyModel.of_model(Model(store_of(given)))
    model.mdp = given
    return model


def _model_of_mdp_env(env: MDPEnv) -> LazyModel:
    """An `MDPEnv` is a model already, whose observations are the state numbers."""
    mdp = env.mdp
    model = _given_model(mdp)
    model.discretizer = IdentityDiscretizer.of_size(
        mdp.n_states, mdp.n_actions, idle_action=model.discretizer.idle_action, grid=mdp.grid
    )
    return model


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


def wrapper_options(env: gym.Env) -> Options | None:
    """Those of a `GridMDPWrapper` in `env`."""
    wrapper = _options_wrapper(env)
    return wrapper._options if wrapper else None  # noqa: SLF001  # kept off the public wrapper


def _options_wrapper(env: gym.Env) -> OptionsWrapper | None:
    return next((layer for layer in layers(env) if isinstance(layer, OptionsWrapper)), None)


def _same_grid(task: Task, env: gym.Env) -> Options:
    """The options that give `env` the grid and the actions of `task`."""
    discretizer = task.discretizer
    same_shape = env.observation_space.shape == discretizer.observation_space.shape
    if not (isinstance(discretizer, GridDiscretizer) and same_shape):
        raise _mismatch("observation space", discretizer.observation_space, env.observation_space)
    if type(env.action_space) is not type(discretizer.action_space):
        raise _mismatch("action space", discretizer.action_space, env.action_space)
    to_state = discretizer.to_state if "to_state" in task.origin.hooks else None
    missing = [name for name in task.origin.hooks if name != "to_state" or to_state is None]
    if missing and _options_wrapper(env) is None:
        raise ModelError(
            f"This agent's model was built with your own {' and '.join(missing)}. Pass the "
            "environment inside a GridMDPWrapper with the same options as before."
        )
    grid = discretizer.grid
    return Options(
        grid.shape,
        repeat=discretizer.repeat,
        bounds=(grid.low, grid.high),
        periodic=grid.periodic,
        actions=discretizer.actions if isinstance(env.action_space, spaces.Box) else None,
        to_state=to_state,
        **task.origin.wrapper_options,
    )


def _require_same(what: str, before: Any, after: Any) -> None:
    if not (same_space(before, after) if isinstance(before, gym.Space) else before == after):
        raise _mismatch(what, before, after)


def _mismatch(what: str, before: Any, after: Any) -> ValueError:
    return ValueError(
        f"The agent's {what} is {brief(before)}, but this environment's is {brief(after)}. "
        "Use a matching environment, or make a new agent."
    )
