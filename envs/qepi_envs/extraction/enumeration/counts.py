"""Transition counts: what every step led to, and the model that follows from that."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import sparse

from qepi_envs.errors import ModelError, brief
from qepi_envs.extraction.draft import DraftSolution
from qepi_envs.extraction.enumeration.budget import Budget
from qepi_envs.mdp.discretizer import IndexDiscretizer
from qepi_envs.mdp.observations import (
    has_nan,
    is_float_box,
    key_of,
    leaf_spaces,
    quick_copy,
    quick_key,
)
from qepi_envs.mdp.table_store import TableStore

USUAL_SAMPLES = 256  # of a noisy step, which is enough to see rare risks
_MOST_SAMPLES = 8192


class TransitionCounts:
    """States are numbered as they are found. A pair is `state * n_actions + action`."""

    def __init__(self, discretizer: IndexDiscretizer, budget: Budget) -> None:
        """`discretizer` gives the spaces and the actions. Its keys are still to be found."""
        self.discretizer = discretizer
        self.budget = budget
        self.n_actions = len(discretizer.actions)
        self.starts: list[int] = []  # per state: the resets that led to it
        self.samples: list[int] = []  # per pair
        self.masked: set[int] = set()  # the pairs that the environment's mask ruled out
        self.with_nan: dict[int, Any] = {}  # by state: its observation, if that has a NaN
        # These three have an entry for each sample.
        self.pairs = array("q")
        self.successors = array("q")  # ~successor, where it ends the episode
        self.rewards = array("d")
        self.by_quick_key: dict[Any, int] = {}
        self._by_key: dict[int, int] = {}
        self._time_outs: dict[int, tuple[int, int]] = {}  # by state: the fewest steps, and whence
        self._is_discrete = isinstance(discretizer.observation_space, spaces.Discrete)
        self._has_floats = any(map(is_float_box, leaf_spaces(discretizer.observation_space)))
        self._observations: list[Any] = []  # by state
        self._untried = [0] * self.n_actions

    def __len__(self) -> int:
        return len(self.starts)

    def find(self, observation: Any, missing: int | None = None) -> int | None:
        try:
            return self.by_quick_key[quick_key(observation)]
        except (KeyError, TypeError):
            return self._by_key.get(self._key(observation), missing)

    def number(self, observation: Any) -> int:
        try:
            quick = quick_key(observation)
            number = self.by_quick_key.get(quick)
        except TypeError:  # of a kind that only `key_of` can read
            number = quick = None
        if number is not None:
            return number
        size = len(self.starts)
        number = self._by_key.setdefault(self._key(observation), size)
        if quick is not None:
            self.by_quick_key[quick] = number
        if number == size:
            self.starts.append(0)
            self.samples += self._untried
            self._observations.append(
                int(observation) if self._is_discrete else quick_copy(observation)
            )
            if self._has_floats and has_nan(self.discretizer.observation_space, observation):
                self.with_nan[number] = self._observations[number]
        return number

    def add(self, pair: int, successor: int, reward: float, ended: bool) -> None:
        self.pairs.append(pair)
        self.successors.append(~successor if ended else successor)
        self.rewards.append(reward)
        self.samples[pair] += 1

    def forget(self, since: int) -> None:
        """Drop all samples but the first `since`. The states that they found stay."""
        for pair in self.pairs[since:]:
            self.samples[pair] -= 1
        del self.pairs[since:], self.successors[since:], self.rewards[since:]

    def allow(self, state: int, legal: Sequence[int]) -> None:
        if len(legal) < self.n_actions:
            lacking = set(range(self.n_actions)).difference(legal)
            self.masked.update(state * self.n_actions + action for action in lacking)

    def time_out(self, state: int, successor: int, steps: int) -> None:
        """Time ran out between these two, after `steps` steps."""
        self._time_outs[successor] = min(
            self._time_outs.get(successor, (steps, state)), (steps, state)
        )

    def resolve_ends(self, samples: list[int]) -> None:
        """Mark these timed-out samples as terminal, where their transition was so in another."""
        successors = np.array(self.successors)
        steps = np.array(self.pairs) * len(self) + np.maximum(successors, ~successors)
        for sample in np.array(samples, int)[np.isin(steps[samples], steps[successors < 0])]:
            self.successors[sample] = min(successors[sample], ~successors[sample])

    @property
    def has_ends(self) -> bool:
        return bool(np.min(self.successors, initial=0) < 0)

    @property
    def is_endless(self) -> bool:
        was_left = self.per_pair(self.samples).sum(axis=1) > 0
        return bool(was_left[self._stand_ins()].all()) and not self.has_ends

    def per_pair(self, numbers: Any) -> np.ndarray:
        return np.reshape(numbers, (len(self), self.n_actions))

    def means(self, per_sample: Any = None) -> np.ndarray:
        """For each state and action: by default, of the rewards. 0 where there are no samples."""
        weights = np.array(self.rewards) if per_sample is None else per_sample
        sums = np.bincount(np.array(self.pairs), weights, len(self.samples))
        return self.per_pair(sums / np.maximum(self.samples, 1))

    def varied(self) -> np.ndarray:
        """The states and actions that have had two different results."""
        pairs = np.array(self.pairs)
        unlike = np.zeros(len(pairs), bool)
        for column in (np.array(self.successors), np.array(self.rewards)):
            one = np.empty(len(self.samples), column.dtype)
            one[pairs] = column
            unlike |= np.abs(column - one[pairs]) > 1e-9 * np.abs(column)
        return self.means(unlike) > 0

    def one_sample_each(self) -> Callable[[int], tuple[int | None, float]]:
        """For a pair: a successor that it had, or None for an end, and the reward."""
        places = np.zeros(len(self.samples), np.int64)
        places[np.array(self.pairs)] = np.arange(len(self.pairs))

        def sample(pair: int) -> tuple[int | None, float]:
            place = places[pair]
            successor = self.successors[place]
            return None if successor < 0 else successor, self.rewards[place]

        return sample

    def stakes(self) -> np.ndarray:
        """For each action that is in doubt as its state's best, what more samples may gain.

        That is its value's error, times the policy's visits to the state. For others it is 0.
        """
        draft = DraftSolution(self.model())
        counts = self.per_pair(self.samples)
        deviations = self._deviations(draft)
        standard_errors = np.sqrt(self.means(deviations**2) / counts.clip(min=1))
        errors = 3 * standard_errors
        could_be_best = draft.q + errors >= (draft.q - errors).max(axis=1, keepdims=True)
        negligible = 1e-3 * np.abs(draft.values).max()
        matters = (errors * could_be_best).max(axis=1) > negligible
        contested = could_be_best & (matters & (could_be_best.sum(axis=1) > 1))[:, None]
        errors *= contested & (counts < _MOST_SAMPLES)

        # An action may seem best only because its few samples missed a risk that others have met.
        unseen = -deviations.min() / counts.clip(min=1)
        is_best = draft.q == draft.q.max(axis=1, keepdims=True)
        is_untested = is_best & (counts > 1) & (counts < USUAL_SAMPLES) & (unseen > negligible)

        # The policy may avoid a state only because that state's samples were unlucky.
        optimist = draft.with_bonus(standard_errors)
        starts = np.array(self.starts, float)
        visits = draft.visits(starts) + optimist.visits(starts) + 1e-9
        return visits[:, None] * (errors + unseen * is_untested)

    def errors(self, draft: DraftSolution) -> np.ndarray:
        """Half of what the earlier and the later samples disagree by, on each action value."""
        pairs = np.array(self.pairs)
        counts = np.array(self.samples)
        ranks = np.empty(len(pairs), np.int64)
        ranks[np.argsort(pairs, kind="stable")] = np.arange(len(pairs))
        ranks -= (np.cumsum(counts) - counts)[pairs]
        return self.means(self._deviations(draft) * np.where(2 * ranks < counts[pairs], 1, -1))

    def model(self, final: bool = False) -> TableStore:
        """In the final one, a Discrete observation is its state's number, as in a table `P`."""
        n_actions = self.n_actions
        samples = self.per_pair(self.samples)
        rewards = self.means()
        # An action that was never tried, beside some that were, is taken for a waste of a step.
        untried = (samples == 0) & samples.any(axis=1, keepdims=True)
        masked = np.zeros(samples.shape, bool)
        masked.flat[list(self.masked)] = True
        rewards[untried] = min(0, rewards.min())
        rewards[untried & masked] = -np.inf
        wasted = np.flatnonzero(untried & ~masked)
        pairs = np.append(np.array(self.pairs), wasted)
        successors = np.append(np.array(self.successors), wasted // n_actions)
        chances = 1 / samples.clip(min=1).ravel()[pairs]

        places, size = self._places(final)

        def placed(per_state: np.ndarray, fill: int = 0) -> np.ndarray:
            table = np.full((size, *per_state.shape[1:]), fill, per_state.dtype)
            table[places] = per_state
            return table

        sources = self._stand_ins()
        empty_row = samples.size
        rows = placed(sources[:, None] * n_actions + np.arange(n_actions), fill=empty_row).ravel()
        ends = successors < 0
        targets = places[np.maximum(successors, ~successors)]
        continuing, ending = (
            sparse.csr_array((chances[keep], (pairs[keep], targets[keep])), (empty_row + 1, size))
            for keep in (~ends, ends)
        )
        keys = placed(np.array(list(self._by_key), np.uint64))
        return TableStore(
            continuing[rows],
            ending[rows],
            placed(rewards[sources]),
            replace(self.discretizer, keys=keys, seen=self._observations),
            placed(np.array(self.starts, float)),
            may_fall_short=True,
        )

    def _deviations(self, draft: DraftSolution) -> np.ndarray:
        """Of each sample's value from its pair's mean."""
        successors = np.array(self.successors)
        onward = np.where(successors < 0, 0, draft.values[successors.clip(min=0)])
        values = np.array(self.rewards) + draft.gamma * onward
        return values - self.means(values).ravel()[np.array(self.pairs)]

    def _stand_ins(self) -> np.ndarray:
        """Whose steps each state takes: its own, or where time ran out, its predecessor's.

        A state that was never left is an end. That is right where its observation says that the
        episode is over. But if time also runs out in states that other episodes go on from, the
        time is hidden, and an end there would be a way out that the environment does not offer.
        """
        left = self.per_pair(self.samples).sum(axis=1)
        stand_ins = np.arange(len(self))
        timed = (steps for state, (steps, _) in self._time_outs.items() if left[state])
        limit = min(timed, default=np.inf)
        for state, (steps, predecessor) in self._time_outs.items():
            if steps >= limit and not left[state]:
                stand_ins[state] = predecessor
        return stand_ins

    def _places(self, final: bool) -> tuple[np.ndarray, int]:
        """Each state's number in the model, and the number of states there."""
        if final and self._is_discrete:
            space: Any = self.discretizer.observation_space
            numbers = np.array(self._observations) - space.start
            if 0 <= numbers.min() <= numbers.max() < space.n <= self.budget.most_states:
                return numbers, int(space.n)
        return np.arange(len(self)), len(self)

    def _key(self, observation: Any) -> int:
        space = self.discretizer.observation_space
        try:
            return key_of(space, observation)
        except (LookupError, TypeError, ValueError) as error:
            raise ModelError(
                f"The observation {brief(observation)} is not of the observation space, "
                f"{brief(space)}: {brief(error)}. Make the two agree."
            ) from error
