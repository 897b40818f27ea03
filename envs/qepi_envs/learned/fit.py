"""A model with the log that it was fitted to, and the choice between the two kinds of model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from gymnasium import spaces
from threadpoolctl import threadpool_limits

from qepi_envs.learned.counts import CountModel, count_actions, is_countable
from qepi_envs.learned.log import Log
from qepi_envs.learned.model import Accuracy, Prediction, Stance
from qepi_envs.learned.smooth import SmoothModel

_BLOCK = 10  # steps in a row are held out together, since each is much like the next
_MOST_HELD_OUT = 5000


@dataclass(frozen=True)
class Fit:
    log: Log
    observation_space: spaces.Space
    action_space: spaces.Space
    model: CountModel | SmoothModel
    stance: Stance = Stance.PESSIMISTIC
    accuracy: Accuracy | None = None
    is_draft: bool = False  # it will soon be replaced, so a quick plan will do

    @classmethod
    def of(
        cls,
        log: Log,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        seed: int,
        earlier: "Fit | None" = None,
    ) -> Self:
        """An `earlier` fit, to fewer steps, makes this one quicker."""
        both = observation_space, action_space
        can_count = count_actions(action_space) < np.inf or log.is_still
        if can_count and is_countable(log, observation_space):
            return cls(log, *both, CountModel(log, action_space))
        start = earlier.model if earlier and isinstance(earlier.model, SmoothModel) else None
        with threadpool_limits(1, user_api="blas"):  # or the rounding would depend on the threads
            return cls(log, *both, SmoothModel(log, *both, np.random.default_rng(seed), start))

    @classmethod
    def tested(
        cls, log: Log, observation_space: spaces.Space, action_space: spaces.Space, seed: int
    ) -> Self:
        """With the `accuracy` of a first fit, from which a tenth of the steps were held out."""
        both = observation_space, action_space
        n_blocks = len(log) // _BLOCK
        count = min(n_blocks // 10, _MOST_HELD_OUT // _BLOCK)
        if not count:
            return cls.of(log, *both, seed)
        blocks = np.random.default_rng(seed).choice(n_blocks, count, replace=False)
        held_out = np.isin(np.arange(len(log)) // _BLOCK, blocks)
        trial = cls.of(log[~held_out], *both, seed)
        found = trial.model.accuracy(log, np.flatnonzero(held_out))
        accuracy = found._replace(summary=f"On {held_out.sum():,} held-out steps, {found.summary}.")
        return replace(cls.of(log, *both, seed, trial), accuracy=accuracy)

    def step(
        self, observations: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> Prediction:
        """Draw one step for each row of flattened observations and actions."""
        return self.model.step(observations, actions, rng, self.stance)

    def masks(self, observations: np.ndarray) -> np.ndarray | None:
        """A row for each flattened observation, or None if no logged mask forbids anything."""
        return self.model.masks(observations) if self._has_masks else None

    @cached_property
    def _has_masks(self) -> bool:
        return not self.log.action_masks.all()
