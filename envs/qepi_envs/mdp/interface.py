"""How an environment's observations and actions map to an MDP's states and action numbers."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import ModelError, brief, is_integer
from qepi_envs.mdp.catalogue import UNSEEN, Catalogue
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.readout import flatten

ToState = Callable[[np.ndarray], np.ndarray]
Outcomes = tuple[np.ndarray, np.ndarray, np.ndarray]  # next states, rewards, terminated
Dynamics = Callable[[np.ndarray, Any], Outcomes]


@dataclass(frozen=True, eq=False)
class Interface:
    """All that a policy needs to know of an environment, which is nothing about its dynamics."""

    observation_space: spaces.Space
    action_space: spaces.Space
    actions: np.ndarray  # the environment's action for each action number
    idle_action: int = 0  # "no push": the action number that wins exact ties
    grid: Grid | None = None
    to_state: ToState | None = None
    catalogue: Catalogue | None = None  # where the states were found by exploring
    repeat: int = 1  # the real steps for which the model holds each action

    @classmethod
    def counting(
        cls, n_states: int, n_actions: int, idle_action: int = 0, grid: Grid | None = None
    ) -> "Interface":
        """Observations are state numbers, and actions are action numbers."""
        actions = np.arange(n_actions)
        return cls(
            spaces.Discrete(n_states), spaces.Discrete(n_actions), actions, idle_action, grid
        )

    def but(self, **changes: Any) -> "Interface":
        return dataclasses.replace(self, **changes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a table with one entry per state."""
        if self.grid is not None:
            return self.grid.shape
        if self.catalogue is not None:
            return self.catalogue.keys.shape
        assert isinstance(self.observation_space, spaces.Discrete)
        return (int(self.observation_space.n),)

    @property
    def the_grid(self) -> Grid:
        """For callers that know that there is one."""
        assert self.grid is not None
        return self.grid

    @cached_property
    def counts(self) -> bool:
        """Whether states are whole numbers, as in a gridworld."""
        return self.to_state is None and np.issubdtype(self.observation_space.dtype, np.integer)

    def locate(self, observation: Any) -> tuple[np.ndarray, np.ndarray]:
        """The states that stand for one observation, and their weights: 0 if it is unseen."""
        if self.catalogue is not None:
            number = self.catalogue.number(observation)
            return np.array([number]), np.array([float(number != UNSEEN)])
        if isinstance(self.observation_space, spaces.Discrete):
            return np.array([observation - self.observation_space.start]), np.ones(1)
        return self.the_grid.around(self.points([observation])[0])

    def blend(self, table: np.ndarray, observation: Any, unseen: float = 0) -> np.ndarray:
        """A table of states x actions, at one observation."""
        states, weights = self.locate(observation)
        if not weights.any():
            return np.full(table.shape[1], unseen, float)
        return weights[weights > 0] @ table[states[weights > 0]]  # 0 times -inf is no number

    def points(self, observations: list[Any]) -> np.ndarray:
        """`states`, for observations just as the environment gave them."""
        return self.states_of(np.array([flatten(self.observation_space, x) for x in observations]))

    def states_of(self, numbers: np.ndarray) -> np.ndarray:
        """`states`, for observations that were flattened."""
        shape = self.observation_space.shape
        return self.states(numbers if shape is None else numbers.reshape(-1, *shape))

    def best(self, scores: np.ndarray) -> np.ndarray:
        """The best action number in each row. The idle one wins exact ties, and then the lowest."""
        choices = scores.argmax(axis=1)
        idle_will_do = scores[:, self.idle_action] >= scores[np.arange(len(scores)), choices]
        choices[idle_will_do] = self.idle_action
        return choices

    def states(self, observations: np.ndarray) -> np.ndarray:
        """The points in state space that a batch of observations stands for."""
        assert self.grid is not None
        if self.to_state is None:
            return observations.reshape(-1, self.grid.ndim)
        states = np.asarray(self.to_state(observations), dtype=float)
        expected = (len(observations), self.grid.ndim)
        if self.grid.ndim == 1 and states.shape == expected[:1]:
            return states[:, None]
        if states.shape != expected:
            raise ModelError(
                f"to_state turned observations of shape {observations.shape} into shape "
                f"{states.shape}, not {expected}. It takes a batch, and returns one row for each."
            )
        return states


def list_actions(space: spaces.Space, actions: Any) -> np.ndarray:
    """The finite set of actions to plan with. For a Box, `actions` gives levels or lists them."""
    if actions is not None and not isinstance(space, spaces.Box):
        raise ValueError(f"actions= is for Box action spaces; {space} is finite. Leave it out.")
    if isinstance(space, spaces.Discrete):
        return np.arange(space.n, dtype=np.int64) + int(space.start)
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        _require_few(part_sizes(space))
        listed = combinations(part_sizes(space)).reshape(-1, *space.shape)
        return (listed + getattr(space, "start", 0)).astype(space.dtype)
    if not isinstance(space, spaces.Box):
        raise ModelError(
            "The action space must be Discrete, MultiDiscrete, MultiBinary or Box, got "
            f"{brief(space)}. "
            "Number its actions with a gymnasium.ActionWrapper."
        )
    width = space.low.size
    if np.ndim(actions) == 0:
        listed = _spread_levels(space, [actions] * width)
    elif np.shape(actions) == (width,) and all(map(is_integer, actions)):
        listed = _spread_levels(space, actions)
    else:
        listed = np.asarray(actions, dtype=float)
    if not listed.size or listed.size != len(listed) * width:
        raise ValueError(f"actions must list actions of shape {space.shape}, got {actions!r}.")
    listed = listed.reshape(-1, *space.shape).astype(space.dtype)
    for action in listed:
        if not space.contains(np.asarray(action)):
            raise ValueError(f"actions holds {action}, which is outside the action space {space}.")
    return listed


def part_sizes(space: spaces.Space) -> list[int]:
    """For an action of several parts, how many choices each has."""
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        return np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel().tolist()
    return []


def combinations(sizes: list[int]) -> np.ndarray:
    """The choice in each part, by action number."""
    return np.indices(sizes).reshape(len(sizes), -1).T


def _spread_levels(space: spaces.Box, levels: Any) -> np.ndarray:
    if not all(is_integer(n) and n >= 2 for n in levels):
        raise ValueError(f"actions needs at least 2 levels per axis, got {list(levels)}.")
    if not space.is_bounded():
        raise ModelError(f"{space} is unbounded, so list the actions to use: actions=[...].")
    _require_few(levels)
    ends = zip(space.low.ravel().tolist(), space.high.ravel().tolist(), levels, strict=True)
    return np.array(list(itertools.product(*(np.linspace(*axis) for axis in ends))))


def _require_few(counts: Any) -> None:
    if math.prod(map(int, counts)) > 10**5:
        raise ModelError(
            f"{math.prod(map(int, counts)):,} actions are too many to try in every state. Offer "
            "fewer, with a gymnasium.ActionWrapper."
        )
