"""How a model is kept. Solvers work on this; users see it only through `FiniteMDP`."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from qepi_envs.mdp.discretizer import Discretizer

ENDED = np.iinfo(np.uint32).max  # in place of a cell, where the transition ends the episode


class GridArrays(NamedTuple):
    """Flat arrays, ordered by state, action, sample and then axis."""

    rewards: np.ndarray  # states x actions
    targets: np.ndarray  # the lowest vertex of the cell, or ENDED
    fractions: np.ndarray
    strides: tuple[np.uint64, ...]
    samples: int | None  # None for 1, which compiles to code without the loop


class TableArrays(NamedTuple):
    """A CSR matrix with one row per state and action."""

    rewards: np.ndarray
    targets: np.ndarray
    chances: np.ndarray
    row_starts: np.ndarray
    row_stops: np.ndarray


Arrays = GridArrays | TableArrays


class Store(ABC):
    can_end: bool

    def __init__(self, rewards: np.ndarray, discretizer: Discretizer) -> None:
        self.rewards = rewards
        self.discretizer = discretizer
        self.rewards.flags.writeable = False
        self.n_states, self.n_actions = rewards.shape

    @property
    @abstractmethod
    def arrays(self) -> Arrays:
        """The model as compiled kernels take it."""

    @abstractmethod
    def rows(self, states: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        """One row of transition probabilities for each pair of a state and an action."""

    @abstractmethod
    def draw(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A successor for each pair of a state and an action, or -1 where the episode ends."""

    def with_rewards(self, rewards: np.ndarray) -> Self:
        """The same transitions, with these rewards."""
        other = copy.copy(self)
        other.rewards = np.array(rewards, self.rewards.dtype, order="C")
        other.rewards.flags.writeable = False
        vars(other).pop("arrays", None)  # cached, with the old rewards
        return other

    def endings(self, state: int, action: int) -> list[tuple[float, int]]:
        """The ends of an episode whose last state is known, as (probability, last state)."""
        return []

    def start_weights(self) -> np.ndarray:
        return np.ones(self.n_states)

    def linear_system(
        self, policy: np.ndarray, gamma: float
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """A = I - gamma P and b = r for this policy, so that its values solve A x = b."""
        states = np.arange(self.n_states)
        matrix = sparse.eye_array(self.n_states, format="csr") - gamma * self.rows(states, policy)
        return matrix, self.rewards[states, policy].astype(float)
