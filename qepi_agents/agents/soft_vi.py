"""Soft value iteration."""

from collections.abc import Sequence
from typing import Any, Never

from qepi_agents.agents.planner import Planner
from qepi_agents.planning.loop import Steps
from qepi_agents.planning.soft import SoftPlan
from qepi_envs.task import Task


class SoftVI(Planner[SoftPlan]):
    """Soft value iteration: V = max_a [N(0, sigma^2) * Q(., a)], a blur over the grid.

    It plans for a state that is known only roughly, which gives a simpler policy. `q_values` are
    the blurred ones, and `tol` bounds the distance to this equation's own fixed point.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment, a `FiniteMDP` or a
            table `P`. Give it first, or after a policy's name as in Stable-Baselines3.
        grid: Vertices per axis, one int or one per axis, where the states are continuous.
        repeat: On a grid, the model's action repeat. `predict` still decides at every step.
        gamma: The discount for each real step: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        sigma: The blur's standard deviation in grid cells, one or per axis. At 0 this is VI.
            Left out, it is 1, or less for some built-in environments.
        truncate: The blur reaches this many standard deviations.
        seed: Seeds the agent's own generator, and the model's noise unless a wrapper has a seed.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. They let scripts for Stable-Baselines3 run as they are.
    """

    _needs_grid = True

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
        sigma: float | Sequence[float] | None = None,
        truncate: float = 4.0,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        self._blur = sigma, truncate
        super().__init__(env, "medium", grid, repeat, gamma, tol, seed, verbose, tensorboard_log)

    def _make_plan(self, task: Task, gamma: float, tol: float | None) -> SoftPlan:
        return SoftPlan(task, gamma, tol, *self._blur)

    def _steps(self) -> Steps:
        for _, change in self._plan.sweeps():
            yield {"largest_change": change}

    def _bytes_per_state(self, n_actions: int) -> int:
        return 20 + 12 * n_actions
