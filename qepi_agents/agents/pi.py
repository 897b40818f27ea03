"""Classical policy iteration."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from qepi_agents.agents.policy_iteration import PolicyIteration
from qepi_agents.agents.solver import Record, Steps
from qepi_agents.errors import StoppedShort

_ALWAYS_FACTORISE = 1000  # states


class PI(PolicyIteration):
    """Policy iteration with sparse linear solves: QEPI's classical twin.

    An action is kept unless another is better by a margin. It stops when no action changes.

    Options, all by keyword: `grid`, `gamma`, `tol`, `seed` and `verbose`.
    """

    def _steps(self) -> Steps:
        for record in self._algorithm_1(self._solve):
            yield record
            if not record["policy_changes"]:
                return

    def _solve(self, matrix: sparse.csr_array, rewards: np.ndarray) -> tuple[np.ndarray, Record]:
        grid = self.mdp.grid
        if len(rewards) <= _ALWAYS_FACTORISE or (grid is not None and grid.ndim <= 2):
            return linalg.spsolve(matrix, rewards), {}
        # Elsewhere the factors fill in until they are dense, so iterate from the last values.
        goal = self._margin(self._values) * (1 - self.gamma)
        values, unfinished = linalg.lgmres(
            matrix, rewards, self._values, rtol=1e-13 / (1 - self.gamma), atol=goal
        )
        if unfinished:
            raise StoppedShort("the linear solver did not converge. Lower gamma, or use VI.")
        return values, {}

    def _bytes_per_state(self, n_actions: int) -> int:
        return 1000 + 8 * n_actions  # mostly the factors or the Krylov basis
