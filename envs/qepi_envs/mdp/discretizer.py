"""Discretizers: from an environment's observations and actions to an MDP's states and actions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.observations import (
    flatten,
    flatten_batch,
    integer_observations,
    key_of,
    leaf_spaces,
    leaves,
    quick_copy,
    unbatch,
)

ToState = Callable[[np.ndarray], np.ndarray]

UNSEEN = -1  # the state number of an observation that an index does not hold
_MOST_SEARCHED = 10**6  # observations, for those that have an index's keys


@dataclass(frozen=True, eq=False, kw_only=True)
class Discretizer(ABC):
    """All that a tabular policy needs to know of an environment, which excludes its dynamics."""

    observation_space: spaces.Space
    action_space: spaces.Space
    actions: np.ndarray  # the environment's action for each action number
    idle_action: int = 0  # the action number that wins exact ties, such as "no push"
    repeat: int = 1  # the action repeat: real steps in one transition of the model
    grid: Grid | None = None  # where the states lie, if they are the vertices of a grid

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a table with one entry per state."""

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.observation_space.shape or ()

    def as_batch(self, given: Any) -> tuple[Any, bool]:
        """One observation or a batch, as `locate` takes it, and whether it was a batch.

        Input of the wrong form raises a LookupError, TypeError or ValueError.
        """
        array = self.as_array(given)
        if array.shape == self.observation_shape:
            return array[None], False
        if array.ndim == 0 or array.shape[1:] != self.observation_shape:
            raise ValueError("wrong shape")
        return array, True

    def as_array(self, given: Any) -> np.ndarray:
        return np.asarray(given, float)

    def stack(self, observations: Sequence[Any]) -> Any:
        """A batch for `locate`, from observations just as the environment gave them."""
        rows = np.array([flatten(self.observation_space, each) for each in observations])
        return rows.reshape(-1, *self.observation_shape)

    @abstractmethod
    def locate(self, batch: Any) -> tuple[np.ndarray, np.ndarray]:
        """A row of states for each observation, and a row of their weights: 0 if it is unseen."""

    @abstractmethod
    def values_at(self, table: np.ndarray, observation: Any, unseen: float = 0.0) -> np.ndarray:
        """The row of a states x actions table at one observation. It is quicker than `locate`."""

    def greedy(self, scores: np.ndarray) -> np.ndarray:
        """The best action number in each row. The idle one wins exact ties, and then the lowest."""
        choices = scores.argmax(axis=1)
        idle_will_do = scores[:, self.idle_action] >= scores[np.arange(len(scores)), choices]
        choices[idle_will_do] = self.idle_action
        return choices


@dataclass(frozen=True, eq=False, kw_only=True)
class IdentityDiscretizer(Discretizer):
    """Observations are Discrete, and each is a state."""

    observation_space: spaces.Discrete

    @classmethod
    def of_size(cls, n_states: int, n_actions: int, **fields: Any) -> "IdentityDiscretizer":
        """Observations are state numbers, and actions are action numbers."""
        return cls(
            observation_space=spaces.Discrete(n_states),
            action_space=spaces.Discrete(n_actions),
            actions=np.arange(n_actions),
            **fields,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.grid else (int(self.observation_space.n),)

    def locate(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _offsets(self.observation_space, batch)[:, None], np.ones((len(batch), 1))

    def values_at(self, table: np.ndarray, observation: Any, unseen: float = 0.0) -> np.ndarray:
        return table[observation - self.observation_space.start]


class Keyed(NamedTuple):
    key: int
    observation: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexDiscretizer(Discretizer):
    """An index of the observations that state enumeration found, in any space."""

    keys: np.ndarray  # `key_of` each state's observation, or 0 for a state that was never reached
    # The observations behind the keys, in any order. A file does not keep them.
    seen: Sequence[Any] = field(default=(), repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.keys.shape

    def as_batch(self, given: Any) -> tuple[Any, bool]:
        observations = unbatch(self.observation_space, given)
        if observations is None:
            return self.stack([given]), False
        return self.stack(observations), True

    def stack(self, observations: Sequence[Any]) -> list[Keyed]:
        return [Keyed(key_of(self.observation_space, each), each) for each in observations]

    def locate(self, batch: list[Keyed]) -> tuple[np.ndarray, np.ndarray]:
        states = self.states_of([each.key for each in batch])
        for row in np.flatnonzero(states == UNSEEN):
            self._check_possible(batch[row].observation)
        return states[:, None], (states != UNSEEN).astype(float)[:, None]

    def values_at(self, table: np.ndarray, observation: Any, unseen: float = 0.0) -> np.ndarray:
        state = self._states.get(key_of(self.observation_space, observation))
        return np.full(table.shape[1], unseen) if state is None else table[state]

    def states_of(self, keys: Sequence[int]) -> np.ndarray:
        return np.array([self._states.get(key, UNSEEN) for key in keys], int)

    def observations(self) -> np.ndarray | list[Any]:
        """One for each state. Failing `seen`, a small space is searched for those with the keys."""
        space = self.observation_space
        if isinstance(space, spaces.Discrete) and not self.keys.all():
            return space.start + np.arange(space.n)  # only then has a state been left unreached
        found: dict[int, Any] = {}
        for observation in self.seen or integer_observations(space, _MOST_SEARCHED):
            if (state := self._states.get(key_of(space, observation))) is not None:
                found[state] = quick_copy(observation)
                if len(found) == len(self.keys):
                    listed = [found[state] for state in range(len(found))]
                    return listed if space.shape is None else np.array(listed, space.dtype)
        raise ModelError(
            "This model keeps only a hash of each observation, and they could not all be found "
            f"among the integers of {brief(space)}, of which {_MOST_SEARCHED:,} are searched at "
            "most. For the values at an observation, use agent.action_values(observation)."
        )

    @cached_property
    def _states(self) -> dict[int, int]:
        return {key: state for state, key in enumerate(self.keys.tolist()) if key}

    def _check_possible(self, observation: Any) -> None:
        space = self.observation_space
        if isinstance(space, spaces.Discrete):
            _offsets(space, np.array([observation], float))
        arrays = (value for part, value in leaves(space, observation) if part.shape)
        if not all(np.isfinite(array).all() for array in arrays):
            raise not_finite(observation)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridDiscretizer(Discretizer):
    """An observation stands for a point, which is interpolated between the vertices of a grid."""

    grid: Grid = field()
    to_state: ToState | None = None  # None where the observation is the point itself

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @cached_property
    def observation_shape(self) -> tuple[int, ...]:
        """A Dict or a Tuple is read as one vector."""
        if self.observation_space.shape is not None:
            return self.observation_space.shape
        return (sum(math.prod(part.shape or ()) for part in leaf_spaces(self.observation_space)),)

    @cached_property
    def is_integer(self) -> bool:
        """Whether observations are the integer coordinates of the state, as in a gridworld."""
        return self.to_state is None and np.issubdtype(self.observation_space.dtype, np.integer)

    def as_array(self, given: Any) -> np.ndarray:
        if self.observation_space.shape is None:
            return flatten_batch(self.observation_space, given)
        return np.asarray(given, float)

    def locate(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.vertex_weights(*self.grid.locate(self.finite_points(batch)))

    def values_at(self, table: np.ndarray, observation: Any, unseen: float = 0.0) -> np.ndarray:
        from qepi_envs.mdp.lookup import locate_point  # it loads Numba, which building never needs

        point = self.points(flatten(self.observation_space, observation)[None])[0]
        vertices = np.zeros(2**self.grid.ndim, np.int64)
        weights = np.ones(len(vertices))
        if not locate_point(self.grid.axes, point, vertices, weights):
            raise not_finite(observation)
        scores = table[vertices]
        if scores.min() > -np.inf:
            return weights @ scores
        return interpolate(scores[None], weights[None])[0]

    def points(self, batch: np.ndarray) -> np.ndarray:
        """The point in state space for each observation of a batch, which may be flattened."""
        ndim = self.grid.ndim
        if self.to_state is None:
            return batch.reshape(-1, ndim)
        batch = batch.reshape(-1, *self.observation_shape)
        points = np.asarray(self.to_state(batch), dtype=float)
        if ndim == 1 and points.shape == (len(batch),):
            return points[:, None]
        if points.shape != (len(batch), ndim):
            raise ModelError(
                f"to_state turned observations of shape {batch.shape} into shape {points.shape}, "
                f"not {(len(batch), ndim)}. It takes a batch, and returns one row for each."
            )
        return points

    def points_of(self, observations: Sequence[Any]) -> np.ndarray:
        """`points`, for observations just as the environment gave them."""
        return self.points(self.stack(observations))

    def finite_points(self, batch: np.ndarray) -> np.ndarray:
        if not np.isfinite(batch).all():  # before to_state, which could hide it
            raise not_finite(batch)
        points = self.points(batch)
        if self.to_state and not np.isfinite(points).all():
            raise not_finite(batch)
        return points


def interpolate(scores: np.ndarray, weights: np.ndarray, unseen: float = 0.0) -> np.ndarray:
    """Weighs `scores`, of shape observations x states x actions, by the weights of `locate`.

    An action that some of the states lack, and so have -inf for, is weighed over the others.
    """
    is_legal = scores > -np.inf
    if is_legal.all():
        rows = (scores * weights[..., None]).sum(axis=1)
    else:
        totals = (np.where(is_legal, scores, 0) * weights[..., None]).sum(axis=1)
        shares = legal_shares(scores, weights)
        rows = np.divide(totals, shares, out=np.full(totals.shape, -np.inf), where=shares > 0)
    rows[~weights.any(axis=1)] = unseen
    return rows


def legal_shares(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each observation and action, the weight of the states that have the action."""
    return ((scores > -np.inf) * weights[..., None]).sum(axis=1)


def not_finite(observation: Any) -> ValueError:
    return ValueError(
        f"The observation {observation}, or the state that it maps to, has a NaN or an infinity. "
        "Check the environment and its wrappers."
    )


def _offsets(space: spaces.Discrete, batch: np.ndarray) -> np.ndarray:
    offsets = batch - space.start
    valid = (offsets >= 0) & (offsets < space.n) & (offsets == np.floor(offsets))
    if not valid.all():
        raise ValueError(f"Observation {batch[~valid][0]:g} is not in {space}.")
    return offsets.astype(int)
