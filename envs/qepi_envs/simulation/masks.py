"""Action masks, wherever an environment shows them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import FlattenObservation

from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.actions import combinations, part_sizes
from qepi_envs.mdp.toy_text import entries_of, is_table
from qepi_envs.simulation.wrappers import has_own_step, layers

_KEYS = ("action_mask", "action_masks")


def read_masks(space: spaces.Space, n_actions: int, given: Any) -> np.ndarray:
    """A boolean per action number, along the last axis.

    An action of several parts has a mask for each part, one after another, or else one per action.
    """
    masks = np.asarray(given)
    sizes = part_sizes(space) or [n_actions]
    length = masks.shape[-1] if masks.ndim else 0
    if length not in (sum(sizes), n_actions) or not ((masks == 0) | (masks == 1)).all():
        raise ValueError(
            f"action_masks must be booleans of shape ({sum(sizes)},), or a row of those for each "
            f"observation of a batch; got {masks.dtype} of shape {masks.shape}."
        )
    if length != sum(sizes) or len(sizes) == 1:
        return masks > 0
    return masks[..., combinations(sizes) + np.cumsum(sizes) - sizes].min(axis=-1) > 0


class Masks:
    """Reads the method `action_masks`, or else `action_mask` in `info` or in the observation.

    Failing those, a state has the actions that a table `P` lists for it.
    A mask from beneath a wrapper that changes the actions is of other actions, and is ignored.
    """

    def __init__(self, env: gym.Env, n_actions: int | None = None) -> None:
        self._space: Any = env.action_space
        self._n_actions = n_actions or _count_actions(self._space)
        self._depth = None  # how many wrappers down the method is
        self._in_data = not isinstance(self._space, spaces.Box)  # whether `info` may hold one
        for depth, layer in enumerate((*layers(env), env.unwrapped) if self._in_data else ()):
            if layer.action_space != self._space:
                self._in_data = False
                break
            if callable(getattr(layer, "action_masks", None)):
                self._depth = depth
                break
            if isinstance(layer, gym.ActionWrapper) and _changes_actions(layer):
                self._in_data = False
                break
        self._flattened = _flattened_mask(env)
        table = vars(env.unwrapped).get("P") if self._in_data and has_own_step(env) else None
        self._table = table if is_table(table) else None
        self._listed: dict[int, Sequence[int]] = {}

    @property
    def has_method(self) -> bool:
        return self._depth is not None

    def legal(self, env: Any, observation: Any, info: Any) -> Sequence[int]:
        """The numbers of the actions that `env` allows now. Empty where nothing restricts them."""
        space = env.action_space
        if type(space) is spaces.Discrete and int(space.n) != self._n_actions:
            if space.n < self._n_actions:
                return range(space.n)
            raise ModelError(
                f"The action space changed in an episode, from {self._n_actions} actions to "
                f"{space.n}. Declare the largest once, and say which actions each state has in "
                "action_masks()."
            )
        try:
            shown = self.shown(env, observation, info)
            if shown is None:
                return () if self._table is None else self._in_table(int(observation))
            return read_masks(self._space, self._n_actions, shown).nonzero()[0].tolist()
        except Exception as error:
            if not self.has_method:  # the key may mean anything, unlike the method
                return ()
            raise ModelError(
                f"The environment's action_masks() gave no mask of its actions. "
                f"{type(error).__name__}: {brief(error)}"
            ) from error

    def shown(self, env: Any, observation: Any, info: Any) -> np.ndarray | None:
        """The mask as a vector, in whatever form the environment has it."""
        if self._depth is not None:
            for _ in range(self._depth):
                env = env.env
            return joined(env.action_masks())
        if self._flattened is not None and observation is not None:
            observation = spaces.unflatten(self._flattened, observation)
        for holder in (info, observation) if self._in_data else ():
            if key := mask_key(holder):
                return joined(holder[key])
        return None

    def is_usable(self, mask: np.ndarray) -> bool:
        """Whether what was shown is a mask of these actions, and allows one."""
        with suppress(ValueError):
            return bool(read_masks(self._space, self._n_actions, mask).any())
        return False

    def _in_table(self, state: int) -> Sequence[int]:
        if state not in self._listed:
            first = int(self._space.start)
            rows = (entries_of(self._table, state, first + n) for n in range(self._n_actions))
            self._listed[state] = [
                number
                for number, entries in enumerate(rows)
                if entries and all(reward > -np.inf for _, _, reward, _ in entries)
            ]
        return self._listed[state]


def _count_actions(space: spaces.Space) -> int:
    """0 for a space whose actions are not numbered."""
    if isinstance(space, spaces.Discrete):
        return int(space.n)
    return math.prod(part_sizes(space) or [0])


def _changes_actions(layer: gym.ActionWrapper) -> bool:
    """Some only change an action's type."""
    with suppress(Exception):  # it may need a state, or another kind of action
        space: Any = layer.action_space
        return any(copy(layer).action(each) != each for each in space.start + np.arange(space.n))
    return True


def _flattened_mask(env: gym.Env) -> spaces.Dict | None:
    """The space beneath a `FlattenObservation`, if it holds a mask."""
    for layer in layers(env):
        if isinstance(layer, gym.ObservationWrapper):
            inner = layer.env.observation_space
            has_mask = isinstance(inner, spaces.Dict) and mask_key(inner.spaces)
            return inner if has_mask and isinstance(layer, FlattenObservation) else None  # type: ignore[return-value]
    return None


def mask_key(holder: Any) -> str | None:
    """Where an `info` or an observation has its mask, if it is a dict with one."""
    if isinstance(holder, dict):
        for key in _KEYS:
            if key in holder:
                return key
    return None


def joined(mask: Any) -> np.ndarray:
    """Gymnasium's own masks for an action of several parts come in a tuple."""
    return np.concatenate(mask, axis=None) if isinstance(mask, tuple) else np.ravel(mask)
