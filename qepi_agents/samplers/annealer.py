"""The use of a sampler during one `learn`: opening it, sizing its QUBOs, and making the calls."""

import gc
import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from qepi_agents.dwave.budget import CallBudget
from qepi_agents.dwave.faults import NeedsFailover, explain
from qepi_agents.errors import SamplerError, StoppedShort
from qepi_agents.samplers.caller import Caller
from qepi_agents.samplers.chip import Chip
from qepi_agents.samplers.choice import CLOUD, SamplerChoice, connect
from qepi_agents.samplers.options import SamplerKwargs, check_options, merge_options
from qepi_agents.samplers.profile import Profile, accepted_options, describe, layers_of, typical
from qepi_envs.errors import check_integer
from qepi_envs.parallel import check_executor, map_on, threads_for

if TYPE_CHECKING:
    from qepi_agents.dwave.meter import Meter

T = TypeVar("T")
R = TypeVar("R")
Record = dict[str, Any]

_MAX_FAILOVERS = 3  # in a row, with no answer between them
_paused = False  # whether it is we who turned the garbage collector off


class Answered(NamedTuple):
    """A problem min |matrix x - rhs|^2 that was sampled. x is `origin` plus its bits' `weights`."""

    matrix: sparse.csr_array
    rhs: np.ndarray
    weights: np.ndarray
    origin: float
    reads: np.ndarray  # a row of bits for each
    states: np.ndarray | None = None  # of the unknowns, if they are states
    is_packed: bool = False  # whether it is many independent systems, side by side


class Annealer:
    """Each `learn` enters `learning` once, and calls `begin` before the first `map`.

    Args:
        choice: The user's sampler and its options.
        defaults: The method's own options. Each applies only if the sampler takes it.
        max_variables: No QUBO is larger than this.
        max_calls: The budget for each `learn`. Paid samplers have a default.
        executor: Where to sample. By default, on threads if the sampler is known to allow it.

    Attributes:
        profile: What is known about the sampler.
        calls: How many QUBOs it has answered, over all calls of `learn`.
        listener: If there is one, a method tells it of each problem that has been answered.
    """

    def __init__(
        self,
        choice: SamplerChoice,
        defaults: SamplerKwargs,
        max_variables: int | None,
        max_calls: int | None,
        executor: Executor | None,
    ) -> None:
        self.choice = choice
        self.calls = 0
        self.listener: Callable[[Answered], None] | None = None
        self._defaults = defaults
        self._max_variables = max_variables
        self._max_calls = max_calls
        self._executor = executor
        self._sampler: Any = None  # while it is open
        self._given = choice.options
        self._opened: Any = None  # the cloud sampler that we opened, and must close
        self._chip: Chip | None = None
        self._meter: Meter | None = None
        self._budget = CallBudget()
        self._failovers = 0
        self._agent = ""  # its name, for the notice
        self._history: list[Record] = []
        self._earlier_records = 0
        self.profile = typical(choice.name, {}) if choice.name in CLOUD else Profile()
        self._refuse_executor_if_paid()

    @classmethod
    def of_options(
        cls,
        sampler: Any,
        sampler_kwargs: SamplerKwargs | None,
        defaults: SamplerKwargs,
        n_bits: int,
        max_variables: int | None,
        max_calls: int | None,
        executor: Executor | None,
        is_loaded: bool,
    ) -> "Annealer":
        """From an agent's options, which it checks. A QUBO must have room for `n_bits`.

        An agent that `is_loaded` may only ever predict, so a sampler that it names is left unmade.
        """
        if max_variables is not None:
            max_variables = check_integer("max_variables", max_variables, least=n_bits)
        if max_calls is not None:
            max_calls = check_integer("max_sampler_calls", max_calls)
        check_executor(executor)
        choice = SamplerChoice(sampler, sampler_kwargs)
        annealer = cls(choice, defaults, max_variables, max_calls, executor)
        if not (is_loaded and choice.name):
            annealer.check()
        return annealer

    def to_save(self) -> dict[str, Any]:
        """Those options, as they go into a file."""
        limits = {"max_variables": self._max_variables, "max_sampler_calls": self._max_calls}
        return self.choice.to_save() | limits

    def check(self) -> None:
        """Refuse now what `learn` would refuse, as far as that needs no cloud sampler opened."""
        if self.choice.instance is not None:
            self._describe(self.choice.instance)

    def __enter__(self) -> Self:
        self._budget = CallBudget()
        self._sampler = self.choice.instance
        try:
            if self._sampler is None:
                self._opened = connect(self.choice.name)
                self._sampler = self._opened
            elif self._wants_a_qpu():
                # Left to itself, the sampler would open a QPU for each call, and never close it.
                self._opened = connect("qpu")
                self._given = {**self._given, "qpu_sampler": self._opened}
            self._describe(self._sampler)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None = None, *_: object) -> None:
        opened = self._opened
        meter = self._meter
        self._sampler = None
        self._given = self.choice.options
        self._opened = None
        self._meter = None
        if meter is not None:
            meter.close()
        if opened is not None:  # the user's own sampler is theirs to close
            from qepi_agents.dwave import cloud

            self.profile = typical(self.profile.paid or "qpu", {})  # the old one refers to `opened`
            abandoned = meter is not None and meter.abandoned
            cloud.close(opened, wait=kind is not KeyboardInterrupt and not abandoned)

    @contextmanager
    def learning(self, agent: str, history: list[Record], blank: Record) -> Iterator[None]:
        """Keep the sampler open for one `learn`, after which `history` adds up to its bill.

        Args:
            agent: The agent's name, for the notice.
            history: Its records. Each new one should include `unrecorded_bill()`.
            blank: The record to put a bill in, if there is no other.
        """
        self._agent = agent
        self._history = history
        self._earlier_records = len(history)
        try:
            with self:
                yield
        finally:  # a round that was cut short has no record, but may have been paid for
            for name, seconds in self.unrecorded_bill().items():
                if seconds > 1e-9:
                    if not history:
                        history.append(blank)
                    history[-1][name] = history[-1].get(name, 0.0) + seconds

    @contextmanager
    def surveying(self) -> Iterator[tuple["Annealer", str]]:
        """A second annealer to ask for estimates, and its sampler's name. A run is undisturbed."""
        twin = Annealer(self.choice, self._defaults, self._max_variables, None, None)
        twin.check()
        with ExitStack() as stack:
            try:
                stack.enter_context(twin)
                name = twin.sampler_name
            except (ImportError, SamplerError):
                name = f"a typical {self.choice.name or 'qpu'} sampler, since none could be opened"
                if self.choice.name in CLOUD:
                    twin.profile = typical(self.choice.name, self.choice.options)
            yield twin, name

    def _wants_a_qpu(self) -> bool:
        takes_one = "qpu_sampler" in accepted_options(self._sampler)
        return takes_one and self._given.get("qpu_sampler") is None

    def _describe(self, sampler: Any) -> None:
        self.profile = describe(sampler, self._given)
        check_options(type(sampler).__name__, self.profile, self._given)
        self._refuse_executor_if_paid()
        self._chip = Chip(self.profile.graph) if self.profile.graph else None

    def _refuse_executor_if_paid(self) -> None:
        if self._executor is not None and self.profile.paid:
            raise ValueError("A QPU or hybrid solver takes one call at a time. Leave executor out.")

    @property
    def sampler_name(self) -> str:
        """While it is open."""
        return type(self._sampler).__name__

    @property
    def usual_variables(self) -> int:
        """A good size for a QUBO of independent blocks."""
        usual = self.profile.capacity.usual
        return min(usual, self._max_variables or usual)

    def slots(self, size: int, total: int, grain: int) -> list[int]:
        """The sizes of a call's slots: the parts of a QUBO in which any variables may be coupled.

        The largest block has `size` variables, every block has a multiple of `grain`, and there are
        `total` in all. The list is empty if the largest block does not fit.
        """
        for limit in (self._max_variables, self.profile.capacity.most):
            if limit and size > limit:
                return []
        room = max(size, self.usual_variables)
        if self._chip is None:
            return [room]
        return self._chip.reserve(size, min(room, 2 * total - size), grain)

    def describe_limit(self) -> str:
        """What limits the size of a QUBO, in words that can follow "does not fit"."""
        limits = []
        if self._max_variables:
            limits.append(f"max_variables={self._max_variables}")
        if self.profile.capacity.most:
            limits.append(self.profile.capacity.limited_by)
        if self._chip:
            limits.append("this chip, as a clique")
        return " on ".join(limits)

    @property
    def problems_per_call(self) -> int:
        """How many paid problems a call sends. It is 1 if they are free, or if that is unknown."""
        if not self.profile.paid:
            return 1
        return self.profile.problems_per_call or 1

    @property
    def reads(self) -> int:
        """How many a call asks for."""
        return self._options().get("num_reads") or 1

    def seconds_per_problem(self, variables: int) -> float:
        """The paid time that a problem of this size should take."""
        return self.profile.seconds_per_problem(variables, self._options())

    def begin(self, variables: int, calls_needed: Callable[[], int]) -> None:
        """Set the budget for QUBOs of at most this size, and give notice if it will be paid for."""
        self._failovers = 0
        paid = self.profile.paid
        if paid is None:
            self._budget = CallBudget(self._max_calls)
            self._meter = None
            return
        from qepi_agents.dwave.meter import Meter

        per_call = self.profile.problems_per_call
        price = self.seconds_per_problem(variables)
        self._budget = CallBudget.for_paid(paid, self._max_calls, per_call, price)
        self._meter = Meter(self.profile.billed, self._budget)
        notice = self._budget.notice(self._agent, paid, per_call, calls_needed())
        logging.getLogger("qepi_agents").warning(notice)

    def unrecorded_bill(self) -> dict[str, float]:
        """The paid seconds of this `learn` that its records do not show yet."""
        bill = {"charged_seconds": self._budget.charged, "qpu_seconds": self._budget.on_qpu}
        records = self._history[self._earlier_records :]
        return {
            name: seconds - sum(record.get(name, 0.0) for record in records)
            for name, seconds in bill.items()
            if seconds
        }

    def afford(self, calls: int) -> int:
        """How many of these calls the budget allows. If none, it raises `StoppedShort`."""
        return self._budget.afford(calls)

    def map(
        self,
        job: Callable[[T, Caller, int], R],
        items: Iterable[T],
        count: int,
        rng: np.random.Generator,
    ) -> Generator[R, None, None]:
        """Yield `job(item, caller, seed)` for `count` items, in order. Each job makes one call.

        It ends early if retries use up the budget, or after a failover, when `slots` may differ.
        """
        # Ocean takes seeds below 2^31, and its path-integral sampler reads 0 as no seed.
        seeds = rng.integers(1, 2**31, count).tolist()
        executor = self._executor or (threads_for(count) if self.profile.threadsafe else None)
        caller = Caller(self._sampler, self.profile, self._options(), self._chip, self._meter)
        answers = map_on(executor, partial(_run, job, caller), zip(items, seeds, strict=True))
        try:
            with _collector_paused(), closing(answers):
                for answer in answers:
                    self.calls += 1
                    self._failovers = 0
                    self._budget.answered += 1
                    yield answer
        except StoppedShort:
            return  # the next `afford` raises it again, after this round has been recorded
        except NeedsFailover as need:
            self._fail_over(need.__cause__ or need)

    def _options(self) -> SamplerKwargs:
        return merge_options(self.profile, self._defaults, self._given)

    def _fail_over(self, fault: BaseException) -> None:
        """Move the sampler to another solver, and tell its composites about the new chip."""
        import dimod

        layers = list(layers_of(self._sampler))
        embedders = [layer for layer in layers if hasattr(layer, "target_structure")]
        switchable = [layer for layer in layers if hasattr(layer, "trigger_failover")]
        self._failovers += 1
        if self._failovers > _MAX_FAILOVERS or not switchable:
            raise explain(fault) from fault
        if any(isinstance(embedder, dimod.Structured) for embedder in embedders):
            raise SamplerError(
                f"{explain(fault)} A fixed embedding cannot fail over to another chip. Pass the "
                "DWaveSampler bare, and the agent will embed anew."
            ) from fault
        try:
            switchable[0].trigger_failover()
        except Exception as error:
            raise explain(error) from error
        for embedder in embedders:
            embedder.target_structure = dimod.child_structure_dfs(embedder.child)
        self._describe(self._sampler)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """dimod makes a tuple per variable, and collecting those takes longer than the anneal."""
    global _paused
    try:
        if gc.isenabled():
            _paused = True
        gc.disable()
        yield
    finally:
        _resume_collector()


def _resume_collector() -> None:
    global _paused
    if _paused:
        _paused = False
        gc.enable()


if hasattr(os, "register_at_fork"):  # a pool forks its workers in the middle of a round
    os.register_at_fork(after_in_child=_resume_collector)


def _run(job: Callable[[T, Caller, int], R], caller: Caller, work: tuple[T, int]) -> R:
    item, seed = work
    return job(item, caller, seed)
