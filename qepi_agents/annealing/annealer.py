"""The use of a sampler during one `learn`: its size limit, budget, retries and closing."""

import gc
import logging
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import dimod
import numpy as np

from qepi_agents.annealing import samplers
from qepi_agents.annealing.embedding import Chip
from qepi_agents.errors import SamplerError, StoppedShort
from qepi_envs.parallel import map_on, threads_for

T = TypeVar("T")
R = TypeVar("R")
Costs = dict[str, float]

PAID_BUDGET = {"qpu": 500, "hybrid": 100}  # calls per learn
_RETRY_SECONDS = (0.25, 1.0, 4.0)
# Fixed, so that the QUBOs, and with them the result, do not depend on the number of threads.
_VARIABLES_PER_CALL = 10_000


@dataclass(frozen=True)
class Caller:
    """Makes one call. It travels to wherever the executor samples."""

    sampler: Any
    options: dict[str, Any]
    takes_seed: bool
    chip: Chip | None

    def __call__(
        self, qubo: dimod.BQM, block_of: np.ndarray, seed: int
    ) -> tuple[np.ndarray, Costs]:
        """Returns the reads as rows of bits, in the order of the variables."""
        options = {"seed": seed, **self.options} if self.takes_seed else self.options
        if isinstance(self.sampler, samplers.LOCAL["sqa"]):
            options = samplers.add_transverse_field(qubo, options)
        for pause in (*_RETRY_SECONDS, None):
            try:
                if self.chip is None:
                    answer = self.sampler.sample(qubo, **options)
                else:
                    answer = self.chip.sample(self.sampler, qubo, block_of, options)
                answer.resolve()  # a cloud sampler's faults surface only here
                break
            except Exception as error:
                if pause is None or not samplers.is_passing(error):
                    raise samplers.explain(error) from error
                time.sleep(pause)
        return _read_bits(answer, qubo.num_variables), _read_costs(answer)


class Annealer:
    """A context manager, entered once per `learn`."""

    def __init__(
        self,
        choice: samplers.SamplerChoice,
        defaults: dict[str, Any],
        max_variables: int | None,
        max_calls: int | None,
        executor: Executor | None,
    ) -> None:
        remote = choice.name in samplers.CLOUD or samplers.category(choice.instance)
        if executor is not None and remote:
            raise ValueError("A QPU or hybrid solver takes one call at a time. Leave executor out.")
        self.choice = choice
        self.calls = 0
        self._defaults, self._executor = defaults, executor
        self._max_calls = max_calls
        self._chip: Chip | None = None
        if max_variables is None and isinstance(choice.instance, dimod.ExactSolver):
            max_variables = 24  # it lists all 2^n states
        self._max_variables = max_variables

    def __enter__(self) -> Self:
        self._sampler = sampler = self.choice.open()
        try:
            options = samplers.merge_options(sampler, self._defaults, self.choice.options)
            if not samplers.is_structured(sampler):
                self._chip = None
            elif self._chip is None or self._chip.edges != list(sampler.edgelist):
                self._chip = Chip(sampler)
        except BaseException:
            self.__exit__()
            raise
        takes_seed = "seed" in samplers.accepted_options(sampler)
        self._caller = Caller(sampler, options, takes_seed, self._chip)
        paid = samplers.category(sampler)
        self._budget = self._max_calls or (PAID_BUDGET[paid] if paid else None)
        self._calls_before = self.calls
        if paid:
            logging.getLogger("qepi_agents").warning(
                "QEPI will make at most %d calls to the paid %s sampler. "
                "max_sampler_calls sets this budget.",
                self._budget,
                paid,
            )
        return self

    def __exit__(self, *exception: object) -> None:
        if self.choice.name in samplers.CLOUD:  # the user's own sampler is theirs to close
            self._sampler.close()
        vars(self).pop("_caller", None)
        del self._sampler

    @property
    def preferred_variables(self) -> int:
        """How large a QUBO of independent blocks should be, where no chip decides it."""
        sampler, usual = self.choice.instance, _VARIABLES_PER_CALL
        if isinstance(sampler, samplers.LOCAL["tabu"]):
            usual = 1024  # it works on a dense matrix
        elif isinstance(sampler, dimod.ExactSolver):
            usual = 12
        elif samplers.category(sampler) == "qpu" and not samplers.is_structured(sampler):
            usual = 256  # the user's composite has to embed each one
        return min(usual, self._max_variables or usual)

    @property
    def chained(self) -> bool:
        return self._chip is not None

    def slots(self, size: int, total: int) -> list[int]:
        """The sizes of a QUBO's cliques, for `total` variables in blocks of `size`."""
        if self._max_variables is not None and size > self._max_variables:
            return []
        room = max(size, self.preferred_variables)
        if self._chip is None:
            return [room]
        return [size] * self._chip.reserve(size, min(room // size, 2 * total // size - 1))

    def describe_limit(self) -> str:
        limits = [f"max_variables={self._max_variables}"] if self._max_variables else []
        return " on ".join(limits + (["this chip, as a clique"] if self._chip else []))

    def afford(self, wanted: int) -> int:
        """How many of `wanted` calls the budget allows. If none, learning stops."""
        if self._budget is None:
            return wanted
        left = self._budget - (self.calls - self._calls_before)
        if left <= 0:
            raise StoppedShort(
                f"the budget of {self._budget} sampler calls is spent. Call learn again to go on, "
                "or raise max_sampler_calls."
            )
        return min(wanted, left)

    def sample(self, qubo: dimod.BQM, rng: np.random.Generator) -> tuple[np.ndarray, Costs]:
        (answer,) = self.map(_sample_whole, [qubo], self.afford(1), rng)
        return answer

    def map(
        self,
        job: Callable[[T, Caller, int], R],
        items: Iterable[T],
        count: int,
        rng: np.random.Generator,
    ) -> Generator[R, None, None]:
        """Yield `job(item, caller, seed)` for `count` items, in order. Each job makes one call."""
        # Ocean takes seeds below 2^31, and its path-integral sampler reads 0 as no seed.
        seeds = rng.integers(1, 2**31, count).tolist()
        executor = self._executor
        if executor is None and type(self._sampler) in samplers.LOCAL.values():
            executor = threads_for(count)  # these are known to be safe on threads
        jobs = zip(items, seeds, strict=True)
        answers = map_on(executor, partial(_run, job, self._caller), jobs)
        with _collector_paused(), closing(answers):
            for answer in answers:
                self.calls += 1
                yield answer


def total_costs(calls: list[Costs]) -> Costs:
    """QPU time adds up over calls, and the share of broken chains is averaged."""
    totals = {name: sum(costs.get(name, 0.0) for costs in calls) for name in calls[0]}
    if "chain_break_fraction" in totals:
        totals["chain_break_fraction"] /= len(calls)
    return totals


@contextmanager
def _collector_paused() -> Iterator[None]:
    """dimod makes a tuple per variable. The collections that this sets off outlast the anneal."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _run(job: Callable[[T, Caller, int], R], caller: Caller, work: tuple[T, int]) -> R:
    return job(work[0], caller, work[1])


def _sample_whole(qubo: dimod.BQM, caller: Caller, seed: int) -> tuple[np.ndarray, Costs]:
    return caller(qubo, np.zeros(qubo.num_variables, int), seed)


def _read_bits(answer: dimod.SampleSet, n_variables: int) -> np.ndarray:
    """Samplers may reorder the columns and answer in spins. Their energies are never trusted."""
    reads, labels = answer.record.sample, answer.variables
    if not len(reads):
        raise SamplerError("The sampler returned no samples. Ask it for at least one read.")
    if not (labels.is_range and len(labels) == n_variables):
        try:
            reads = reads[:, [labels.index(variable) for variable in range(n_variables)]]
        except ValueError as error:
            raise SamplerError(f"The sampler left out a variable of the QUBO: {error}") from error
    return reads > 0


def _read_costs(answer: dimod.SampleSet) -> Costs:
    costs = {}
    record = answer.record
    if "chain_break_fraction" in record.dtype.names:
        share = np.average(record.chain_break_fraction, weights=record.num_occurrences)
        costs["chain_break_fraction"] = float(share)
    for report in (answer.info.get("timing", {}), answer.info):  # a QPU's, and a hybrid solver's
        if "qpu_access_time" in report:
            costs["qpu_seconds"] = float(report["qpu_access_time"]) / 1e6
    return costs
