"""Counts what steps led to, within limits, and turns the counts into a model."""

import time
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import sparse
from tqdm import tqdm

from qepi_envs.errors import ModelError, brief
from qepi_envs.handling.masks import legal_actions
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
        self.forbidden: set[int] = set()  # the pairs that the environment's mask ruled out
        self._cuts: dict[int, tuple[int, int]] = {}  # by state: the fewest steps, and from where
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

    def open(self, state: int, env: gym.Env) -> list[int]:
        """The actions to try in `state`, which is where `env` is."""
        legal = legal_actions(env, self.n_actions)
        if len(legal) < self.n_actions:
            lacking = set(range(self.n_actions)).difference(legal)
            self.forbidden.update(state * self.n_actions + action for action in lacking)
        return legal

    def cut(self, state: int, successor: int, steps: int) -> None:
        """An episode of `steps` steps was truncated between these two."""
        self._cuts[successor] = min(self._cuts.get(successor, (steps, state)), (steps, state))

    def per_pair(self, numbers: Any) -> np.ndarray:
        return np.reshape(numbers, (len(self), self.n_actions))

    def reward_variances(self) -> np.ndarray:
        counts = self.per_pair(self.counts).clip(min=1)
        squares = self.per_pair(self.paid_squared) / counts
        variances = squares - (self.per_pair(self.paid) / counts) ** 2
        return np.where(variances > 1e-10 * squares, variances, 0)

    def model(self, final: bool = False) -> TableStore:
        """In the final one, a Discrete observation is its state's number, as in a table `P`."""
        n_actions = self.n_actions
        sources = self._stand_ins()[:, None] * n_actions + np.arange(n_actions)
        counts = np.array(self.counts)[sources]
        rewards = np.array(self.paid)[sources] / counts.clip(min=1)
        entries = [
            (pair, successor, ended, count / self.counts[source])
            for pair, source in enumerate(sources.ravel().tolist())
            for (successor, ended), count in self.outcomes[source].items()
        ]
        # An action that was never tried, beside some that were, is taken for a waste of a step.
        untried = (counts == 0) & counts.any(axis=1, keepdims=True)
        lacking = untried & np.isin(sources, list(self.forbidden))
        rewards[untried] = min(0, rewards.min())
        rewards[lacking] = -np.inf
        wasted = np.flatnonzero(untried & ~lacking).tolist()
        entries += [(pair, pair // n_actions, False, 1.0) for pair in wasted]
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
        store = TableStore.from_entries(
            table, ends, placed(rewards), interface, start, may_fall_short=True
        )
        store.endless = bool(counts.any(axis=1).all() and not ends.any())
        return store

    def _stand_ins(self) -> np.ndarray:
        """Whose steps each state takes: its own, or where time ran out, its predecessor's.

        A state that was never left is an end. That is right where its observation says that the
        episode is over. But if episodes are also cut in states that play goes on from, the clock is
        hidden, and an end there would be a way out that the real environment does not offer.
        """
        left, stand_ins = self.per_pair(self.counts).sum(axis=1), np.arange(len(self))
        timed = (steps for state, (steps, _) in self._cuts.items() if left[state])
        limit = min(timed, default=np.inf)
        for state, (steps, predecessor) in self._cuts.items():
            if steps >= limit and not left[state]:
                stand_ins[state] = predecessor
        return stand_ins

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
