"""The loop that PI and QEPI share."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from qepi_agents.agents.agent import Agent
from qepi_agents.agents.solver import Record, Steps, magnitude
from qepi_agents.bellman import backup
from qepi_envs import FiniteMDP

SolveSystem = Callable[[sparse.csr_array, np.ndarray], tuple[np.ndarray, Record]]


def linear_system(
    mdp: FiniteMDP, policy: np.ndarray, gamma: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """A = I - gamma P and b = r for this policy, so that its values solve A x = b."""
    states = np.arange(mdp.n_states)
    matrix = sparse.eye_array(mdp.n_states, format="csr") - gamma * mdp._rows(states, policy)
    return matrix, mdp.rewards[states, policy].astype(float)


class PolicyIteration(Agent):
    _fineness = "coarse"

    def _algorithm_1(self, solve: SolveSystem) -> Steps:
        """The paper's Algorithm 1, with its line numbers. PI and QEPI differ only in `solve`."""
        policy = self._current_policy()
        while True:
            # 2: the linear system that evaluates the policy.
            matrix, rewards = linear_system(self.mdp, policy, self.gamma)
            # 3 to 5: make it a QUBO, sample it and decode the values. PI solves it directly.
            values, record = solve(matrix, rewards)
            self._values[:] = values
            # 6: improve the policy.
            changes, _ = self._improve()
            residual = float(np.linalg.norm(matrix @ values - rewards))
            yield {"residual": residual, "policy_changes": changes, **record}

    def _current_policy(self) -> np.ndarray:
        """At first, greedy on the starting values, with no push where actions tie."""
        if self._policy is None:
            self._policy = self._first_policy(self._values)
        return self._policy

    def _first_policy(self, values: np.ndarray) -> np.ndarray:
        policy = np.full(len(values), self._task.interface.idle_action, np.int32)
        backup.improve(self._model, self.gamma, values, policy, self._margin(values))
        return policy

    def _improve(self) -> tuple[int, np.ndarray]:
        policy, values = self._current_policy(), self._values
        return backup.improve(self._model, self.gamma, values, policy, self._margin(values))

    def _margin(self, values: np.ndarray) -> float:
        """Ties are everywhere, and without a margin rounding error makes the policy cycle."""
        scale = magnitude(values)
        return max(1e-14 * scale, min(1e-10 * scale, self._threshold / 50))
