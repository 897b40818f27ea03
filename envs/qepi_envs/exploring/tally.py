"""Counts what steps led to, within limits, and turns the counts into a model."""

import time
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse
from tqdm import tqdm

from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.catalogue import Catalogue, key_of
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.table_store import TableStore

MAX_STATES = 100_000
STEPS_PER_STATE = 30  # that `max_states` allows
SECONDS = 45  # unless a limit was given
_WAY_OUT = "FiniteMDP.from_env(env, max_states=...)"


class TooManyStates(ModelError):
    pass


class Outcome(NamedTuple):
    successor: int
    reward: float
    terminated: bool


class Effort:
    """The limits on one exploration, and its progress bar."""

    def __init__(self, max_states: int | None, samples: int | None) -> None:
        self.most_states = max_states or MAX_STATES
        self._most_steps = max(self.most_states, MAX_STATES) * STEPS_PER_STATE
        self._unlimited = max_states is not None or samples is not None
        self._start, self.steps = time.perf_counter(), 0
        self.bar = tqdm(desc="Exploring", unit=" steps", leave=False, disable=None, delay=1)

    @property
    def overdue(self) -> bool:
        return not self._unlimited and time.perf_counter() - self._start > SECONDS

    def step(self) -> None:
        self.steps += 1
        self.bar.update()

    def require_room(self, states: int) -> None:
        """For as long as new states are being found."""
        if states > self.most_states:
            limit = f"{self.most_states:,} states"
        elif self.steps > self._most_steps:
            limit = f"{self._most_steps:,} steps"
        elif self.overdue:
            limit = f"{SECONDS} seconds"
        else:
            return
        raise TooManyStates(
            f"Exploring passed its limit of {limit}, with {states:,} states found and more to "
            f"come. To go further, give the agent {_WAY_OUT} with a larger number. If "
            "observations hold a counter or a random layout, leave that out or fix it."
        )


class Tally:
    """States are numbered as they are found, and pair `state * n_actions + action` likewise."""

    def __init__(self, layout: Interface, effort: Effort) -> None:
        self.layout, self.effort, self.n_actions = layout, effort, len(layout.actions)
        self.starts: list[int] = []  # per state
        self.counts: list[int] = []  # per pair, like the next three
        self.outcomes: list[dict[tuple[int, bool], int]] = []
        self.paid: list[float] = []
        self.paid_squared: list[float] = []
        self._numbers: dict[int, int] = {}
        self._discrete: list[int] = []

    def __len__(self) -> int:
        return len(self._numbers)

    def find(self, observation: Any) -> int | None:
        return self._numbers.get(self._key(observation))

    def number(self, observation: Any) -> int:
        number = self._numbers.setdefault(self._key(observation), len(self))
        if number == len(self.starts):
            self.effort.require_room(len(self))
            self.starts.append(0)
            self.outcomes += [{} for _ in range(self.n_actions)]
            for per_pair in (self.counts, self.paid, self.paid_squared):
                per_pair += [0] * self.n_actions
            if isinstance(space := self.layout.observation_space, spaces.Discrete):
                self._discrete.append(int(observation) - int(space.start))
        return number

    def add(self, pair: int, outcome: Outcome) -> None:
        outcomes, end = self.outcomes[pair], (outcome.successor, outcome.terminated)
        outcomes[end] = outcomes.get(end, 0) + 1
        self.counts[pair] += 1
        self.paid[pair] += outcome.reward
        self.paid_squared[pair] += outcome.reward**2

    def per_pair(self, numbers: list[Any]) -> np.ndarray:
        return np.reshape(numbers, (len(self), self.n_actions))

    def reward_variances(self) -> np.ndarray:
        counts = self.per_pair(self.counts).clip(min=1)
        squares = self.per_pair(self.paid_squared) / counts
        variances = squares - (self.per_pair(self.paid) / counts) ** 2
        return np.where(variances > 1e-10 * squares, variances, 0)

    def model(self, final: bool = False) -> TableStore:
        """In the final one, a Discrete observation is its state's number, as in a table `P`."""
        counts, n_actions = self.per_pair(self.counts), self.n_actions
        rewards = self.per_pair(self.paid) / counts.clip(min=1)
        entries = [
            (pair, successor, ended, count / self.counts[pair])
            for pair, outcomes in enumerate(self.outcomes)
            for (successor, ended), count in outcomes.items()
        ]
        # An action that was never tried, beside some that were, is taken for a waste of a step.
        untried = (counts == 0) & counts.any(axis=1, keepdims=True)
        rewards[untried] = min(0, rewards.min())
        entries += [(p, p // n_actions, False, 1.0) for p in np.flatnonzero(untried).tolist()]
        pairs, successors, ends, chances = map(np.array, zip(*entries, strict=True))

        size, places = len(self), np.arange(len(self))
        if final and self._discrete and self._fits_the_space():
            size, places = self.layout.shape[0], np.array(self._discrete)

        def placed(per_state: np.ndarray) -> np.ndarray:
            table = np.zeros((size, *per_state.shape[1:]), per_state.dtype)
            table[places] = per_state
            return table

        rows = places[pairs // n_actions] * n_actions + pairs % n_actions
        table = sparse.coo_array((chances, (rows, places[successors])), (size * n_actions, size))
        keys = placed(np.array(list(self._numbers), np.uint64))
        interface = self.layout.but(catalogue=Catalogue(self.layout.observation_space, keys))
        start = placed(np.array(self.starts, float))
        return TableStore.from_entries(
            table, ends, placed(rewards), interface, start, may_fall_short=True
        )

    def _fits_the_space(self) -> bool:
        size = self.layout.shape[0]
        return 0 <= min(self._discrete) <= max(self._discrete) < size <= self.effort.most_states

    def _key(self, observation: Any) -> int:
        space = self.layout.observation_space
        try:
            return key_of(space, observation)
        except (LookupError, TypeError, ValueError) as error:
            raise ModelError(
                f"The observation {brief(observation)} is not of the observation space, "
                f"{brief(space)}: {brief(error)}. Make the two agree."
            ) from error
