"""Policy iteration: the loop that PI and QEPI share, and the classical way through it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import linalg

from qepi_agents.agents.planner import Planner
from qepi_agents.common.base import Record
from qepi_agents.planning.discounted import DiscountedPlan
from qepi_agents.planning.initial import InitialPolicy
from qepi_agents.planning.loop import Steps
from qepi_envs.bellman import backup
from qepi_envs.bellman.evaluation import PolicyEvaluation
from qepi_envs.bellman.solvers import can_factorise, evaluate_policy, lower_to_safe_values
from qepi_envs.bellman.sweeps import sweep_until_converged
from qepi_envs.bellman.tolerance import ROUNDING, Tolerance
from qepi_envs.types import Rule

SolveSystem = Callable[[sparse.csr_array, np.ndarray], tuple[np.ndarray, Record]]

_MOST_SWEEPS = 96  # of one policy
_PATIENCE = 1000  # updates without a new best; a far goal is approached at one step an update


class PolicyIteration(Planner[DiscountedPlan]):
    _initial_policy: InitialPolicy | None = None  # the user's, until it has been evaluated

    def _begin_with(self, policy: ArrayLike | Rule | None) -> None:
        if policy is not None:
            self._initial_policy = InitialPolicy.of(policy, self._plan)

    def _algorithm_1(self, solve: SolveSystem) -> Steps:
        """The paper's Algorithm 1, with its line numbers. PI and QEPI differ only in `solve`."""
        plan = self._plan
        if self._initial_policy is not None:
            plan.policy = self._initial_policy.actions(plan)
        policy = self._current_policy()
        while True:
            # 2: the linear system that evaluates the policy.
            matrix, rewards = plan.store.linear_system(policy, plan.discount)
            # 3 to 5: make it a QUBO, sample it and decode the values. PI solves it directly.
            values, record = solve(matrix, rewards)
            plan.set_values(values)
            self._initial_policy = None
            # 6: improve the policy.
            changes, _ = self._improve()
            residual = float(np.linalg.norm(matrix @ values - rewards))
            yield {"residual": residual, "policy_changes": changes, **record}

    def _current_policy(self) -> np.ndarray:
        plan = self._plan
        if plan.policy is None:
            idle = plan.discretizer.idle_action
            plan.policy = backup.first_policy(
                plan.store.arrays, plan.discount, plan.values, idle, plan.tolerance
            )
        return plan.policy

    def _margin(self) -> Tolerance:
        """The same in every state: a linear solver's errors are as large in small values."""
        margin = backup.margin_for(self._plan.values, self._plan.tolerance).most
        return Tolerance(most=margin, least=margin)

    def _improve(self) -> tuple[int, np.ndarray]:
        """Make the policy greedy. Returns how many actions changed, and the Bellman residuals."""
        plan = self._plan
        policy = self._current_policy()
        return backup.improve(plan.store.arrays, plan.discount, plan.values, policy, self._margin())

    def _options(self) -> dict[str, Any]:
        if self._initial_policy is None:
            return super()._options()
        return super()._options() | {"initial_policy": self._initial_policy.to_save(self._plan)}


class PI(PolicyIteration):
    """Policy iteration with classical linear solvers. It is QEPI without the annealer.

    An action is kept unless another is better by a margin. It stops when no action changes.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment, a `FiniteMDP` or a
            table `P`. Give it first, or after a policy's name as in Stable-Baselines3.
        grid: Vertices per axis, one int or one per axis, where the states are continuous.
        repeat: On a grid, the model's action repeat. `predict` still decides at every step.
        gamma: The discount for each real step: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        initial_policy: The first policy to evaluate: an array like `greedy_actions`, or a function
            from one raw observation to an action.
        seed: Seeds the agent's own generator, and the model's noise unless a wrapper has a seed.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. They let scripts for Stable-Baselines3 run as they are.
    """

    def __init__(
        self,
        policy_or_env: Any = None,
        /,
        env: Any = None,
        *,
        grid: int | Sequence[int] | None = None,
        repeat: int = 1,
        gamma: float | None = None,
        tol: float | None = None,
        initial_policy: ArrayLike | Rule | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        super().__init__(env, "coarse", grid, repeat, gamma, tol, seed, verbose, tensorboard_log)
        self._begin_with(initial_policy)

    def _steps(self) -> Steps:
        plan = self._plan
        yield from self._factorise() if can_factorise(plan.store) else self._iterate()
        # A linear solver cannot resolve values that are below the rounding error of the largest.
        if not plan.is_within_tolerance() and plan.error_bound <= plan.tol:
            problem = plan.store.arrays, plan.discount, plan.values, plan.tolerance
            lower_to_safe_values(*problem, closed=not plan.store.can_end)
            plan.set_values(plan.values)
            for _ in sweep_until_converged(*problem):
                plan.set_values(plan.values)

    def _factorise(self) -> Steps:
        for record in self._algorithm_1(lambda *system: (linalg.spsolve(*system), {})):
            yield record
            if not record["policy_changes"]:
                return

    def _iterate(self) -> Steps:
        """Large factors fill in. So iterate instead, and only as far as the next update needs."""
        plan = self._plan
        if self._initial_policy is not None:  # in full, or the next policy might be a worse one
            yield next(self._algorithm_1(self._evaluate_in_full))
        values = plan.values
        closed = not plan.store.can_end
        evaluation = PolicyEvaluation(plan.store.arrays, plan.discount, closed)
        _, residuals = self._improve()
        best = math.inf
        waited = 0
        while waited < _PATIENCE:
            final = max(plan.tolerance.most / 1000, ROUNDING * backup.magnitude(values))
            width = backup.Gaps(residuals.min(), residuals.max()).width(closed)
            evaluation.evaluate(
                self._current_policy(), values, max(width / 50, final), _MOST_SWEEPS
            )
            left = evaluation.chain.residuals(values)
            if closed:  # MacQueen: what all residuals share can be removed at once
                middle = (left.min() + left.max()) / 2
                values += middle / (1 - plan.discount)
                left -= middle
            changes, residuals = self._improve()
            yield {"residual": math.sqrt(np.square(left).sum()), "policy_changes": changes}
            largest = backup.magnitude(residuals)
            if largest <= 2 * final:
                return
            waited = 0 if largest < best else waited + 1
            best = min(best, largest)

    def _evaluate_in_full(self, *_: object) -> tuple[np.ndarray, Record]:
        return evaluate_policy(self._plan.store, self._current_policy(), self.gamma), {}

    def _bytes_per_state(self, n_actions: int) -> int:
        return 300 + 8 * n_actions  # the policy's transitions, and the iterates that are mixed
