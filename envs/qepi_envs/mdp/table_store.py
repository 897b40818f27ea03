"""The MDP whose transitions are listed."""

from functools import cached_property

import numpy as np
from scipy import sparse

from qepi_envs.errors import ModelError
from qepi_envs.mdp.discretizer import Discretizer
from qepi_envs.mdp.store import Store, TableArrays
from qepi_envs.parallel import split_evenly

ROUNDING = 1e-6  # how far from 1 probabilities may sum: enough for float32 input
_LARGEST_REWARD = 1e140  # the square of a value must be finite


class TableStore(Store):
    """Sparse matrices with row `state * n_actions + action`, which it takes over and may change.

    An action that a state lacks has a reward of -inf, and an empty row.
    """

    def __init__(
        self,
        continuing: sparse.csr_array,
        ending: sparse.csr_array,
        rewards: np.ndarray,
        discretizer: Discretizer,
        start: np.ndarray,
        may_fall_short: np.ndarray | bool = False,
    ) -> None:
        super().__init__(np.ascontiguousarray(rewards), discretizer)
        _check_rewards(self.rewards)
        exists = self.rewards.ravel() > -np.inf
        totals = _check_probabilities(
            [continuing, ending], self.n_actions, ~exists | may_fall_short
        )
        complete = totals > 1 - ROUNDING
        for table in (continuing, ending):  # error bounds rely on no row summing to more than 1
            _divide_rows(table, np.where(complete, totals, 1))
            table.eliminate_zeros()
            table.sum_duplicates()
        self._continuing = continuing
        self._ending = ending
        self._start = start
        self.can_end = bool(ending.nnz or (exists & ~complete).any())

    @classmethod
    def from_entries(
        cls,
        table: sparse.coo_array,
        ends: np.ndarray,
        rewards: np.ndarray,
        discretizer: Discretizer,
        start: np.ndarray,
        may_fall_short: np.ndarray | bool = False,
    ) -> "TableStore":
        """`ends` marks the entries of `table` that end the episode."""
        continuing, ending = (
            sparse.csr_array((table.data[keep], (table.row[keep], table.col[keep])), table.shape)
            for keep in (~ends, ends)
        )
        return cls(continuing, ending, rewards, discretizer, start, may_fall_short)

    @cached_property
    def arrays(self) -> TableArrays:
        table = self._continuing
        indices = table.indices.astype(np.int32, copy=False).view(np.uint32)
        starts = table.indptr.astype(np.uint64)
        return TableArrays(self.rewards, indices, table.data, starts[:-1], starts[1:])

    def rows(self, states: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        return self._continuing[states * self.n_actions + actions]

    def draw(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        table = self._continuing
        rows = states * self.n_actions + actions
        if not table.nnz:
            return np.full(len(rows), -1)
        drawn = self._cumulative[table.indptr[rows]] + rng.random(len(rows))
        entries = self._cumulative.searchsorted(drawn, "right") - 1
        return np.where(
            entries < table.indptr[rows + 1], table.indices.take(entries, mode="clip"), -1
        )

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return np.append(0, np.cumsum(self._continuing.data))

    def endings(self, state: int, action: int) -> list[tuple[float, int]]:
        table = self._ending
        row = state * self.n_actions + action
        entries = slice(table.indptr[row], table.indptr[row + 1])
        return list(zip(table.data[entries].tolist(), table.indices[entries].tolist(), strict=True))

    def start_weights(self) -> np.ndarray:
        return self._start


def _check_rewards(rewards: np.ndarray) -> None:
    invalid = ~(rewards < np.inf)
    if invalid.any():
        state, action = np.argwhere(invalid)[0]
        raise ModelError(
            f"The reward of state {state}, action {action} is {rewards[state, action]}. Rewards "
            "must be finite, or -inf for an action that the state lacks."
        )
    best = rewards.max(axis=1)
    state = np.abs(best).argmax()
    if best[state] == -np.inf:
        raise ModelError(f"State {state} allows no action. Allow one, or mark it in terminal=.")
    if abs(float(best[state])) > _LARGEST_REWARD:
        raise ModelError(
            f"The best reward of state {state} is {best[state]:.3g}, so large that the solvers "
            "would overflow. Scale the rewards down, and rule out an action with a mask."
        )


def _check_probabilities(
    tables: list[sparse.csr_array], n_actions: int, may_fall_short: np.ndarray
) -> np.ndarray:
    """Return the sum of each row, or name the first row that is no probability distribution."""

    def refuse(row: int, fault: str) -> ModelError:
        state, action = divmod(row, n_actions)
        return ModelError(f"The transition probabilities of state {state}, action {action} {fault}")

    for table in tables:
        valid = table.data >= 0
        if not valid.all():
            entry = valid.argmin()
            row = int(np.searchsorted(table.indptr, entry, side="right")) - 1
            raise refuse(row, f"include {table.data[entry]}. Each must be from 0 to 1.")
    totals = np.add.reduce([table @ np.ones(table.shape[1]) for table in tables])
    too_much = totals > 1 + ROUNDING
    if too_much.any():
        row = int(too_much.argmax())
        raise refuse(row, f"sum to {totals[row]:.7g}, not 1.")
    too_little = (totals < 1 - ROUNDING) & ~may_fall_short
    if too_little.any():
        row = int(too_little.argmax())
        raise refuse(
            row,
            f"sum to {totals[row]:.7g}, not 1. If the state lacks that action, say so in "
            "from_arrays(allowed=...). If the rest is the chance that the episode ends, pass "
            "substochastic=True.",
        )
    return totals


def _divide_rows(table: sparse.csr_array, divisors: np.ndarray) -> None:
    """In place and in parts, since the table may take much of the memory."""
    for first, last in split_evenly(len(divisors), 1 + table.nnz // 2**22):
        starts = table.indptr[first : last + 1]
        table.data[starts[0] : starts[-1]] /= np.repeat(divisors[first:last], np.diff(starts))
