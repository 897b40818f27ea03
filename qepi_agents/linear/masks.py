"""Action masks, in MaskablePPO's form: a boolean for each choice of each part of the action."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.linear.policies import choice_counts
from qepi_envs.simulation.masks import joined, mask_key


class MaskReader:
    def __init__(self, action_space: spaces.Space) -> None:
        self._counts = choice_counts(action_space)
        self.width = int(self._counts.sum())

    def all_legal(self, count: int) -> np.ndarray:
        return np.ones((count, self.width), bool)

    def checked(self, masks: Any, count: int) -> np.ndarray:
        """`count` rows, from one mask or from that many."""
        rows = np.asarray(joined(masks) if count == 1 else masks)
        if not self._are_masks(rows, count):
            raise ValueError(
                f"action_masks must be {self.width} booleans, one for each choice of each part of "
                f"the action, or a row of those for each of the {count} observation(s); got "
                f"{rows.dtype} of shape {rows.shape}."
            )
        return np.broadcast_to(rows > 0, (count, self.width))

    def from_method(self, answers: Sequence[Any]) -> np.ndarray:
        """What each environment's `action_masks()` returned."""
        return self.checked([joined(answer) for answer in answers], len(answers))

    def from_observations(self, observations: Any, count: int) -> np.ndarray | None:
        shown = _shown_in(observations)
        return None if shown is None else self._if_masks(np.reshape(shown, (count, -1)), count)

    def from_infos(self, infos: Sequence[Any]) -> np.ndarray | None:
        shown = [_shown_in(info) for info in infos]
        if all(mask is None for mask in shown):
            return None
        rows = [np.ones(self.width) if mask is None else joined(mask) for mask in shown]
        if any(len(row) != self.width for row in rows):
            return None
        return self._if_masks(np.array(rows), len(rows))

    def stuck(self, masks: np.ndarray) -> np.ndarray:
        """The rows in which some part of the action has no legal choice."""
        starts = np.cumsum(self._counts) - self._counts
        has_choice = np.logical_or.reduceat(masks, starts, axis=1)
        return np.count_nonzero(has_choice, axis=1) < len(starts)

    def _if_masks(self, rows: np.ndarray, count: int) -> np.ndarray | None:
        """Unlike the method, the key may mean anything."""
        return rows > 0 if self._are_masks(rows, count) else None

    def _are_masks(self, rows: np.ndarray, count: int) -> bool:
        fits = rows.shape in ((self.width,), (count, self.width))
        return fits and bool(((rows == 0) | (rows == 1)).all())


def _shown_in(holder: Any) -> Any:
    key = mask_key(holder)
    return holder[key] if key else None
