"""The use of a sampler during one `learn`: opening it, sizing its QUBOs, and making the calls."""

import gc
import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, Self, TypeVar

import dimod
import numpy as np

from qepi_agents.errors import SamplerError, StoppedShort
from qepi_agents.samplers import cloud
from qepi_agents.samplers.budget import Budget
from qepi_agents.samplers.caller import Caller
from qepi_agents.samplers.chip import Chip
from qepi_agents.samplers.choice import CLOUD, SamplerChoice, connect
from qepi_agents.samplers.faults import explain
from qepi_agents.samplers.meter import Costs, Meter, NeedsFailover
from qepi_agents.samplers.options import Options, check_options, merge_options
from qepi_agents.samplers.profile import Profile, describe, family, typical
from qepi_envs.parallel import map_on, threads_for

T = TypeVar("T")
R = TypeVar("R")

_FAILOVERS = 3  # in a row, with no answer between them
_paused = False  # whether it is we who turned the garbage collector off


class Annealer:
    """A context manager, entered once per `learn`. Call `begin` before the first `map`."""

    def __init__(
        self,
        choice: SamplerChoice,
        defaults: Options,
        max_variables: int | None,
        max_calls: int | None,
        executor: Executor | None,
    ) -> None:
        self.choice, self.calls = choice, 0
        self._defaults, self._executor = defaults, executor
        self._max_variables, self._max_calls = max_variables, max_calls
        self._sampler, self._given = choice.instance, choice.options
        self._opened: Any = None
        self._chip: Chip | None = None
        self._meter: Meter | None = None
        self.profile = typical(choice.name, {}) if choice.name in CLOUD else Profile()
        if self._sampler is not None:
            self._describe()
        self._hires = "qpu_sampler" in self.profile.options
        self._budget = Budget(None)
        if executor is not None and self.profile.paid:
            raise ValueError("A QPU or hybrid solver takes one call at a time. Leave executor out.")

    def __enter__(self) -> Self:
        self._budget = Budget(None)
        try:
            if self._sampler is None:
                self._sampler = self._opened = connect(self.choice.name)
            elif self._hires and self._given.get("qpu_sampler") is None:
                self._opened = connect("qpu")  # or it would open one for each call, and leave it
                self._given = {**self._given, "qpu_sampler": self._opened}
            self._describe()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None = None, *_: object) -> None:
        opened, meter = self._opened, self._meter
        self._sampler, self._given, self._opened = self.choice.instance, self.choice.options, None
        self._meter = None
        if meter is not None:
            meter.close()
        if opened is not None:  # the user's own sampler is theirs to close
            self.profile = typical(self.profile.paid or "qpu", {})  # and let go of it
            cloud.close(opened, kind is KeyboardInterrupt or bool(meter and meter.abandoned))

    @contextmanager
    def surveying(self) -> Iterator[tuple["Annealer", str]]:
        """Another annealer, open only to be asked about, and its name. A run is not disturbed."""
        twin = Annealer(self.choice, self._defaults, self._max_variables, None, None)
        with ExitStack() as stack:
            try:
                name = type(stack.enter_context(twin)._sampler).__name__  # noqa: SLF001
            except (ImportError, SamplerError):
                name = f"a typical {self.choice.name or 'qpu'} sampler, since none could be opened"
                if self.choice.name in CLOUD:
                    twin.profile = typical(self.choice.name, self.choice.options)
            yield twin, name

    def _describe(self) -> None:
        self.profile = describe(self._sampler, self._given)
        check_options(type(self._sampler).__name__, self.profile, self._given)
        self._chip = self.profile.graph and Chip(self.profile.graph)

    @property
    def usual_variables(self) -> int:
        return min(
            self.profile.usual_variables, self._max_variables or self.profile.usual_variables
        )

    def slots(self, size: int, total: int, grain: int) -> list[int]:
        """The sizes of the cliques in one call; none if a block of `size` variables does not fit.

        There are `total` variables in all, and a block has a multiple of `grain`.
        """
        if any(size > most for most in (self._max_variables, self.profile.most_variables) if most):
            return []
        room = max(size, self.usual_variables)
        if self._chip is None:
            return [room]
        return self._chip.reserve(size, min(room, 2 * total - size), grain)

    def describe_limit(self) -> str:
        limits = [
            self._max_variables and f"max_variables={self._max_variables}",
            self.profile.most_variables and self.profile.limited_by,
            self._chip and "this chip, as a clique",
        ]
        return " on ".join(str(limit) for limit in limits if limit)

    @property
    def problems_per_call(self) -> int:
        """As far as it is known, and paid for."""
        return (self.profile.paid and self.profile.problems_per_call) or 1

    def seconds_per_problem(self, variables: int) -> float:
        return self.profile.seconds_per_problem(variables, self._options())

    def begin(self, variables: int, calls_needed: Callable[[], int]) -> None:
        """Set the budget for QUBOs of at most this size, and give notice if it will be paid for."""
        profile = self.profile
        self._budget = Budget.of(profile, self._max_calls, self.seconds_per_problem(variables))
        self._meter = Meter(profile.billed, self._budget) if profile.paid else None
        self._failovers = 0
        if profile.paid:
            logging.getLogger("qepi_agents").warning(self._budget.notice(profile, calls_needed()))

    @property
    def bill(self) -> Costs:
        """The paid seconds of this `learn`, or of the last."""
        bill = {"charged_seconds": self._budget.charged, "qpu_seconds": self._budget.on_qpu}
        return {name: seconds for name, seconds in bill.items() if seconds}

    def afford(self, calls: int) -> int:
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
                    self.calls, self._failovers = self.calls + 1, 0
                    self._budget.spent += self._meter is None
                    self._budget.answered = True
                    yield answer
        except StoppedShort:
            return  # the next `afford` says so, after this round has been recorded
        except NeedsFailover as need:
            self._fail_over(need.__cause__ or need)

    def _options(self) -> Options:
        return merge_options(self.profile, self._defaults, self._given)

    def _fail_over(self, fault: BaseException) -> None:
        members = list(family(self._sampler))
        embedders = [member for member in members if hasattr(member, "target_structure")]
        switches = [member for member in members if hasattr(member, "trigger_failover")]
        self._failovers += 1
        if self._failovers > _FAILOVERS or not switches:
            raise explain(fault) from fault
        if any(isinstance(member, dimod.Structured) for member in embedders):
            raise SamplerError(
                f"{explain(fault)} A fixed embedding cannot fail over to another chip. Pass the "
                "DWaveSampler bare, and QEPI will embed anew."
            ) from fault
        try:
            switches[0].trigger_failover()
        except Exception as error:
            raise explain(error) from error
        for member in embedders:
            member.target_structure = dimod.child_structure_dfs(member.child)
        self._describe()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """dimod makes a tuple per variable. The collections that this sets off outlast the anneal."""
    global _paused
    try:
        _paused |= gc.isenabled()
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
    return job(work[0], caller, work[1])
