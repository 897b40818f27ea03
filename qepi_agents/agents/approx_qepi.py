"""Quantum-enhanced policy iteration on features, whose QUBOs do not grow with the states."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, Never

import numpy as np

from qepi_agents.agents.approx_pi import ApproxPI
from qepi_agents.common.base import Record
from qepi_agents.common.stepping import Unplugged
from qepi_agents.linear.batch import Batch
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS, UpdateSchedule
from qepi_agents.qubo import dense
from qepi_agents.qubo.encoding import check_bits, sparsity
from qepi_agents.qubo.resources import Resources
from qepi_agents.samplers.annealer import Annealer
from qepi_envs.errors import check_integer
from qepi_envs.types import EnvLike, Sampler

_USELESS = 0.9  # a sampler that leaves this share of the residual has solved nothing


class ApproxQEPI(ApproxPI):
    """`ApproxPI`, with each linear system solved by an annealer.

    A QUBO has `features * n_bits` variables, whatever the environment. The value function's weights
    start at zero, and change only by the sampler's decoded answers.

    Args:
        env: As for `ApproxPI`.
        features: The number of unknowns in each linear system, as for `ApproxPI`.
        n_bits: Bits for each unknown's correction.
        sampler: "sa" (or "neal"), "sqa", "tabu", "qpu", "hybrid", or any `dimod.Sampler`.
        sampler_kwargs: Options for its `sample` method.
        max_variables: No QUBO is larger than this. The unknowns then take turns, in more calls.
        max_sampler_calls: The budget for each call of `learn`. Paid samplers have a default,
            and it counts every problem that the service may have accepted.
        executor: Where to sample. The result for a seed is the same on any executor.
        gamma, seed, verbose, tensorboard_log, policy, device: As for `ApproxPI`.

    >>> ApproxQEPI("CartPole-v1", seed=0).resources().variables
    160
    """

    _counters = ("num_timesteps", "sampler_calls")

    def __init__(
        self,
        policy_or_env: Any = None,
        /,
        env: EnvLike = None,
        *,
        features: int = 40,
        n_bits: int = 4,
        sampler: str | Sampler = "sa",
        sampler_kwargs: dict[str, Any] | None = None,
        max_variables: int | None = None,
        max_sampler_calls: int | None = None,
        executor: Executor | None = None,
        gamma: float | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        self._n_bits = check_bits(n_bits)
        defaults = dense.sampler_defaults(self._n_bits)
        self._annealer = Annealer.of_options(
            sampler,
            sampler_kwargs,
            defaults,
            self._n_bits,
            max_variables,
            max_sampler_calls,
            executor,
            is_loaded=isinstance(env, Unplugged),
        )
        self._calls: list[dense.Call] = []  # of the update in progress
        self._records_before_learn = 0
        self._sampler_options = self._annealer.to_save() | {"n_bits": self._n_bits}
        super().__init__(
            env,
            features=features,
            gamma=gamma,
            seed=seed,
            verbose=verbose,
            tensorboard_log=tensorboard_log,
        )

    def _solve(self, matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        solution, calls = dense.solve(matrix, rhs, self._n_bits, self._annealer, self._rng)
        self._calls += calls
        return solution

    def _update(self, newest: Batch, recent: Batch, kl_limit: float) -> Record:
        self._calls = []
        record = super()._update(newest, recent, kl_limit)
        return record | dense.summarise(self._calls) | self._annealer.unrecorded_bill()

    @property
    def sampler_calls(self) -> int:
        """How many QUBOs the sampler has answered, over all calls of `learn`."""
        return self._annealer.calls

    @sampler_calls.setter
    def sampler_calls(self, count: int) -> None:
        self._annealer.calls = count

    def resources(self, total_timesteps: int = DEFAULT_TIMESTEPS) -> Resources:
        """What the QUBOs ask of an annealer, and the calls and paid seconds of a run.

        Nothing is sampled or billed. A cloud sampler is opened, if it can be, to ask about it.

        Args:
            total_timesteps: The length of that run.
        """
        total = check_integer("total_timesteps", total_timesteps, least=0)
        updates = UpdateSchedule.of(total, self.n_envs, self._encoder.size).n_updates
        with self._annealer.surveying() as (annealer, sampler):
            layout = dense.Partition.of(annealer, self.features, self._n_bits)
            variables = sum(layout.block_variables)
            calls = updates * self._calls_per_update(layout) * annealer.problems_per_call
            seconds = calls * annealer.seconds_per_problem(variables)
        couplers = sum(math.comb(block, 2) for block in layout.block_variables)
        return Resources(
            variables,
            couplers,
            largest_degree=max(layout.block_variables) - 1,
            sparsity=sparsity(variables, couplers),
            qubos_per_update=self._calls_per_update(layout),
            clique=max(layout.block_variables),
            rounds=updates,
            calls=calls,
            seconds=seconds,
            sampler=sampler,
        )

    @contextmanager
    def _learning(self, total_timesteps: int) -> Iterator[None]:
        self._records_before_learn = len(self.history)
        with (
            super()._learning(total_timesteps),
            self._annealer.learning(type(self).__name__, self.history, {"step": 0}),
        ):
            layout = dense.Partition.of(self._annealer, self.features, self._n_bits)
            calls = self._schedule.n_updates * self._calls_per_update(layout)
            self._annealer.begin(sum(layout.block_variables), lambda: calls)
            yield

    def _begin_rollout(self) -> int:
        self._annealer.afford(1)  # before any step is taken for an update that cannot be made
        return super()._begin_rollout()

    def _calls_per_update(self, layout: dense.Partition) -> int:
        return len(layout.calls) * self._systems_per_update

    def _shortfall(self) -> str | None:
        records = self.history[self._records_before_learn :]
        kept = [record["residual_kept"] for record in records if "residual_kept" in record]
        if kept and np.median(kept) > _USELESS:
            return (
                "learned almost no value function: the sampler's answers typically left "
                f"{np.median(kept):.0%} of the residual. Try more reads or sweeps, or another "
                "sampler."
            )
        return super()._shortfall()

    def _options(self) -> dict[str, Any]:
        return super()._options() | self._sampler_options
