"""Masks of the actions that exist, in the forms that sb3-contrib uses."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief


def read_masks(space: spaces.Space, n_actions: int, given: Any) -> np.ndarray:
    """A boolean per action number, along the last axis.

    An action of several parts has a mask for each part, one after another, or else one per action.
    """
    masks, sizes = np.asarray(given), _part_sizes(space) or [n_actions]
    length = masks.shape[-1] if masks.ndim else 0
    if length not in (sum(sizes), n_actions) or not np.isin(masks, (0, 1)).all():
        raise ValueError(
            f"action_masks must be booleans of shape ({sum(sizes)},), or a row of those for each "
            f"observation of a batch; got {masks.dtype} of shape {masks.shape}."
        )
    if length != sum(sizes):
        return masks > 0
    choices = np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T
    return masks[..., choices + np.cumsum(sizes) - sizes].min(axis=-1) > 0


def masker(env: gym.Env) -> Callable[[], Any] | None:
    """The outermost `action_masks` method, unless a wrapper around it has changed the actions."""
    layer, space = env, env.action_space
    while not callable(method := getattr(layer, "action_masks", None)):
        if not isinstance(layer, gym.Wrapper) or isinstance(layer, gym.ActionWrapper):
            return None
        layer = layer.env
    return method if layer.action_space == space and not isinstance(space, spaces.Box) else None


def legal_actions(env: gym.Env, n_actions: int) -> list[int]:
    """The numbers of those that the environment allows now. A mask of none says nothing."""
    if (method := masker(env)) is None:
        return list(range(n_actions))
    try:
        mask = read_masks(env.action_space, n_actions, np.ravel(method()))
    except Exception as error:
        raise ModelError(
            f"The environment's action_masks() gave no mask of its actions. "
            f"{type(error).__name__}: {brief(error)}"
        ) from error
    return np.flatnonzero(mask).tolist() or list(range(n_actions))


def _part_sizes(space: spaces.Space) -> list[int]:
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        return np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel().tolist()
    return []
