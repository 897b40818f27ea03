"""Quantum-enhanced policy iteration."""

import itertools
import math
from concurrent.futures import Executor
from functools import partial
from typing import Any

from qepi_agents.agents.pi import PolicyIteration
from qepi_agents.bellman.backup import margin_for
from qepi_agents.bellman.tolerance import Tolerance
from qepi_agents.common.solver import Steps
from qepi_agents.errors import StoppedShort
from qepi_agents.qubo import paper, refine, resources
from qepi_agents.qubo.forecast import forecast
from qepi_agents.qubo.options import QEPIOptions

_RECORDED = (
    *("residual", "policy_changes", "gain", "blocks", "accepted", "survived"),
    *("variables", "sparsity", "sampler_calls"),
)


class QEPI(PolicyIteration):
    """Policy iteration whose evaluation step is a QUBO, solved by an annealer.

    Args:
        method: "refine" asks the annealer for small corrections, in blocks, until `tol` is met.
            "paper" is the paper's Algorithm 1: one QUBO per policy update, for tiny grids only.
        sampler: "sa" (or "neal"), "sqa", "tabu", "qpu", "hybrid", or any `dimod.Sampler`.
        sampler_kwargs: Options for its `sample` method.
        n_bits: Bits per state: unless given, 10 for "paper", and 4 for "refine" where they fit.
        value_range: For "paper": `(low, high)` of the values. By default, all that are possible.
        n_updates: For "paper": policy updates per run, 10 unless given.
        max_variables: No QUBO is larger than this.
        max_sampler_calls: The budget for each call of `learn`. Paid samplers have a default,
            and it counts every problem that the service may have accepted.
        executor: Where to sample. The result for a seed is the same on any executor.
        options: `grid`, `repeat`, `gamma`, `tol`, `seed` and `verbose`.

    >>> QEPI("MountainCar-v0", grid=8, seed=0).learn().converged
    True
    """

    _counters = ("num_timesteps", "sampler_calls")

    def __init__(
        self,
        *args: Any,
        method: str = "refine",
        sampler: Any = "sa",
        sampler_kwargs: dict[str, Any] | None = None,
        n_bits: int | None = None,
        value_range: tuple[float, float] | None = None,
        n_updates: int | None = None,
        max_variables: int | None = None,
        max_sampler_calls: int | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> None:
        self._settings = QEPIOptions(
            method,
            sampler,
            sampler_kwargs,
            n_bits,
            value_range,
            n_updates,
            max_variables,
            max_sampler_calls,
            executor,
        )
        self._annealer, self._aims_at_tol = self._settings.annealer, self._settings.refining
        super().__init__(*args, **options)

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
        return resources.estimate(self._store, self._discount, self._tolerance, self._settings)

    def _steps(self) -> Steps:
        earlier = len(self.history)
        try:
            with self._annealer:
                for record in self._refine() if self._settings.refining else self._follow_paper():
                    yield record | self._unrecorded_bill(earlier)
        finally:  # a round that was cut short has no record, but may have been paid for
            for name, seconds in self._unrecorded_bill(earlier).items():
                if seconds > 1e-9:
                    if not self.history:
                        self.history.append({"step": 0, **dict.fromkeys(_RECORDED, 0)})
                    self.history[-1][name] = self.history[-1].get(name, 0.0) + seconds

    def _unrecorded_bill(self, earlier: int) -> dict[str, float]:
        return {
            name: seconds - sum(record.get(name, 0.0) for record in self.history[earlier:])
            for name, seconds in self._annealer.bill.items()
        }

    def _follow_paper(self) -> Steps:
        store, n_bits, annealer = self._store, self._settings.n_bits, self._annealer
        encoding = paper.encoding_for(store, self._discount, n_bits, self._settings.value_range)
        paper.reserve(annealer, store.n_states * n_bits)
        annealer.begin(store.n_states * n_bits, self._steps_expected)
        solve = partial(paper.anneal_system, encoding, annealer, self._rng)
        warned = False
        for record in itertools.islice(self._algorithm_1(solve), self._steps_expected()):
            warned = warned or paper.warn_if_clipped(self._values, encoding, store, self._discount)
            yield record

    def _refine(self) -> Steps:
        _, residuals = self._improve()
        if residuals.min() < -self._tolerance.most:  # too high for a new model: values only rise
            self._start()
            _, residuals = self._improve()
        store, n_bits = self._store, self._settings.given_bits
        rounds = refine.Refinement(store, self._discount, n_bits, self._annealer, self._rng)
        ahead = partial(forecast, store, self._discount, self._values, self._tolerance)
        self._annealer.begin(rounds.layout.variables, lambda: ahead(rounds.layout)[1])
        while (residuals > (limits := self._tolerance.at(self._values))).any():
            if rounds.stalled:
                raise StoppedShort(
                    f"it stalled, as {refine.PATIENCE} rounds of samples barely improved the "
                    "values. Try more reads or sweeps, or another sampler."
                )
            policy = self._current_policy()
            record = rounds.correct(self._values, policy, residuals, limits)
            if record is not None:
                changes, residuals = self._improve()
                yield {"residual": float(residuals.max()), "policy_changes": changes, **record}

    def _margin(self) -> Tolerance:
        if not self._settings.refining:
            return super()._margin()
        return margin_for(self._values, self._tolerance)

    def _steps_expected(self) -> int:
        if self._settings.refining:
            return super()._steps_expected()
        n_updates = self._settings.n_updates
        updates = sum(record.get("step") != 0 for record in self.history)
        return n_updates - updates % n_updates  # first finish a run that was cut short

    def _require_memory(self, for_model: int) -> None:
        if not self._settings.refining:
            interface = self._task.interface
            paper.require_room(math.prod(interface.shape), interface.grid, self._settings.n_bits)
        super()._require_memory(for_model)

    def _bytes_per_state(self, n_actions: int) -> int:
        return 500 + 8 * n_actions  # mostly the links from which blocks are formed

    def _options(self) -> dict[str, Any]:
        return super()._options() | self._settings.to_save
