"""The model of finitely many observations: what followed each pair of a state and an action."""

import numpy as np
from gymnasium import spaces
from scipy import sparse
from scipy.spatial import KDTree

from qepi_envs.errors import ModelError
from qepi_envs.learned.log import Log, holds_integers, mask_columns
from qepi_envs.learned.model import Accuracy, Prediction, Stance
from qepi_envs.mdp.actions import default_actions
from qepi_envs.mdp.discretizer import Discretizer
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.mdp.table_store import TableStore

FEW_TRIES = 10  # of an action in a state, where steps are noisy
_GAMMA = 0.98  # of the logged policy's values, by which the noise of a step is judged
_SWEEPS = 150
_PENALTY = 2.0  # standard errors
_BONUS = 1.0
_PRIOR_STEPS = 4  # that the variance of all states counts for, in each one's own


def count_actions(space: spaces.Space) -> float:
    """How many a planner would try. Infinity if they cannot be listed."""
    try:
        return len(default_actions(space))
    except ModelError:
        return np.inf


def is_countable(log: Log, space: spaces.Space) -> bool:
    """Whether the observations are categories, or numbers of which few keep coming back."""
    if not any(isinstance(part, spaces.Box) for part in leaf_spaces(space)):
        return True
    sample = log.observations[:: 1 + len(log) // 50_000]
    are_integers = (holds_integers(space) | (sample == np.rint(sample))).all()
    distinct = _number(sample).max() + 1
    return log.is_still or distinct <= len(sample) / (2 if are_integers else 20)


class CountModel:
    """An action that was never tried, or that a mask forbids, leaves the state as it is.

    Attributes:
        observations: The flattened observation of each state.
        actions: The action of each number. One of a Box counts as the nearest of these.
        is_noisy: Whether a state and an action ever had two outcomes.
    """

    def __init__(self, log: Log, action_space: spaces.Space) -> None:
        self._log = log
        seen = np.concatenate([log.observations, log.next_observations])
        numbers = _number(seen)
        self.observations = np.empty((numbers.max() + 1, seen.shape[1]))
        self.observations[numbers] = seen
        self._states = {tuple(row): state for state, row in enumerate(self.observations.tolist())}
        self.actions = default_actions(action_space)
        listed = self.actions.reshape(len(self.actions), -1).astype(float)
        self._action_finder = KDTree(listed)
        self._shape = n_states, n_actions = len(self.observations), len(listed)

        self._before, self._after = np.split(numbers, 2)
        self._pairs = self._before * n_actions + self._action_finder.query(log.actions)[1]
        self._order = np.argsort(self._pairs, kind="stable")
        self._counts = np.bincount(self._pairs, minlength=n_states * n_actions)
        self._firsts = self._counts.cumsum() - self._counts

        self._masks = np.ones((n_states, log.action_masks.shape[1]), bool)
        self._masks[self._before] = log.action_masks
        self._legal = self._masks[:, mask_columns(action_space, listed)].all(axis=2).ravel()
        self._noise = self._measure_noise()
        first_tries = self._order[self._firsts[self._pairs]]
        self.is_noisy = bool(self._noise.any() or (self._after != self._after[first_tries]).any())
        self._adjustments = {stance: self._adjust(stance) for stance in Stance}

    def _measure_noise(self) -> np.ndarray:
        """For each state, how much the worth of one action's outcome varies by chance."""
        n_states, n_actions = self._shape
        log = self._log
        visits = np.bincount(self._before, minlength=n_states)
        share = 1 / visits[self._before]
        moves = sparse.csr_array(
            (_GAMMA * share * ~log.terminations, (self._before, self._after)), (n_states, n_states)
        )
        rewards = np.bincount(self._before, share * log.rewards, n_states)
        values = np.zeros(n_states)
        for _ in range(_SWEEPS):
            values = rewards + moves @ values
            values[visits == 0] = values[visits > 0].mean()
        worth = log.rewards + _GAMMA * values[self._after] * ~log.terminations
        squares = np.bincount(self._before, (worth - self._mean(worth)[self._pairs]) ** 2, n_states)
        freedom = (self._counts - 1).clip(min=0).reshape(n_states, n_actions).sum(axis=1)
        overall = squares.sum() / max(freedom.sum(), 1)
        noise = np.sqrt((squares + _PRIOR_STEPS * overall) / (freedom + _PRIOR_STEPS))
        return np.where(noise > 1e-9 * log.typical_reward, noise, 0)

    def _mean(self, by_step: np.ndarray) -> np.ndarray:
        return np.bincount(self._pairs, by_step, len(self._counts)) / self._counts.clip(min=1)

    def _adjust(self, stance: Stance) -> np.ndarray:
        """What is added to each pair's logged rewards. For an untried pair, it is the reward."""
        log = self._log
        errors = 1 / np.sqrt(self._counts.clip(min=1)).reshape(self._shape)
        noise = self._noise[:, None]
        untried = np.full(len(self._counts), log.worst_reward)
        if stance is Stance.OPTIMISTIC:
            # Noise may hide a better action, or an outcome that has not come up yet.
            added = _BONUS * (noise * errors + self.is_noisy * log.typical_reward * errors**2)
            untried[self._legal] = max(0, log.rewards.max()) + log.typical_reward + added.max()
        elif stance is Stance.PESSIMISTIC:
            # The state's most tried action has none, or the logged policy would seem worse.
            added = -_PENALTY * noise * (errors - errors.min(axis=1, keepdims=True))
        else:
            added = np.zeros(self._shape)
        return np.where(self._counts > 0, added.ravel(), untried)

    def store(self, discretizer: Discretizer, stance: Stance) -> TableStore:
        """The counts as a table."""
        log = self._log
        n_states, n_actions = self._shape
        # A state that no step left would be a trap, so it is left out where a pair can spare it.
        leads_on = log.terminations | np.isin(self._after, self._before)
        rows = leads_on | ~np.isin(self._pairs, self._pairs[leads_on])
        pairs = self._pairs[rows]
        counts = np.bincount(pairs, minlength=len(self._counts))
        rewards = np.bincount(pairs, log.rewards[rows] / counts[pairs], len(counts))
        untried = np.flatnonzero(counts == 0)
        acted_in = np.append(self._before, self._after[~log.terminations])
        is_final = ~np.isin(untried // n_actions, acted_in)
        rewards += self._adjustments[stance]
        rewards[untried[is_final]] = 0
        chances = np.append(1 / counts[pairs], np.ones(len(untried)))
        places = np.append(pairs, untried), np.append(self._after[rows], untried // n_actions)
        return TableStore.from_entries(
            sparse.coo_array((chances, places), (len(counts), n_states)),
            np.append(log.terminations[rows], is_final),
            rewards.reshape(self._shape),
            discretizer,
            np.bincount(self._before[log.starts], minlength=n_states).astype(float),
        )

    def step(
        self,
        observations: np.ndarray,
        actions: np.ndarray,
        rng: np.random.Generator,
        stance: Stance,
    ) -> Prediction:
        pairs = self._pairs_of(observations, actions)
        counts = self._counts[pairs]
        tried = counts > 0
        rows = self._order[(self._firsts[pairs] + rng.integers(counts.clip(min=1))) * tried]
        return Prediction(
            np.where(tried[:, None], self._log.next_observations[rows], observations),
            self._log.rewards[rows] * tried + self._adjustments[stance][pairs],
            self._log.terminations[rows] & tried,
            (counts < (FEW_TRIES if self.is_noisy else 1)).astype(float),
        )

    def masks(self, observations: np.ndarray) -> np.ndarray:
        return self._masks[self._states_of(observations)]

    def untried(self, observation: np.ndarray) -> np.ndarray:
        """For each action number, whether the log lacks it at this flattened observation."""
        (state,) = self._states_of(observation[None])
        return (self._counts.reshape(self._shape)[state] == 0) | (state < 0)

    def accuracy(self, log: Log, rows: np.ndarray) -> Accuracy:
        held_out = log[rows]
        pairs = self._pairs_of(held_out.observations, held_out.actions)
        tried = (pairs >= 0) & (self._counts[pairs] > 0)
        n_states = self._shape[0]
        after = self._states_of(held_out.next_observations)
        foreseen = np.isin(pairs * n_states + after, self._pairs * n_states + self._after)
        foreseen &= tried & (after >= 0)
        means = self._mean(self._log.rewards)[pairs[tried]]
        error = np.sqrt(np.mean((held_out.rewards[tried] - means) ** 2)) if tried.any() else np.nan
        summary = (
            f"it had seen the state and action of {tried.mean():.1%}, and the outcome of "
            f"{foreseen.mean():.1%}, and its error in the reward is {error:.3g}"
        )
        return Accuracy(summary, foreseen.mean() < 0.5)

    def _states_of(self, observations: np.ndarray) -> np.ndarray:
        """-1 for one that the log lacks."""
        return np.array([self._states.get(tuple(row), -1) for row in observations.tolist()])

    def _pairs_of(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        numbers = self._action_finder.query(actions)[1]
        return self._states_of(observations) * self._shape[1] + numbers


def _number(rows: np.ndarray) -> np.ndarray:
    """Equal rows get one number, from 0 up. It is several times as quick as `np.unique(axis=0)`."""
    order = np.lexsort(rows.T[::-1])
    numbers = np.zeros(len(rows), int)
    numbers[order[1:]] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1).cumsum()
    return numbers
