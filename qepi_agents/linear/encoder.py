"""Observations of any space as rows of numbers, with a one-hot code for each discrete part."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import brief
from qepi_envs.mdp.numbers import read_numbers
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.types import Observation

MAX_NUMBERS = 4096


class Encoder:
    """A row holds the parts in order, a Dict's by sorted key."""

    def __init__(self, space: spaces.Space) -> None:
        self._space = space
        parts = leaf_spaces(space)
        for part in parts:
            _check_part(part)
        self.size = sum(map(spaces.flatdim, parts))
        if not 0 < self.size <= MAX_NUMBERS:
            raise ValueError(
                f"An observation flattens to {self.size:,} numbers, where each choice of a "
                f"Discrete counts as one, and the most is {MAX_NUMBERS:,}. Show fewer with a "
                "wrapper. For finitely many observations use VI, and for images a network."
            )
        # For each number of an observation: its count of choices, or 0, and its first choice.
        counts, firsts = np.concatenate([_choices(part) for part in parts], axis=1)
        widths = counts.clip(min=1)
        self._is_code = counts > 0
        self._has_codes = bool(self._is_code.any())
        self._columns = np.cumsum(widths) - widths
        self._counts = counts[self._is_code]
        self._firsts = firsts[self._is_code]

    def __call__(self, observation: Observation) -> np.ndarray:
        """A vector for one observation, and a row for each of a batch."""
        numbers = read_numbers(self._space, observation)
        if not self._has_codes:
            return numbers

        choices = numbers[..., self._is_code] - self._firsts
        if ((choices < 0) | (choices >= self._counts) | (choices % 1 != 0)).any():
            raise ValueError(f"{brief(observation)} is outside the space {brief(self._space)}.")
        rows = np.zeros((*numbers.shape[:-1], self.size))
        rows[..., self._columns[~self._is_code]] = numbers[..., ~self._is_code]
        np.put_along_axis(rows, self._columns[self._is_code] + choices.astype(int), 1, axis=-1)
        return rows


def _check_part(space: Any) -> None:
    if not isinstance(
        space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    ):
        raise ValueError(
            f"Observations must be made of numbers, and {brief(space)} is not. Turn them into a "
            "Box with a wrapper, such as gymnasium.wrappers.FlattenObservation."
        )
    is_bytes = isinstance(space, spaces.Box) and space.dtype == np.uint8 and space.high.min() == 255
    if is_bytes and len(space.shape or ()) >= 2:
        raise ValueError(
            f"The observation is an image of shape {space.shape}, and random features cannot read "
            "pixels. Show the state as a few numbers, or use a network such as PPO's CnnPolicy. "
            "If it is a small grid of codes, wrap it in gymnasium.wrappers.FlattenObservation."
        )


def _choices(space: Any) -> np.ndarray:
    if isinstance(space, spaces.Discrete):
        return np.array([[space.n], [space.start]], int)
    if isinstance(space, spaces.MultiDiscrete):
        return np.array([space.nvec.ravel(), space.start.ravel()], int)
    return np.zeros((2, spaces.flatdim(space)), int)
