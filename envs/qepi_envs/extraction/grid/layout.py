"""Chooses the actions, the bounds and the vertices of a grid, wherever the options are silent."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import BuiltIn, find_builtin
from qepi_envs.errors import ModelError, brief, is_integer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface, list_actions
from qepi_envs.mdp.readout import Readout
from qepi_envs.options import Options
from qepi_envs.simulation.layers import suspects

MAX_AXES = 10  # every transition hops to 2^axes vertices
MAX_OBSERVED = 8  # with no to_state
_MOST_WHOLE_ACTIONS = 256
_DEFAULT_PROBES = 10**6  # about half a minute of stepping
_DEFAULT_STATES = {"finer": 2**16, "fine": 2**14, "medium": 2**14, "coarse": 2**12, "draft": 2**11}


def lay_out(env: gym.Env, options: Options, batched: bool, whole: Any = False) -> Interface:
    """`batched` dynamics can afford a finer grid. `whole` marks the axes of whole numbers."""
    builtin = find_builtin(env)
    actions, idle = choose_actions(env, options)
    box = _choose_box(env, builtin, options)
    shape = options.grid
    if shape is None:
        shape = _default_shape(env, builtin, options, box, len(actions), batched, whole)
    grid = Grid.of(shape, box.low, box.high, box.periodic)
    to_state = options.to_state or (builtin.to_state if builtin else None)
    reshaped = env.observation_space.shape != env.unwrapped.observation_space.shape
    if reshaped and to_state and options.to_state is None:
        raise ModelError(
            f"The observations have shape {env.observation_space.shape}, unlike the "
            f"environment's own{suspects(env)}. Remove that wrapper, or give GridMDPWrapper "
            "to_state."
        )
    size = math.prod(env.observation_space.shape or ())
    if to_state is None and size != grid.ndim:
        raise ModelError(
            f"Observations have {size} numbers, but bounds has {grid.ndim} axes. Give "
            "bounds for every number, or to_state(observations) to map them to the state."
        )
    return Interface(
        env.observation_space,
        env.action_space,
        actions,
        idle,
        grid,
        to_state,
        repeat=options.repeat,
    )


def likely_probes(options: Options, n_actions: int) -> int:
    """Roughly, before the state is known. A single `grid` is taken for one axis."""
    sides = np.ravel(_DEFAULT_STATES[options.fineness] if options.grid is None else options.grid)
    states = math.prod(side for side in sides.tolist() if is_integer(side))
    return states * n_actions * options.repeat * (options.samples or 1)


def choose_actions(env: gym.Env, options: Options) -> tuple[np.ndarray, int]:
    """The actions, and the number of the one that does least."""
    space, builtin, actions = env.action_space, find_builtin(env), options.actions
    if not isinstance(space, spaces.Box):
        fits = space == env.unwrapped.action_space
        return list_actions(space, actions), builtin.idle_action if builtin and fits else 0
    if actions is None:
        actions = (builtin and builtin.levels) or _default_actions(space)
    table = list_actions(space, actions)
    return table, int(np.abs(table).reshape(len(table), -1).sum(axis=1).argmin())


def _default_actions(space: spaces.Box) -> Any:
    """Some levels for each axis. Whole numbers are all listed, if they are few."""
    counts = (space.high.astype(float) - space.low + 1).ravel()
    if np.issubdtype(space.dtype, np.integer) and math.prod(counts) <= _MOST_WHOLE_ACTIONS:
        return np.array(list(np.ndindex(*counts.astype(int))), float) + space.low.ravel()
    return {1: 11, 2: 5}.get(space.low.size, 3)


def _choose_box(env: gym.Env, builtin: BuiltIn | None, options: Options) -> Grid:
    """The box that the grid will cover, as a grid of its corners."""
    space, bounds, periodic = env.observation_space, options.bounds, options.periodic
    hooked = options.to_state is not None
    if not (isinstance(space, spaces.Box) or isinstance(options.to_state, Readout)):
        raise ModelError(
            f"A grid covers a Box, and the observations are {brief(space)}. If they are finitely "
            "many, give VI, PI or QEPI the environment itself. If they are continuous, use "
            "gymnasium.wrappers.FlattenObservation."
        )
    if not hooked and (size := math.prod(space.shape or ())) > MAX_OBSERVED:
        raise ModelError(
            f"A grid cannot cover observations of {size:,} numbers. Planning needs "
            f"finitely many observations, a table `P`, or at most {MAX_OBSERVED} numbers and a "
            "state that can be set. Give GridMDPWrapper to_state, set_state and bounds."
        )
    own = getattr(space, "low", ()), getattr(space, "high", ())
    default = builtin.bounds(env.unwrapped) if builtin else own
    if bounds is None and hooked and builtin is None:
        raise ModelError("With to_state, also give bounds=(low, high) of the state.")
    try:
        low, high = np.broadcast_arrays(*(default if bounds is None else bounds))
        low, high = low.astype(float), high.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (low, high), each with one number per axis; got {bounds!r}."
        ) from None
    if low.ndim == 0 and isinstance(options.to_state, Readout):
        low, high = (np.full(len(options.to_state.axes), end) for end in (low, high))
    elif low.ndim == 0 and not hooked:
        low, high = (np.full(np.size(default[0]), end) for end in (low, high))
    if periodic is None:
        periodic = builtin.periodic if builtin else ()
    if low.size > MAX_AXES:
        raise ModelError(
            f"A grid cannot cover {low.size} axes: every step would hop to 2^{low.size} vertices. "
            f"Have to_state return at most {MAX_AXES} numbers, and if it can, 4."
        )
    return Grid.of(2, low, high, periodic)


def _default_shape(
    env: gym.Env,
    builtin: BuiltIn | None,
    options: Options,
    box: Grid,
    n_actions: int,
    batched: bool,
    whole: Any,
) -> tuple[int, ...]:
    typed = options.to_state is None and np.issubdtype(env.observation_space.dtype, np.integer)
    whole = np.broadcast_to(whole | typed, box.ndim) & (box.span == np.rint(box.span))
    if whole.all() and np.prod(box.span + 1) * n_actions <= _DEFAULT_PROBES:
        return tuple(int(n) + 1 for n in box.span)
    if builtin is None or len(builtin.grids["fine"]) != box.ndim:
        side = round(min(_DEFAULT_STATES[options.fineness] ** (1 / box.ndim), 1024))
        side = max(3, side | 1)  # odd, so that the centre is a vertex
        listed = whole & (box.span < max(side, 64))
        return tuple(np.where(listed, box.span + 1, side).astype(int).tolist())
    wanted = builtin.grids.get(options.fineness, builtin.grids["coarse"])
    if batched:
        return wanted
    most = min(math.prod(wanted), _DEFAULT_PROBES / (n_actions * (options.samples or 1)))
    affordable = [shape for shape in builtin.grids.values() if math.prod(shape) <= most]
    return max(affordable, key=math.prod, default=builtin.grids["coarse"])
