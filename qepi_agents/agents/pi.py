"""Policy iteration: the loop that PI and QEPI share, and the classical way through it."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from qepi_agents.bellman import backup
from qepi_agents.bellman.evaluation import PolicyEvaluation
from qepi_agents.bellman.sweeps import sweep_until_converged
from qepi_agents.bellman.tolerance import ROUNDING, Tolerance
from qepi_agents.common.agent import Agent
from qepi_agents.common.solver import Record, Steps

SolveSystem = Callable[[sparse.csr_array, np.ndarray], tuple[np.ndarray, Record]]

_FACTORISED, _FACTORISED_ON_A_PLANE = 1000, 10_000  # states, at most
_MOST_SWEEPS = 96  # of one policy
_PATIENCE = 1000  # updates without a new best; a far goal is approached at one step an update


class PolicyIteration(Agent):
    _fineness = "coarse"

    def _algorithm_1(self, solve: SolveSystem) -> Steps:
        """The paper's Algorithm 1, with its line numbers. PI and QEPI differ only in `solve`."""
        policy = self._current_policy()
        while True:
            # 2: the linear system that evaluates the policy.
            matrix, rewards = self._store.linear_system(policy, self._discount)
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
            self._policy = backup.first_policy(self._model, self._discount, *start)
        return self._policy

    def _margin(self) -> Tolerance:
        """The same in every state: a linear solver's errors are as large in small values."""
        return Tolerance(*[backup.margin_for(self._values, self._tolerance).most] * 2)

    def _improve(self) -> tuple[int, np.ndarray]:
        policy, margin = self._current_policy(), self._margin()
        return backup.improve(self._model, self._discount, self._values, policy, margin)


class PI(PolicyIteration):
    """Policy iteration with classical linear solvers: QEPI's twin.

    An action is kept unless another is better by a margin. It stops when no action changes.

    Options, all by keyword: `grid`, `repeat`, `gamma`, `tol`, `seed` and `verbose`.
    """

    def _steps(self) -> Steps:
        grid = self.mdp.grid
        most = _FACTORISED_ON_A_PLANE if grid is not None and grid.ndim <= 2 else _FACTORISED
        yield from self._factorise() if self.mdp.n_states <= most else self._iterate()
        if not self._residual[1] and self.error_bound <= self.tol:
            self._go_below()  # values under the rounding error of the largest are beyond a solver
            for _ in sweep_until_converged(
                self._model, self._discount, self._values, self._tolerance
            ):
                self._derived.clear()

    def _factorise(self) -> Steps:
        for record in self._algorithm_1(lambda *system: (linalg.spsolve(*system), {})):
            yield record
            if not record["policy_changes"]:
                return

    def _iterate(self) -> Steps:
        """Large factors fill in. So iterate instead, and only as far as the next update needs."""
        values, closed = self._values, not self._store.can_end
        evaluator, (_, residuals) = (
            PolicyEvaluation(self._model, self._discount, closed),
            self._improve(),
        )
        best, waited = np.inf, 0
        while waited < _PATIENCE:
            final = max(self._tolerance.most / 1000, ROUNDING * backup.magnitude(values))
            width = backup.Gaps(residuals.min(), residuals.max()).width(closed)
            evaluator.evaluate(self._current_policy(), values, max(width / 50, final), _MOST_SWEEPS)
            left = evaluator.chain.residuals(values)
            if closed:  # MacQueen's constant
                values += (middle := (left.min() + left.max()) / 2) / (1 - self._discount)
                left -= middle
            changes, residuals = self._improve()
            yield {"residual": math.sqrt(np.square(left).sum()), "policy_changes": changes}
            if (largest := backup.magnitude(residuals)) <= 2 * final:
                return
            best, waited = min(best, largest), 0 if largest < best else waited + 1

    def _bytes_per_state(self, n_actions: int) -> int:
        return 300 + 8 * n_actions  # the policy's transitions, and the iterates that are mixed
