"""The action masks of a vector environment, as one array."""

import math
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, warn
from qepi_envs.simulation.mask_place import MOVING, mask_key
from qepi_envs.simulation.masks import Choices, MaskSources, joined
from qepi_envs.simulation.vector import first_env
from qepi_envs.simulation.wrappers import layers
from qepi_envs.types import Observation, VecEnv

_JOINT = (
    "The action mask has a boolean for each combination of the action's parts, and this agent "
    "chooses each part by itself. Give a boolean for each choice of each part, as for MaskablePPO, "
    "or number the combinations in one Discrete."
)


class VectorMasks:
    def __init__(
        self, venv: VecEnv, outer: list[Any], members: list[gym.Env], inner: list[str]
    ) -> None:
        """`outer` are its layers, `members` those in this process, and `inner` their wrappers."""
        self._venv = venv
        self._choices = Choices(venv.action_space)
        self.all_legal = self._choices.all_legal(venv.num_envs)
        self.joint: np.ndarray | None = None  # the latest, if they are of combinations of choices
        self._is_shown = False
        self._method_fits = self._choices.width > 0
        self.look_for_method()
        if self._method_fits and not (members or self._has_method or MOVING.isdisjoint(inner)):
            with suppress(ModelError):  # only a copy can show the spaces beneath those wrappers
                members = [first_env(outer[-1])]
        stack = [*layers(members[0]), members[0].unwrapped] if members else []
        self.sources = MaskSources([*outer, *stack])
        self._method_fits &= not stack or MaskSources(stack).in_data

    def look_for_method(self) -> None:
        self._has_method = self._method_fits and self._venv.has_attr("action_masks")

    def read(self, observations: Observation, infos: list[Any]) -> np.ndarray:
        """A row for each environment, with a boolean for each choice of each part of the action."""
        self.joint = None
        if self._has_method:
            masks = np.array([joined(each) for each in self._venv.env_method("action_masks")])
        elif (shown := self._in_step(observations, infos)) is not None:
            masks = shown
        else:
            return self.all_legal
        self._is_shown = True
        choices = self._choices
        if choices.width != masks.shape[1] == math.prod(choices.counts.tolist()):
            self.joint = masks > 0
            return self.all_legal
        if not (self._has_method or choices.are_masks(masks)):  # the key may mean anything
            return self.all_legal
        return choices.widened(choices.checked(masks, len(masks)))

    def _in_step(self, observations: Observation, infos: list[Any]) -> np.ndarray | None:
        if self.sources.place is None and not any(map(mask_key, infos)):
            return None
        shown = self.sources.in_step(observations, infos)
        lengths = {len(mask) for mask in shown if mask is not None}
        if len(lengths) != 1:
            return None
        unmasked = np.ones(lengths.pop())
        return np.array([unmasked if mask is None else mask for mask in shown])

    def warn_if_incomplete(self) -> None:
        """If the environment has masks that the last `read` did not return."""
        if self.joint is not None:
            if self._has_method:
                raise ValueError(_JOINT)
            problem = _JOINT
        elif self.sources.hidden_by and not self._is_shown:
            problem = (
                f"The observation has an action mask, but {self.sources.hidden_by} hides it. Give "
                'the environment a method action_masks(), or put the mask in info["action_mask"].'
            )
        else:
            return
        warn(f"Actions that are not legal will be taken. {problem}")
