"""The finite list of actions that a model has, for any action space."""

import itertools
import math
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief, is_integer

_MOST_INTEGER_ACTIONS = 256


def list_actions(space: spaces.Space, actions: Any) -> np.ndarray:
    """The finite set of actions to plan with. For a Box, `actions` gives levels or lists them."""
    if actions is not None and not isinstance(space, spaces.Box):
        raise ValueError(f"actions= is for Box action spaces; {space} is finite. Leave it out.")
    if isinstance(space, spaces.Discrete):
        _require_few([space.n])
        return np.arange(space.n, dtype=np.int64) + int(space.start)
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        _require_few(part_sizes(space))
        listed = combinations(part_sizes(space)).reshape(-1, *space.shape)
        return (listed + getattr(space, "start", 0)).astype(space.dtype)
    if not isinstance(space, spaces.Box):
        raise ModelError(
            "The action space must be Discrete, MultiDiscrete, MultiBinary or Box, got "
            f"{brief(space)}. Number its actions with a gymnasium.ActionWrapper."
        )
    width = space.low.size
    if np.ndim(actions) == 0:
        listed = _spread_levels(space, [actions] * width)
    elif np.shape(actions) == (width,) and all(map(is_integer, actions)):
        listed = _spread_levels(space, actions)
    else:
        listed = np.asarray(actions, dtype=float)
    if not listed.size or listed.size != len(listed) * width:
        raise ValueError(f"actions must list actions of shape {space.shape}, got {actions!r}.")
    listed = listed.reshape(-1, *space.shape).astype(space.dtype)
    for action in listed:
        if not space.contains(np.asarray(action)):
            raise ValueError(f"actions holds {action}, which is outside the action space {space}.")
    return listed


def default_actions(space: spaces.Space) -> np.ndarray:
    """A Box gets some levels for each axis. Its integers are all listed, if they are few."""
    if not isinstance(space, spaces.Box):
        return list_actions(space, None)
    counts = (space.high.astype(float) - space.low + 1).ravel()
    if np.issubdtype(space.dtype, np.integer) and math.prod(counts) <= _MOST_INTEGER_ACTIONS:
        every = np.array(list(np.ndindex(*counts.astype(int))), float) + space.low.ravel()
        return list_actions(space, every)
    return list_actions(space, {1: 11, 2: 5}.get(space.low.size, 3))


def idle_action(space: spaces.Space, actions: np.ndarray) -> int:
    """The number of the action that does least, as far as the space tells."""
    if not isinstance(space, spaces.Box):
        return 0
    return int(np.abs(actions).reshape(len(actions), -1).sum(axis=1).argmin())


def part_sizes(space: spaces.Space) -> list[int]:
    """For an action of several parts, how many choices each has."""
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        return np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel().tolist()
    return []


def combinations(sizes: list[int]) -> np.ndarray:
    """The choice in each part, by action number."""
    return np.indices(sizes).reshape(len(sizes), -1).T


def _spread_levels(space: spaces.Box, levels: Any) -> np.ndarray:
    if not all(is_integer(n) and n >= 2 for n in levels):
        raise ValueError(f"actions needs at least 2 levels per axis, got {list(levels)}.")
    if not space.is_bounded():
        raise ModelError(f"{space} is unbounded, so list the actions to use: actions=[...].")
    _require_few(levels)
    ends = zip(space.low.ravel().tolist(), space.high.ravel().tolist(), levels, strict=True)
    return np.array(list(itertools.product(*(np.linspace(*axis) for axis in ends))))


def _require_few(counts: Any) -> None:
    if math.prod(map(int, counts)) > 10**5:
        raise ModelError(
            f"{math.prod(map(int, counts)):,} actions are too many to try in every state. Offer "
            "fewer, with a gymnasium.ActionWrapper."
        )


def action_weights(levels: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Each action taken as a mixture of the planner's. One beyond them goes to the nearest.

    >>> action_weights(np.array([-2.0, 2.0, 0.0]), np.array([0.5, -3.0]))
    array([[0.  , 0.25, 0.75],
           [1.  , 0.  , 0.  ]])
    """
    levels = levels.reshape(len(levels), -1)
    taken = taken.reshape(len(taken), -1)
    distinct, first = np.unique(levels, axis=0, return_index=True)
    axes = [np.unique(column, return_inverse=True) for column in levels.T]
    if math.prod(len(ticks) for ticks, _ in axes) != len(distinct):
        return _scattered_weights(levels, taken)
    weights = np.zeros((len(taken), len(levels)))
    weights[:, first] = 1  # a level may be listed twice
    for (ticks, places), column in zip(axes, taken.T, strict=True):
        place = np.interp(column, ticks, np.arange(len(ticks)))
        weights *= np.maximum(0, 1 - np.abs(place[:, None] - places))
    return weights


def _scattered_weights(levels: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """For actions that the user listed, and that form no lattice."""
    from scipy import interpolate, spatial  # slow to import, and seldom needed

    each = np.eye(len(levels))
    nearest = each[spatial.KDTree(levels).query(taken)[1]]
    with suppress(spatial.QhullError):  # they lie in a line, and enclose nothing
        inside = interpolate.LinearNDInterpolator(levels, each)(taken)
        return np.where(np.isnan(inside), nearest, inside)
    return nearest
