"""Chooses the vertices of a grid, wherever the options leave them open."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import BuiltIn, find_builtin
from qepi_envs.errors import ModelError, brief
from qepi_envs.extraction.inference.state import InferredState
from qepi_envs.extraction.source import Source, choose_actions
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.state_map import StateMap
from qepi_envs.options import DEFAULT_STATES, Options
from qepi_envs.simulation.wrappers import perhaps_in, wrapper_names

MAX_AXES = 10  # every transition is spread over 2^axes vertices
MAX_OBSERVED = 8  # with no to_state
_DEFAULT_STEPS = 10**6  # about half a minute of stepping


def integer_axes(source: Source, state: InferredState) -> np.ndarray:
    if state.access:
        return state.access.integer
    observed = source.observed()
    return observed.integer & (np.ptp(observed.before, axis=0) > 0)


def lay_out(env: gym.Env, options: Options, is_vectorised: bool, integer: Any) -> GridDiscretizer:
    """Vectorised dynamics can afford a finer grid. `integer` marks the axes that hold integers."""
    builtin = find_builtin(env)
    actions, idle = choose_actions(env, options)
    box = _choose_box(env, builtin, options)
    shape = options.grid
    if shape is None:
        shape = _default_shape(env, builtin, options, box, len(actions), is_vectorised, integer)
    grid = Grid.of(shape, box.low, box.high, box.periodic)
    to_state = options.to_state or (builtin.to_state if builtin else None)
    reshaped = env.observation_space.shape != env.unwrapped.observation_space.shape
    if reshaped and to_state and options.to_state is None:
        raise ModelError(
            f"The observations have shape {env.observation_space.shape}, unlike the "
            f"environment's own{perhaps_in(wrapper_names(env))}. Remove that wrapper, or give "
            "GridMDPWrapper to_state."
        )
    size = math.prod(env.observation_space.shape or ())
    if to_state is None and size != grid.ndim:
        raise ModelError(
            f"Observations have {size} numbers, but bounds has {grid.ndim} axes. Give "
            "bounds for every number, or to_state(observations) to map them to the state."
        )
    return GridDiscretizer(
        observation_space=env.observation_space,
        action_space=env.action_space,
        actions=actions,
        idle_action=idle,
        repeat=options.repeat,
        grid=grid,
        to_state=to_state,
    )


def _choose_box(env: gym.Env, builtin: BuiltIn | None, options: Options) -> Grid:
    """The box that the grid will cover, as a grid of its corners."""
    space = env.observation_space
    bounds = options.bounds
    hooked = options.to_state is not None
    if not (isinstance(space, spaces.Box) or isinstance(options.to_state, StateMap)):
        raise ModelError(
            f"A grid covers a Box, and the observations are {brief(space)}. If they are finitely "
            "many, give VI, PI or QEPI the environment itself. If they are continuous, use "
            "gymnasium.wrappers.FlattenObservation."
        )
    size = math.prod(space.shape or ())
    if not hooked and size > MAX_OBSERVED:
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
        ends = np.broadcast_arrays(*(default if bounds is None else bounds))
        low, high = (end.astype(float) for end in ends)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (low, high), each with one number per axis; got {bounds!r}."
        ) from None
    if low.ndim == 0 and isinstance(options.to_state, StateMap):
        low, high = (np.full(len(options.to_state.axes), end) for end in (low, high))
    elif low.ndim == 0 and not hooked:
        low, high = (np.full(np.size(default[0]), end) for end in (low, high))
    periodic = options.periodic
    if periodic is None:
        periodic = builtin.periodic if builtin else ()
    if low.size > MAX_AXES:
        raise ModelError(
            f"A grid cannot cover {low.size} axes: a cell would have 2^{low.size} vertices. "
            f"Have to_state return at most {MAX_AXES} numbers, and if it can, 4."
        )
    return Grid.of(2, low, high, periodic)


def _default_shape(
    env: gym.Env,
    builtin: BuiltIn | None,
    options: Options,
    box: Grid,
    n_actions: int,
    is_vectorised: bool,
    integer: Any,
) -> tuple[int, ...]:
    typed = options.to_state is None and np.issubdtype(env.observation_space.dtype, np.integer)
    integer = np.broadcast_to(integer | typed, box.ndim) & (box.span == np.rint(box.span))
    if integer.all() and np.prod(box.span + 1) * n_actions <= _DEFAULT_STEPS:
        return tuple(int(n) + 1 for n in box.span)
    if builtin is None or len(builtin.grids["fine"]) != box.ndim:
        states = DEFAULT_STATES[options.resolution]
        side = _side(states, box.ndim)
        listed = integer & (box.span < max(side, 64))
        # Short integer axes leave more of the states to the others.
        left = states / np.prod(box.span[listed] + 1)
        side = max(side, _side(left, max(1, int((~listed).sum()))))
        return tuple(np.where(listed, box.span + 1, side).astype(int).tolist())
    wanted = builtin.grids.get(options.resolution, builtin.grids["coarse"])
    if is_vectorised:
        return wanted
    most = min(math.prod(wanted), _DEFAULT_STEPS / (n_actions * (options.samples or 1)))
    affordable = [shape for shape in builtin.grids.values() if math.prod(shape) <= most]
    return max(affordable, key=math.prod, default=builtin.grids["coarse"])


def _side(states: float, axes: int) -> int:
    """It is odd, so that the centre is a vertex."""
    return max(3, round(min(states ** (1 / axes), 1024)) | 1)
