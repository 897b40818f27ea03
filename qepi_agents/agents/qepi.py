"""Quantum-enhanced policy iteration."""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Never

from numpy.typing import ArrayLike

from qepi_agents.agents.pi import PolicyIteration
from qepi_agents.errors import StoppedShort
from qepi_agents.planning.loop import Steps
from qepi_agents.qubo import paper, refine, resources
from qepi_agents.qubo.forecast import forecast
from qepi_agents.qubo.options import QEPIOptions
from qepi_envs.bellman.backup import margin_for
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.mdp.finite import store_of
from qepi_envs.task import Task
from qepi_envs.types import Rule

_RECORDED = (
    *("residual", "policy_changes", "gain", "blocks", "accepted", "survived"),
    *("variables", "sparsity", "sampler_calls"),
)


class QEPI(PolicyIteration):
    """Policy iteration whose evaluation step is a QUBO, solved by an annealer.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment, a `FiniteMDP` or a
            table `P`. Give it first, or after a policy's name as in Stable-Baselines3.
        grid: Vertices per axis, one int or one per axis, where the states are continuous.
        repeat: On a grid, the model's action repeat. `predict` still decides at every step.
        gamma: The discount for each real step: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        method: "refine" asks the annealer for small corrections, in blocks, until `tol` is met.
            "paper" is the paper's Algorithm 1: one QUBO per policy update, for tiny grids only.
        sampler: "sa" (or "neal"), "sqa", "tabu", "qpu", "hybrid", or any `dimod.Sampler`.
        sampler_kwargs: Options for its `sample` method.
        n_bits: Bits per state: unless given, 10 for "paper", and 4 for "refine" where they fit.
        value_range: For "paper": `(low, high)` of the values. By default, all that are possible.
        n_updates: For "paper": policy updates per run, 10 unless given.
        initial_policy: For "paper": the first policy to evaluate, as for `PI`.
        max_variables: No QUBO is larger than this.
        max_sampler_calls: The budget for each call of `learn`. Paid samplers have a default,
            and it counts every problem that the service may have accepted.
        executor: Where to sample. The result for a seed is the same on any executor.
        seed: Seeds the agent's own generator, and the model's noise unless a wrapper has a seed.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. They let scripts for Stable-Baselines3 run as they are.

    >>> QEPI("MountainCar-v0", grid=32, repeat=8, seed=0).learn().converged
    True
    """

    _counters = ("num_timesteps", "sampler_calls")
    _refinement_class = refine.Refinement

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
        method: str = "refine",
        sampler: Any = "sa",
        sampler_kwargs: dict[str, Any] | None = None,
        n_bits: int | None = None,
        value_range: tuple[float, float] | None = None,
        n_updates: int | None = None,
        initial_policy: ArrayLike | Rule | None = None,
        max_variables: int | None = None,
        max_sampler_calls: int | None = None,
        executor: Executor | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        self._qubo = QEPIOptions(
            method=method,
            sampler=sampler,
            sampler_kwargs=sampler_kwargs,
            n_bits=n_bits,
            value_range=value_range,
            n_updates=n_updates,
            max_variables=max_variables,
            max_sampler_calls=max_sampler_calls,
            executor=executor,
            is_loaded=isinstance(env, Task),
        )
        if self._qubo.refining and initial_policy is not None:
            raise ValueError(
                'initial_policy belongs to method="paper", or to PI. Refinement starts from the '
                "lowest possible values, and not from a policy."
            )
        self._annealer = self._qubo.annealer
        super().__init__(env, "coarse", grid, repeat, gamma, tol, seed, verbose, tensorboard_log)
        self._plan.aims_at_tol = self._qubo.refining
        self._begin_with(initial_policy)

    @property
    def sampler_calls(self) -> int:
        """How many QUBOs the sampler has answered, over all calls of `learn`."""
        return self._annealer.calls

    @sampler_calls.setter
    def sampler_calls(self, count: int) -> None:
        self._annealer.calls = count

    def resources(self) -> resources.Resources:
        """What the first QUBOs ask of an annealer, and estimates for a whole run.

        Nothing is sampled or billed. A cloud sampler is opened, if it can be, to ask about it.
        """
        plan = self._plan
        store = store_of(self.mdp)
        policy = None if self._initial_policy is None else self._initial_policy.actions(plan)
        return resources.estimate(store, plan.discount, plan.tolerance, self._qubo, policy)

    def _steps(self) -> Steps:
        blank = {"step": 0, **dict.fromkeys(_RECORDED, 0)}
        with self._annealer.learning(self._algorithm(), self.history, blank):
            for record in self._refine() if self._qubo.refining else self._follow_paper():
                yield record | self._annealer.unrecorded_bill()

    def _follow_paper(self) -> Steps:
        plan = self._plan
        store = plan.store
        n_bits = self._qubo.n_bits
        annealer = self._annealer
        encoding = paper.encoding_for(store, plan.discount, n_bits, self._qubo.value_range)
        paper.reserve(annealer, store.n_states * n_bits)
        annealer.begin(store.n_states * n_bits, self._steps_expected)
        solve = partial(paper.anneal_system, encoding, annealer, self._rng)
        warned = False
        for record in itertools.islice(self._algorithm_1(solve), self._steps_expected()):
            warned = warned or paper.warn_if_clipped(plan.values, encoding, store, plan.discount)
            yield record

    def _refine(self) -> Steps:
        plan = self._plan
        _, residuals = self._improve()
        if residuals.min() < -plan.tolerance.most:  # too high for a new model: values only rise
            plan.start()
            _, residuals = self._improve()
        rounds = self._refinement()
        packing = self._packing()
        ahead = partial(forecast, plan.store, plan.discount, plan.values, plan.tolerance, packing)
        self._annealer.begin(packing.variables, lambda: ahead()[1])
        limits = plan.tolerance.at(plan.values)
        while (residuals > limits).any():
            if rounds.stalled:
                raise StoppedShort(
                    f"it stalled, as {refine.PATIENCE} rounds of samples barely improved the "
                    "values. Try more reads or sweeps, or another sampler."
                )
            policy = self._current_policy()
            record = rounds.correct(plan.values, policy, residuals, limits)
            if record is not None:
                changes, residuals = self._improve()
                yield {"residual": float(residuals.max()), "policy_changes": changes, **record}
                limits = plan.tolerance.at(plan.values)

    def _refinement(self) -> refine.Refinement:
        plan = self._plan
        parts = plan.store, plan.discount, self._packing, self._annealer, self._rng
        return self._refinement_class(*parts)

    def _packing(self) -> refine.Packing:
        return refine.Packing.of(self._annealer, self._qubo.given_bits, self._plan.store.n_states)

    def _margin(self) -> Tolerance:
        if not self._qubo.refining:
            return super()._margin()
        return margin_for(self._plan.values, self._plan.tolerance)

    def _steps_expected(self) -> int:
        if self._qubo.refining:
            return super()._steps_expected()
        n_updates = self._qubo.n_updates
        updates = sum(record.get("step") != 0 for record in self.history)
        return n_updates - updates % n_updates  # first finish a run that was cut short

    def _require_memory(self, for_model: int) -> None:
        if not self._qubo.refining:
            discretizer = self._plan.discretizer
            paper.require_room(math.prod(discretizer.shape), discretizer.grid, self._qubo.n_bits)
        super()._require_memory(for_model)

    def _bytes_per_state(self, n_actions: int) -> int:
        return 500 + 8 * n_actions  # mostly the links from which blocks are formed

    def _options(self) -> dict[str, Any]:
        return super()._options() | self._qubo.to_save


class QEPISurvey(QEPI):
    """For `resources()` alone. A QUBO that is only counted need not fit in memory."""

    def _require_memory(self, for_model: int) -> None:
        super(QEPI, self)._require_memory(for_model)
