"""Policy iteration: the loop that PI and QEPI share, and the classical way through it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from qepi_agents.bellman import backup
from qepi_agents.bellman.sweeps import sweep_until_settled
from qepi_agents.bellman.tolerance import Tolerance
from qepi_agents.errors import StoppedShort
from qepi_agents.shell.agent import Agent
from qepi_agents.shell.solver import Record, Steps

SolveSystem = Callable[[sparse.csr_array, np.ndarray], tuple[np.ndarray, Record]]

_ALWAYS_FACTORISE = 1000  # states


class PolicyIteration(Agent):
    _fineness = "coarse"

    def _algorithm_1(self, solve: SolveSystem) -> Steps:
        """The paper's Algorithm 1, with its line numbers. PI and QEPI differ only in `solve`."""
        policy = self._current_policy()
        while True:
            # 2: the linear system that evaluates the policy.
            matrix, rewards = self._store.linear_system(policy, self.gamma)
            # 3 to 5: make it a QUBO, sample it and decode the values. PI solves it directly.
            values, record = solve(matrix, rewards)
            self._values[:] = values
            # 6: improve the policy.
            changes, _ = self._improve()
            residual = float(np.linalg.norm(matrix @ values - rewards))
            yield {"residual": residual, "policy_changes": changes, **record}

    def _current_policy(self) -> np.ndarray:
        if self._policy is None:
            start = self._values, self._task.interface.idle_action, self._tolerance
            self._policy = backup.first_policy(self._model, self.gamma, *start)
        return self._policy

    def _margin(self) -> Tolerance:
        """The same in every state: a linear solver's errors are as large in small values."""
        return Tolerance(*[backup.margin_for(self._values, self._tolerance).most] * 2)

    def _improve(self) -> tuple[int, np.ndarray]:
        policy, margin = self._current_policy(), self._margin()
        return backup.improve(self._model, self.gamma, self._values, policy, margin)


class PI(PolicyIteration):
    """Policy iteration with sparse linear solves: QEPI's classical twin.

    An action is kept unless another is better by a margin. It stops when no action changes.

    Options, all by keyword: `grid`, `gamma`, `tol`, `seed` and `verbose`.
    """

    def _steps(self) -> Steps:
        for record in self._algorithm_1(self._solve):
            yield record
            if not record["policy_changes"]:
                break
        if self.error_bound <= self.tol and not self.converged:
            # Values far below the rounding error of the largest are beyond a linear solver.
            for _ in sweep_until_settled(self._model, self.gamma, self._values, self._tolerance):
                self._derived.clear()

    def _solve(self, matrix: sparse.csr_array, rewards: np.ndarray) -> tuple[np.ndarray, Record]:
        grid = self.mdp.grid
        if len(rewards) <= _ALWAYS_FACTORISE or (grid is not None and grid.ndim <= 2):
            return linalg.spsolve(matrix, rewards), {}
        # Elsewhere the factors fill in until they are dense, so iterate from the last values.
        goal = self._margin().most * (1 - self.gamma)
        values, unfinished = linalg.lgmres(
            matrix, rewards, self._values, rtol=1e-13 / (1 - self.gamma), atol=goal
        )
        if unfinished:
            raise StoppedShort("the linear solver did not converge. Lower gamma, or use VI.")
        return values, {}

    def _bytes_per_state(self, n_actions: int) -> int:
        return 1000 + 8 * n_actions  # mostly the factors or the Krylov basis
