"""Value iteration."""

from collections.abc import Sequence
from typing import Any, Never

from qepi_agents.agents.planner import Planner
from qepi_agents.planning.discounted import DiscountedPlan
from qepi_agents.planning.finite_horizon import FiniteHorizonPlan
from qepi_agents.planning.loop import Steps
from qepi_agents.planning.plan import Plan
from qepi_envs.errors import check_integer
from qepi_envs.task import Task


class VI(Planner[Plan]):
    """Value iteration: V(s) <- max_a [r(s, a) + gamma E V(s')], the paper's equation 1.

    Values start at a lower bound and are swept in place, skipping states whose inputs have not
    changed. Where that is slow, or no episode ends, modified policy iteration takes over.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment, a `FiniteMDP` or a
            table `P`. Give it first, or after a policy's name as in Stable-Baselines3.
        grid: Vertices per axis, one int or one per axis, where the states are continuous.
        repeat: On a grid, the model's action repeat. `predict` still decides at every step.
        gamma: The discount for each real step: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        horizon: Plan for this many steps, by backward induction. `gamma` may then be 1; with
            `gamma=1` it is the environment's time limit unless given.
        seed: Seeds the agent's own generator, and the model's noise unless a wrapper has a seed.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. They let scripts for Stable-Baselines3 run as they are.

    >>> agent = VI("MountainCar-v0", grid=64).learn()
    >>> agent.converged, agent.predict([-0.5, 0.03])
    (True, (np.int64(2), None))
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
        horizon: int | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        self._horizon = None if horizon is None else check_integer("horizon", horizon)
        # With a horizon, there is a table for every step.
        resolution = "coarse" if horizon is not None or gamma == 1 else "fine"
        super().__init__(env, resolution, grid, repeat, gamma, tol, seed, verbose, tensorboard_log)

    def _make_plan(self, task: Task, gamma: float, tol: float | None) -> Plan:
        if self._horizon is None and gamma != 1:
            return DiscountedPlan(task, gamma, tol)
        return FiniteHorizonPlan(task, gamma, tol, self._horizon)

    def _steps(self) -> Steps:
        for visits, change in self._plan.sweeps(done=len(self.history)):
            yield {"largest_change": change, "states_updated": visits}
