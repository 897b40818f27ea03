"""Follows an action mask in a Dict observation up through the wrappers that move it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.types import Observation

_KEYS = ("action_mask", "action_masks")
# By name, which both libraries' single and vector wrappers share.
SCALING = frozenset(("NormalizeObservation", "VecNormalize"))
MOVING = frozenset(("FlattenObservation", "FrameStackObservation", "VecFrameStack"))


class MaskPlace(NamedTuple):
    """Some columns of the numbers under `key`, or of the whole observation if that is None."""

    key: str | None
    columns: list[int]
    is_scaled: bool  # by a running mean, which lies between 0 and 1, so that 1 stays positive

    def read(self, observations: Observation, count: int) -> np.ndarray:
        """A row for each of `count` observations."""
        if self.key is not None and isinstance(observations, list):
            return np.vstack([self.read(each, 1) for each in observations])
        part = observations if self.key is None else observations[self.key]
        if isinstance(part, tuple):
            part = np.hstack([np.reshape(each, (count, -1)) for each in part])
        rows = np.asarray(part).reshape(count, -1).take(self.columns, axis=1)
        return rows > 0 if self.is_scaled else rows


def find_mask(stack: Sequence[Any]) -> tuple[MaskPlace | None, str | None]:
    """Where the outermost layer shows the mask, or else the name of the wrapper that hides it."""
    shown = [single_space(layer, "observation_space") for layer in stack]
    holders = [depth for depth, space in enumerate(shown) if _key_in(space)]
    if not holders:
        return None, None
    depth = holders[0]
    holder = shown[depth]
    key, own_key = _key_in(holder), _key_in(shown[holders[-1]])
    own = shown[holders[-1]][own_key]  # before any frames were stacked
    if isinstance(own, spaces.Dict) or any(part.shape is None for part in leaf_spaces(own)):
        return None, None  # the key means something else
    names = [type(layer).__name__ for layer in stack]
    is_scaled = not SCALING.isdisjoint(names)
    is_stacked = not MOVING.isdisjoint(names[depth : holders[-1]])
    size = _count_numbers(own if is_stacked else holder[key])
    if "VecFrameStack" in names[depth : holders[-1]] and size > (own.shape or (size,))[-1]:
        return None, "VecFrameStack"  # it interleaves the frames of a mask with several rows
    if depth == 0:
        return MaskPlace(key, list(range(_count_numbers(holder[key])))[-size:], is_scaled), None

    for above in reversed(range(depth)):
        keeps = shown[above] == shown[above + 1] and not _maps_observations(stack[above])
        if not (keeps or names[above] in SCALING | MOVING):
            return None, names[above]
    # The newest frame comes last. Flattening turns each number of a MultiDiscrete into two.
    later = list(holder)[list(holder).index(key) + 1 :]
    stop = spaces.flatdim(shown[0]) - sum(spaces.flatdim(holder[name]) for name in later)
    stride = spaces.flatdim(holder[key]) // _count_numbers(holder[key])
    columns = range(stop - 1 - (size - 1) * stride, stop, stride)
    return MaskPlace(None, list(columns), is_scaled), None


def place_in(space: Any, is_scaled: bool) -> MaskPlace | None:
    """For an observation that no wrapper has rearranged."""
    key = _key_in(space)
    return MaskPlace(key, list(range(_count_numbers(space[key]))), is_scaled) if key else None


def mask_key(holder: Any) -> str | None:
    """Where an `info` has its mask, if it is a dict with one."""
    if isinstance(holder, dict):
        for key in _KEYS:
            if key in holder:
                return key
    return None


def single_space(layer: Any, name: str) -> Any:
    """Gymnasium's vector environments have a batch of spaces under the plain name."""
    return getattr(layer, f"single_{name}" if isinstance(layer, gym.vector.VectorEnv) else name)


def _key_in(space: spaces.Space) -> str | None:
    return mask_key(space.spaces) if isinstance(space, spaces.Dict) else None


def _count_numbers(space: spaces.Space) -> int:
    return sum(math.prod(part.shape or ()) for part in leaf_spaces(space))


def _maps_observations(layer: Any) -> bool:
    return isinstance(layer, gym.ObservationWrapper | gym.vector.VectorObservationWrapper)
