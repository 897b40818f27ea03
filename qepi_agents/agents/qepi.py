"""Quantum-enhanced policy iteration."""

import dataclasses
import itertools
import math
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from qepi_agents.agents.policy_iteration import PolicyIteration, linear_system
from qepi_agents.agents.solver import Steps
from qepi_agents.annealing import paper, refine, resources
from qepi_agents.annealing.forecast import forecast
from qepi_agents.annealing.qubo import check_bits, check_value_range
from qepi_agents.bellman.backup import lower_bound
from qepi_agents.errors import StoppedShort
from qepi_agents.sampling.annealer import Annealer
from qepi_agents.sampling.choice import SamplerChoice
from qepi_envs.errors import whole_number
from qepi_envs.parallel import check_executor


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
            and it counts every problem that the service accepts.
        executor: Where to sample. The result for a seed is the same on any executor.
        options: `grid`, `gamma`, `tol`, `seed` and `verbose`.

    >>> QEPI("MountainCar-v0", grid=8, seed=0).learn().converged
    True
    """

    _counters = ("num_timesteps", "sampler_calls")

    def __init__(
        self,
        env: Any,
        *misplaced: Any,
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
        self._method = str(method).lower()
        if self._method not in ("refine", "paper"):
            raise ValueError(f'method must be "refine" or "paper", got {method!r}.')
        self._aims_at_tol = refining = self._method == "refine"
        if refining and (value_range is not None or n_updates is not None):
            raise ValueError(
                'value_range and n_updates belong to method="paper". Refinement needs neither.'
            )
        self._given_bits = None if n_bits is None else check_bits(n_bits)
        self._n_bits = self._given_bits or (2 if refining else 10)  # refining takes more if it can
        self._value_range = None if value_range is None else check_value_range(value_range)
        self._n_updates = _count("n_updates", n_updates)
        self._max_variables = _count("max_variables", max_variables, least=self._n_bits)
        self._max_calls = _count("max_sampler_calls", max_sampler_calls)
        check_executor(executor)
        choice = SamplerChoice(sampler, sampler_kwargs)
        defaults = refine.sampler_defaults(self._n_bits) if refining else paper.SAMPLER_DEFAULTS
        self._annealer = Annealer(choice, defaults, self._max_variables, self._max_calls, executor)
        super().__init__(env, *misplaced, **options)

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
        mdp, annealer = self.mdp, self._annealer
        floor = np.full(mdp.n_states, lower_bound(self._model, self.gamma))
        policy = self._first_policy(floor)
        with annealer.surveying() as sampler:
            if self._method == "paper":
                report = resources.of_paper(linear_system(mdp, policy, self.gamma)[0], self._n_bits)
                rounds = calls = self._n_updates or paper.UPDATES
            else:
                layout = refine.Layout.of(annealer, self._given_bits, mdp.n_states)
                report = resources.of_refinement(mdp, policy, self.gamma, layout)
                rounds, calls = self._forecast(floor, layout)
            calls *= annealer.problems_per_call
            seconds = calls * annealer.seconds_per_problem(report.variables)
        return dataclasses.replace(
            report, rounds=rounds, calls=calls, seconds=seconds, sampler=sampler
        )

    def _steps(self) -> Steps:
        return self._refine() if self._method == "refine" else self._follow_paper()

    def _follow_paper(self) -> Steps:
        encoding = paper.encoding_for(self.mdp, self.gamma, self._n_bits, self._value_range)
        with self._annealer as annealer:
            paper.reserve(annealer, self.mdp.n_states * self._n_bits)
            annealer.begin(self.mdp.n_states * self._n_bits, self._steps_expected)
            solve = partial(paper.anneal_system, encoding, annealer, self._rng)
            warned = False
            for record in itertools.islice(self._algorithm_1(solve), self._steps_expected()):
                warned = warned or paper.warn_if_clipped(
                    self._values, encoding, self.mdp, self.gamma
                )
                yield record

    def _refine(self) -> Steps:
        _, residuals = self._improve()
        if residuals.min() < -self._threshold:  # too high for a new model, and values only rise
            self._start()
            _, residuals = self._improve()
        with self._annealer as annealer:
            rounds = refine.Refinement(self.mdp, self.gamma, self._given_bits, annealer, self._rng)
            layout = rounds.layout
            annealer.begin(layout.variables, lambda: self._forecast(self._values, layout)[1])
            while residuals.max() > self._threshold:
                if rounds.stalled:
                    raise StoppedShort(
                        f"it stalled, as {refine.PATIENCE} rounds of samples barely improved the "
                        "values. Try more reads or sweeps, or another sampler."
                    )
                policy = self._current_policy()
                record = rounds.correct(self._values, policy, residuals, self._threshold)
                if record is not None:
                    changes, residuals = self._improve()
                    yield {"residual": float(residuals.max()), "policy_changes": changes, **record}

    def _forecast(self, values: np.ndarray, layout: refine.Layout) -> tuple[int, int]:
        return forecast(self.mdp, self.gamma, values, self._threshold, layout)

    def _steps_expected(self) -> int:
        if self._method == "refine":
            return super()._steps_expected()
        n_updates = self._n_updates or paper.UPDATES
        return n_updates - len(self.history) % n_updates  # first finish a run that was cut short

    def _require_memory(self) -> None:
        if self._method == "paper":
            interface = self._task.interface
            paper.require_room(math.prod(interface.shape), interface.grid, self._n_bits)
        super()._require_memory()

    def _bytes_per_state(self, n_actions: int) -> int:
        return 500 + 8 * n_actions  # mostly the links from which blocks are formed

    def _options(self) -> dict[str, Any]:
        return {
            **super()._options(),
            **self._annealer.choice.to_save(),
            "method": self._method,
            "n_bits": self._given_bits,
            "value_range": self._value_range,
            "n_updates": self._n_updates,
            "max_variables": self._max_variables,
            "max_sampler_calls": self._max_calls,
        }


def _count(name: str, value: int | None, least: int = 1) -> int | None:
    return None if value is None else whole_number(name, value, least)
