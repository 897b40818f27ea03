"""How a run's steps are divided into updates, and which batches each update learns from."""

import math
from typing import NamedTuple

from qepi_agents.linear.batch import Batch

DEFAULT_TIMESTEPS = 500_000

_USUAL_BATCH = 4000  # steps, in a run of the default length
_LEAST_BATCH = 500
_MOST_BATCH = 16_000
_LEAST_STEPS = 8  # of each environment in a batch, or advantages would see no future
_MOST_NUMBERS = 2**22  # in a batch's observations, which bounds the memory
_FIRST_KL = 0.04
_LAST_KL = 0.002
_WINDOW_EPISODES = 32
_WINDOW_BATCHES = 4


class UpdateSchedule(NamedTuple):
    """For one call of `learn`."""

    total_timesteps: int
    n_envs: int
    n_steps: int  # of each environment, in a batch

    @classmethod
    def of(cls, total_timesteps: int, n_envs: int, n_inputs: int) -> "UpdateSchedule":
        """A longer run has both more updates and larger batches."""
        batch = _USUAL_BATCH * math.sqrt(total_timesteps / DEFAULT_TIMESTEPS)
        batch = min(max(batch, _LEAST_BATCH), _MOST_BATCH, _MOST_NUMBERS / n_inputs)
        n_updates = max(1, round(total_timesteps / max(batch, _LEAST_STEPS * n_envs)))
        return cls(total_timesteps, n_envs, max(1, math.ceil(total_timesteps / n_updates / n_envs)))

    @property
    def n_updates(self) -> int:
        return math.ceil(self.total_timesteps / (self.n_steps * self.n_envs))

    def steps_after(self, timesteps: int) -> int:
        """The next batch's steps of each environment: 0 once the run is over."""
        return min(
            self.n_steps, max(0, math.ceil((self.total_timesteps - timesteps) / self.n_envs))
        )

    def kl_limit(self, timesteps: int) -> float:
        """Steps shrink as the run goes on, so that the last policy has settled."""
        return _FIRST_KL + (_LAST_KL - _FIRST_KL) * timesteps / self.total_timesteps


class Window:
    """The latest batches. Steps of one episode are much alike, so long episodes need more."""

    def __init__(self) -> None:
        self._batches: list[tuple[Batch, int]] = []

    def add(self, batch: Batch, episodes: int) -> Batch:
        """Add a batch in which so many episodes ended, and return the steps to learn from."""
        self._batches = [*self._batches, (batch, episodes)][-_WINDOW_BATCHES:]
        while sum(count for _, count in self._batches[1:]) >= _WINDOW_EPISODES:
            del self._batches[0]
        return Batch.join(each for each, _ in self._batches)
