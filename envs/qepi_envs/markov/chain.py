"""A Markov chain with rewards. It may be periodic, have several closed classes, or end."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qepi_envs.markov.linear import solve

_ROUNDING = 1e-13  # a row that lacks less than this of summing to 1 never ends an episode
_FORGETTING = 1e-7  # per step, in the search for the busiest states


@dataclass(frozen=True, eq=False)
class MarkovChain:
    """A row of `transitions` sums to the chance that the episode goes on."""

    transitions: sparse.csr_array
    rewards: np.ndarray

    def within(self, states: np.ndarray) -> Self:
        """The chain on these states alone, which it must not be able to leave."""
        return type(self)(self.transitions[states][:, states], self.rewards[states])

    @cached_property
    def endings(self) -> np.ndarray:
        """For each state, the chance that its step ends the episode."""
        lacking = 1 - self.transitions.sum(axis=1)
        return np.where(lacking > _ROUNDING, lacking, 0)

    def values(self, discount: float) -> np.ndarray:
        """V = r + discount P V."""
        if discount < 1:
            leaks = 1 - discount + discount * self.endings
            return solve(discount * self.transitions, leaks, self.rewards)
        endless = np.flatnonzero((self.classes >= 0) & (self.rewards != 0))
        if len(endless):
            raise ValueError(
                f"With gamma=1 this policy has no value, since from state {endless[0]} it collects "
                "rewards for ever. Use a gamma below 1."
            )
        return self._until_leaving(self.classes < 0, self.rewards)

    @cached_property
    def classes(self) -> np.ndarray:
        """The number of each state's closed class, or -1 for a transient state."""
        count, labels = csgraph.connected_components(self.transitions, connection="strong")
        sources, targets = (labels[each] for each in self.transitions.tocoo().coords)
        is_closed = np.ones(count, bool)
        is_closed[sources[sources != targets]] = False
        is_closed[labels[self.endings > 0]] = False
        return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[labels]

    def transient_visits(self, start: np.ndarray) -> np.ndarray:
        """The expected visits to each state, until the episode ends or enters a closed class."""
        return self._until_leaving(self.classes < 0, start, transposed=True)

    def long_run(self, start: np.ndarray) -> np.ndarray:
        """The limit of the mean of start P^t. It sums to the chance that the episode never ends."""
        closed = self.classes >= 0
        arrivals = start + self.transient_visits(start) @ self.transitions
        return self._stationary * self._class_sums(arrivals * closed)

    def gains(self) -> np.ndarray:
        """The long-run reward per step from each state."""
        gains = self._class_sums(self._stationary * self.rewards)
        return gains + self._until_leaving(self.classes < 0, self.transitions @ gains)

    @cached_property
    def _stationary(self) -> np.ndarray:
        """The stationary distribution of each closed class, and 0 at transient states.

        It is in proportion to the visits between two returns to one state of the class. That state
        must be a busy one, or the counts could overflow.
        """
        closed = np.flatnonzero(self.classes >= 0)
        busy = solve(
            self.transitions[closed][:, closed],
            np.full(len(closed), _FORGETTING),
            np.ones(len(closed)),
            transposed=True,
            tolerance=_FORGETTING / 10,
        )
        by_visits = closed[np.argsort(-busy, kind="stable")]
        homes = np.zeros(len(self.rewards))
        homes[by_visits[np.unique(self.classes[by_visits], return_index=True)[1]]] = 1
        away = (self.classes >= 0) & (homes == 0)
        visits = homes + self._until_leaving(away, homes @ self.transitions, transposed=True)
        visits = visits.clip(min=0)
        return np.divide(visits, self._class_sums(visits), out=visits, where=self.classes >= 0)

    def _class_sums(self, terms: np.ndarray) -> np.ndarray:
        """For each state, the sum over its closed class. It is 0 at transient states."""
        return np.bincount(self.classes + 1, terms)[self.classes + 1] * (self.classes >= 0)

    def _until_leaving(
        self, inside: np.ndarray, rhs: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """`solve`, for the chain that stops when it leaves these states. It is 0 elsewhere."""
        rows = self.transitions[inside]
        leaks = self.endings[inside] + rows @ ~inside
        solution = np.zeros(len(rhs))
        solution[inside] = solve(rows[:, inside], leaks, rhs[inside], transposed=transposed)
        return solution


def reachable(transitions: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """The states that can be reached from those that have weight in `start`, nearest first."""
    size = len(start)
    graph = sparse.vstack([transitions, sparse.csr_array(start[None])], format="csr")
    graph.resize(size + 1, size + 1)  # one more state, which leads to all the starts
    return csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:]
