"""Action masks, wherever an environment shows them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from copy import copy, deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.actions import combinations, part_sizes
from qepi_envs.mdp.toy_text import entries_of, is_table
from qepi_envs.simulation.mask_place import find_mask, mask_key, single_space
from qepi_envs.simulation.wrappers import has_own_step, layers
from qepi_envs.types import Observation

_TRIAL_ACTIONS = 32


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


class Choices:
    """The choices of each part of an action. MaskablePPO's mask has a boolean for each."""

    def __init__(self, space: spaces.Space) -> None:
        sizes = [space.n] if isinstance(space, spaces.Discrete) else part_sizes(space)
        self.counts = np.array(sizes, int)
        self.starts = np.cumsum(self.counts) - self.counts
        self.width = int(self.counts.sum())  # 0 for a Box

    def all_legal(self, count: int) -> np.ndarray:
        return np.ones((count, self.width), bool)

    def are_masks(self, rows: np.ndarray) -> bool:
        return rows.shape[-1:] == (self.width,) and bool(((rows == 0) | (rows == 1)).all())

    def checked(self, masks: Any, count: int) -> np.ndarray:
        """`count` rows, from one mask or from that many."""
        rows = np.asarray(joined(masks) if count == 1 else masks)
        if rows.shape[:-1] not in ((), (count,)) or not self.are_masks(rows):
            raise ValueError(
                f"action_masks must be {self.width} booleans, one for each choice of each part of "
                f"the action, or a row of those for each of the {count} observation(s); got "
                f"{rows.dtype} of shape {rows.shape}."
            )
        return np.broadcast_to(rows > 0, (count, self.width))

    def stuck(self, masks: np.ndarray) -> np.ndarray:
        """The rows in which some part of the action has no legal choice."""
        return np.logical_or.reduce(~np.logical_or.reduceat(masks, self.starts, axis=1), axis=1)

    def widened(self, masks: np.ndarray) -> np.ndarray:
        """A mask of no action says nothing, so it allows all."""
        return masks | self.stuck(masks)[:, None]


class MaskSources:
    """The method `action_masks`, or else `action_mask` in `info`, or else in the observation.

    A mask from beneath a wrapper that changes the actions is of other actions, and is ignored.
    """

    def __init__(self, stack: Sequence[Any]) -> None:
        """`stack` is the wrappers, of single or vector environments, and last the environment."""
        space = single_space(stack[0], "action_space")
        self.depth = None  # how many wrappers down the method is
        self.in_data = not isinstance(space, spaces.Box)  # whether `info` may hold one
        for depth, layer in enumerate(stack if self.in_data else ()):
            if single_space(layer, "action_space") != space:
                self.in_data = False
                break
            if isinstance(layer, gym.Env) and callable(getattr(layer, "action_masks", None)):
                self.depth = depth
                break
            if isinstance(layer, gym.ActionWrapper) and _changes_actions(layer):
                self.in_data = False
                break
        self.place, self.hidden_by = find_mask(stack) if self.in_data else (None, None)

    def in_step(self, observations: Observation, infos: Sequence[Any]) -> list[np.ndarray | None]:
        """The mask of each environment, from its `info` or its row of the observations."""
        masks: list[np.ndarray | None] = [None] * len(infos)
        if self.place is not None and observations is not None:
            masks = list(self.place.read(observations, len(infos)))
        for index, info in enumerate(infos if self.in_data else ()):
            if key := mask_key(info):
                masks[index] = joined(info[key])
        return masks


class Masks:
    """Reads the masks of one environment. Failing those, a state has the actions in a table `P`."""

    def __init__(self, env: gym.Env, n_actions: int | None = None) -> None:
        self._space: Any = env.action_space
        self._n_actions = n_actions or _count_actions(self._space)
        self._sources = MaskSources([*layers(env), env.unwrapped])
        may_list = self._sources.in_data and has_own_step(env)
        table = vars(env.unwrapped).get("P") if may_list else None
        self._table = table if is_table(table) else None
        self._listed: dict[int, Sequence[int]] = {}

    @property
    def has_method(self) -> bool:
        return self._sources.depth is not None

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
        sources = self._sources
        if sources.depth is None:
            may_show = sources.place is not None or info  # most steps have neither
            return sources.in_step(observation, [info])[0] if may_show else None
        for _ in range(sources.depth):
            env = env.env
        return joined(env.action_masks())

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
        space: Any = deepcopy(layer.action_space)
        space.seed(0)
        if isinstance(space, spaces.Discrete):
            actions = list(space.start + np.arange(space.n))
        else:
            actions = [space.sample() for _ in range(_TRIAL_ACTIONS)]
        return any(np.any(copy(layer).action(copy(each)) != each) for each in actions)
    return True


def joined(mask: Any) -> np.ndarray:
    """Gymnasium's own masks for an action of several parts come in a tuple."""
    return np.concatenate(mask, axis=None) if isinstance(mask, tuple) else np.ravel(mask)
