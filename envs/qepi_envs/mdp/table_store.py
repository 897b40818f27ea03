"""The MDP whose transitions are listed."""

from functools import cached_property

import numpy as np
from scipy import sparse

from qepi_envs.errors import ModelError
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.store import Store, TableModel

ROUNDING = 1e-6  # how far from 1 probabilities may sum: enough for float32 input


class TableStore(Store):
    """An MDP as one sparse matrix, with row `state * n_actions + action`."""

    def __init__(
        self,
        table: sparse.coo_array,
        ends: np.ndarray,
        rewards: np.ndarray,
        interface: Interface,
        start: np.ndarray,
        may_fall_short: np.ndarray | bool = False,
    ) -> None:
        """`ends` marks the entries of `table` that end the episode."""
        super().__init__(np.ascontiguousarray(rewards), interface)
        totals = _check_probabilities(table, self.n_actions, may_fall_short)
        for state, action in np.argwhere(~np.isfinite(rewards))[:1]:
            raise ModelError(
                f"The reward of state {state}, action {action} is {rewards[state, action]}. "
                "Rewards must be finite."
            )
        # Error bounds rely on no row summing to more than 1, so rounding is taken out.
        data = table.data / np.where(totals > 1 - ROUNDING, totals, 1)[table.row]
        self._continuing, self._ending = (
            sparse.csr_array((data[keep], (table.row[keep], table.col[keep])), shape=table.shape)
            for keep in (~ends & (data > 0), ends & (data > 0))
        )
        self._start = start
        self.can_end = bool(self._ending.nnz or ((totals > 0) & (totals < 1 - ROUNDING)).any())
        self.can_end |= interface.grid is not None and not totals.all()

    @cached_property
    def arrays(self) -> TableModel:
        table = self._continuing
        indices = table.indices.astype(np.int32, copy=False).view(np.uint32)
        starts = table.indptr.astype(np.uint64)
        return TableModel(self.rewards, indices, table.data, starts[:-1], starts[1:])

    def rows(self, states: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        return self._continuing[states * self.n_actions + actions]

    def endings(self, state: int, action: int) -> list[tuple[float, int]]:
        row = self._ending[[state * self.n_actions + action]]
        listed = list(zip(row.data.tolist(), row.indices.tolist(), strict=True))
        unlisted = sum(chance for chance, _ in super().endings(state, action)) - row.sum()
        return [*listed, (float(unlisted), state)] if unlisted > 1e-12 else listed

    def start_weights(self) -> np.ndarray:
        return self._start


def _check_probabilities(
    table: sparse.coo_array, n_actions: int, may_fall_short: np.ndarray | bool
) -> np.ndarray:
    """Return the sum of each row, or name the first row that is no probability distribution."""

    def refuse(row: int, fault: str) -> ModelError:
        state, action = divmod(row, n_actions)
        return ModelError(f"The transition probabilities of state {state}, action {action} {fault}")

    for entry in np.flatnonzero(~(table.data >= 0))[:1]:
        raise refuse(table.row[entry], f"include {table.data[entry]}. Each must be from 0 to 1.")
    totals = np.bincount(table.row, table.data, minlength=table.shape[0])
    for row in np.flatnonzero(totals > 1 + ROUNDING)[:1]:
        raise refuse(row, f"sum to {totals[row]:.7g}, not 1.")
    for row in np.flatnonzero((totals < 1 - ROUNDING) & np.logical_not(may_fall_short))[:1]:
        raise refuse(
            row,
            f"sum to {totals[row]:.7g}, not 1. If the rest is the chance that the episode ends, "
            "pass substochastic=True to from_arrays.",
        )
    return totals
