"""Keeps what every step led to, and turns that into a model."""

from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import sparse

from qepi_envs.errors import ModelError, brief
from qepi_envs.extraction.enumeration.effort import Effort
from qepi_envs.mdp.catalogue import Catalogue, key_of, quick_key
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.rough import Rough
from qepi_envs.mdp.table_store import TableStore

MOST_SAMPLES = 8192


class Tally:
    """States are numbered as they are found, and pair `state * n_actions + action` likewise."""

    def __init__(self, layout: Interface, effort: Effort) -> None:
        self.layout, self.effort, self.n_actions = layout, effort, len(layout.actions)
        self.starts: list[int] = []  # per state
        self.counts: list[int] = []  # per pair
        self.forbidden: set[int] = set()  # the pairs that the environment's mask ruled out
        # Per sample. A successor that ends the episode is kept as ~successor.
        self.pairs, self.successors, self.rewards = array("q"), array("q"), array("d")
        self._cuts: dict[int, tuple[int, int]] = {}  # by state: the fewest steps, and from where
        self._numbers: dict[int, int] = {}  # by `key_of`
        self.known: dict[Any, int] = {}  # by `quick_key`
        self._discrete = (
            list[int]() if isinstance(layout.observation_space, spaces.Discrete) else None
        )
        self._untried = [0] * self.n_actions

    def __len__(self) -> int:
        return len(self.starts)

    def find(self, observation: Any, missing: int | None = None) -> int | None:
        try:
            return self.known[quick_key(observation)]
        except (KeyError, TypeError):
            return self._numbers.get(self._key(observation), missing)

    def number(self, observation: Any) -> int:
        try:
            number = self.known.get(quick := quick_key(observation))
        except TypeError:  # of a kind that only `key_of` can read
            number = quick = None
        if number is not None:
            return number
        size = len(self.starts)
        number = self._numbers.setdefault(self._key(observation), size)
        if quick is not None:
            self.known[quick] = number
        if number == size:
            self.starts.append(0)
            self.counts += self._untried
            if self._discrete is not None:
                self._discrete.append(int(observation))
        return number

    def add(self, pair: int, successor: int, reward: float, ended: bool) -> None:
        self.pairs.append(pair)
        self.successors.append(~successor if ended else successor)
        self.rewards.append(reward)
        self.counts[pair] += 1

    def forget(self, since: int) -> None:
        """Drop all samples but the first `since`. The states that they found stay."""
        for pair in self.pairs[since:]:
            self.counts[pair] -= 1
        del self.pairs[since:], self.successors[since:], self.rewards[since:]

    def allow(self, state: int, legal: Sequence[int]) -> None:
        if len(legal) < self.n_actions:
            lacking = set(range(self.n_actions)).difference(legal)
            self.forbidden.update(state * self.n_actions + action for action in lacking)

    def cut(self, state: int, successor: int, steps: int) -> None:
        """Time ran out between these two, after `steps` steps."""
        self._cuts[successor] = min(self._cuts.get(successor, (steps, state)), (steps, state))

    def settle_ends(self, samples: list[int]) -> None:
        """These came as time ran out. They are ends if the same step was one at another time."""
        pairs, successors = np.array(self.pairs), np.array(self.successors)
        steps = pairs * len(self) + np.maximum(successors, ~successors)
        for sample in np.array(samples, int)[np.isin(steps[samples], steps[successors < 0])]:
            self.successors[sample] = min(successors[sample], ~successors[sample])

    @property
    def has_ends(self) -> bool:
        return bool(np.min(self.successors, initial=0) < 0)

    @property
    def is_endless(self) -> bool:
        was_left = self.per_pair(self.counts).sum(axis=1) > 0
        return bool(was_left[self._stand_ins()].all()) and not self.has_ends

    def per_pair(self, numbers: Any) -> np.ndarray:
        return np.reshape(numbers, (len(self), self.n_actions))

    def means(self, per_sample: Any = None) -> np.ndarray:
        """For each state and action: by default, of the rewards. 0 where there are no samples."""
        weights = np.array(self.rewards) if per_sample is None else per_sample
        sums = np.bincount(np.array(self.pairs), weights, len(self.counts))
        return self.per_pair(sums / np.maximum(self.counts, 1))

    def varied(self) -> np.ndarray:
        """The states and actions that have had two different results."""
        pairs, unlike = np.array(self.pairs), False
        for column in (np.array(self.successors), np.array(self.rewards)):
            one = np.empty(len(self.counts), column.dtype)
            one[pairs] = column
            unlike |= np.abs(column - one[pairs]) > 1e-9 * np.abs(column)
        return self.means(unlike) > 0

    def first_samples(self) -> Callable[[int], tuple[int | None, float]]:
        """For a pair: a successor that it had, or None for an end, and the reward."""
        places = np.zeros(len(self.counts), np.int64)
        places[np.array(self.pairs)] = np.arange(len(self.pairs))

        def sample(pair: int) -> tuple[int | None, float]:
            successor = self.successors[place := places[pair]]
            return None if successor < 0 else successor, self.rewards[place]

        return sample

    def doubts(self) -> np.ndarray:
        """What may be at stake, for each action that could be its state's best beside another.

        It is greatest where the error is large, in the states that episodes pass through.
        """
        rough, counts = Rough(self.model()), self.per_pair(self.counts)
        deviations = self._deviations(rough)
        errors = 3 * np.sqrt(self.means(deviations**2) / counts.clip(min=1))
        could_be_best = rough.q + errors >= (rough.q - errors).max(axis=1, keepdims=True)
        matters = (errors * could_be_best).max(axis=1) > 1e-3 * np.abs(rough.values).max()
        contested = could_be_best & (matters & (could_be_best.sum(axis=1) > 1))[:, None]
        stakes = (rough.visits(np.array(self.starts, float)) + 1e-9)[:, None] * errors
        return np.where(contested & (counts < MOST_SAMPLES), stakes, 0)

    def errors(self, rough: Rough) -> np.ndarray:
        """Half of what the earlier and the later samples disagree by, on each action value."""
        pairs, counts = np.array(self.pairs), np.array(self.counts)
        ranks = np.empty(len(pairs), np.int64)
        ranks[np.argsort(pairs, kind="stable")] = np.arange(len(pairs))
        ranks -= (np.cumsum(counts) - counts)[pairs]
        return self.means(self._deviations(rough) * np.where(2 * ranks < counts[pairs], 1, -1))

    def model(self, final: bool = False) -> TableStore:
        """In the final one, a Discrete observation is its state's number, as in a table `P`."""
        size, n_actions = len(self), self.n_actions
        pairs, successors = np.array(self.pairs), np.array(self.successors)
        counts, rewards = self.per_pair(self.counts), self.means()
        # An action that was never tried, beside some that were, is taken for a waste of a step.
        untried = (counts == 0) & counts.any(axis=1, keepdims=True)
        lacking = np.zeros(counts.shape, bool)
        lacking.flat[list(self.forbidden)] = True
        rewards[untried] = min(0, rewards.min())
        rewards[untried & lacking] = -np.inf
        wasted = np.flatnonzero(untried & ~lacking)
        pairs, successors = np.append(pairs, wasted), np.append(successors, wasted // n_actions)
        chances = 1 / counts.clip(min=1).ravel()[pairs]

        places, sources = np.arange(size), self._stand_ins()
        if final and self._discrete and (numbers := self._numbers_in_space()) is not None:
            size, places = self.layout.shape[0], numbers

        def placed(per_state: np.ndarray, fill: int = 0) -> np.ndarray:
            table = np.full((size, *per_state.shape[1:]), fill, per_state.dtype)
            table[places] = per_state
            return table

        rows = placed(sources[:, None] * n_actions + np.arange(n_actions), fill=counts.size)
        ends, targets = successors < 0, places[np.maximum(successors, ~successors)]
        continuing, ending = (
            sparse.csr_array((chances[keep], (pairs[keep], targets[keep])), (counts.size + 1, size))
            for keep in (~ends, ends)
        )
        keys = placed(np.array(list(self._numbers), np.uint64))
        interface = self.layout.but(catalogue=Catalogue(self.layout.observation_space, keys))
        start, paid = placed(np.array(self.starts, float)), placed(rewards[sources])
        tables = continuing[rows.ravel()], ending[rows.ravel()]
        return TableStore(*tables, paid, interface, start, may_fall_short=True)

    def _deviations(self, rough: Rough) -> np.ndarray:
        """Of each sample's value from its pair's mean."""
        successors = np.array(self.successors)
        onward = np.where(successors < 0, 0, rough.values[successors.clip(min=0)])
        values = np.array(self.rewards) + rough.gamma * onward
        return values - self.means(values).ravel()[np.array(self.pairs)]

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

    def _numbers_in_space(self) -> np.ndarray | None:
        space: Any = self.layout.observation_space
        numbers = np.array(self._discrete) - space.start
        fit = 0 <= numbers.min() <= numbers.max() < space.n <= self.effort.most_states
        return numbers if fit else None

    def _key(self, observation: Any) -> int:
        space = self.layout.observation_space
        try:
            return key_of(space, observation)
        except (LookupError, TypeError, ValueError) as error:
            raise ModelError(
                f"The observation {brief(observation)} is not of the observation space, "
                f"{brief(space)}: {brief(error)}. Make the two agree."
            ) from error
