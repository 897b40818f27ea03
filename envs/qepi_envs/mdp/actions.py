"""The finite list of actions that a model has, for any action space."""

import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief, is_integer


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
