"""Chooses the actions, the bounds and the vertices of a grid, wherever the options are silent."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.builtin import BuiltIn, find_builtin
from qepi_envs.errors import ModelError
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface, list_actions
from qepi_envs.options import Options

_MAX_AXES = 8  # every transition hops to 2^axes vertices
_DEFAULT_PROBES = 10**6  # about half a minute of stepping
_DEFAULT_STATES = {"fine": 2**14, "medium": 2**14, "coarse": 2**12}


def lay_out(env: gym.Env, options: Options, batched: bool) -> Interface:
    """`batched` dynamics can afford a finer grid than real steps can."""
    builtin = find_builtin(env)
    actions, idle = _choose_actions(env, builtin, options.actions)
    box = _choose_box(env, builtin, options)
    shape = options.grid
    if shape is None:
        shape = _default_shape(env, builtin, options, box, len(actions), batched)
    grid = Grid.of(shape, box.low, box.high, box.periodic)
    to_state = options.to_state or (builtin.to_state if builtin else None)
    size = math.prod(env.observation_space.shape or ())
    if to_state is None and size != grid.ndim:
        raise ModelError(
            f"Observations have {size} numbers, but bounds has {grid.ndim} axes. Give "
            "bounds for every number, or to_state(observations) to map them to the state."
        )
    return Interface(env.observation_space, env.action_space, actions, idle, grid, to_state)


def _choose_actions(env: gym.Env, builtin: BuiltIn | None, actions: Any) -> tuple[np.ndarray, int]:
    space = env.action_space
    if not isinstance(space, spaces.Box):
        fits = space == env.unwrapped.action_space
        return list_actions(space, actions), builtin.idle_action if builtin and fits else 0
    if actions is None:
        actions = (builtin and builtin.levels) or {1: 11, 2: 5}.get(space.low.size, 3)
    table = list_actions(space, actions)
    return table, int(np.abs(table).reshape(len(table), -1).sum(axis=1).argmin())


def _choose_box(env: gym.Env, builtin: BuiltIn | None, options: Options) -> Grid:
    """The box that the grid will cover, as a grid of its corners."""
    space, bounds, periodic = env.observation_space, options.bounds, options.periodic
    hooked = options.to_state is not None
    if not isinstance(space, spaces.Box) or (space.low.size > _MAX_AXES and not hooked):
        raise ModelError(
            f"A grid cannot cover the observations {space}. Planning needs either a toy-text "
            f"table `P`, or a Box of at most {_MAX_AXES} numbers and a state that can be set. "
            "For a larger Box, give GridMDPWrapper to_state, set_state and bounds. For a Dict "
            "or a Tuple, use gymnasium.wrappers.FlattenObservation."
        )
    default = builtin.bounds(env.unwrapped) if builtin else (space.low, space.high)
    if bounds is None and hooked and builtin is None:
        raise ModelError("With to_state, also give bounds=(low, high) of the state.")
    try:
        low, high = np.broadcast_arrays(*(default if bounds is None else bounds))
        low, high = low.astype(float), high.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (low, high), each with one number per axis; got {bounds!r}."
        ) from None
    if low.ndim == 0 and not hooked:
        low, high = (np.full(np.size(default[0]), end) for end in (low, high))
    if periodic is None:
        periodic = builtin.periodic if builtin else ()
    return Grid.of(2, low, high, periodic)


def _default_shape(
    env: gym.Env,
    builtin: BuiltIn | None,
    options: Options,
    box: Grid,
    n_actions: int,
    batched: bool,
) -> tuple[int, ...]:
    whole = np.issubdtype(env.observation_space.dtype, np.integer) and options.to_state is None
    if whole and np.prod(box.span + 1) * n_actions <= _DEFAULT_PROBES:
        return tuple(int(n) + 1 for n in box.span)
    if builtin is None or len(builtin.grids["fine"]) != box.ndim:
        side = round(min(_DEFAULT_STATES[options.fineness] ** (1 / box.ndim), 1024))
        return (max(3, side | 1),) * box.ndim  # odd, so that the centre is a vertex
    wanted = builtin.grids[options.fineness]
    if batched:
        return wanted
    most = min(math.prod(wanted), _DEFAULT_PROBES / (n_actions * (options.samples or 1)))
    affordable = [shape for shape in builtin.grids.values() if math.prod(shape) <= most]
    return max(affordable, key=math.prod, default=builtin.grids["coarse"])
