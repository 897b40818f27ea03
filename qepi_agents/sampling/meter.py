"""Sends one problem: counted against the budget, retried where that is safe, and never twice."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import dimod

from qepi_agents.sampling import cloud
from qepi_agents.sampling.budget import Budget
from qepi_agents.sampling.faults import Fault, asks_for, diagnose, explain, may_have_arrived
from qepi_agents.sampling.profile import price

T = TypeVar("T")
Costs = dict[str, float]
Send = Callable[[], dimod.SampleSet]

RETRY_SECONDS = (0.25, 1.0, 4.0)
_TURNS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # agents on threads may share a sampler


class NeedsFailover(Exception):
    """A sampler with failover=True asks for another solver. The fault is its `__cause__`."""


def with_retries(send: Callable[[], T]) -> T:
    for pause in RETRY_SECONDS:
        try:
            return send()
        except Exception as error:
            if diagnose(error) is not Fault.PASSING and asks_for(error) != "retry":
                raise
        time.sleep(pause)
    return send()


def resolved(sample: Callable[..., dimod.SampleSet], *args: Any, **options: Any) -> dimod.SampleSet:
    answer = sample(*args, **options)
    answer.resolve()  # a lazy answer's faults surface only here
    return answer


class Meter:
    """Stands in for the `sample` of each paid sampler, so that no composite can go round it."""

    def __init__(self, billed: tuple[Any, ...], budget: Budget) -> None:
        self._billed, self._budget = billed, budget
        self.abandoned = False  # whether a problem may still be open

    @contextmanager
    def running(self) -> Iterator[Costs]:
        """Meter the samplers for one call. What this yields adds up their reports."""
        costs: Costs = {}
        with ExitStack() as stack:
            for sampler in dict.fromkeys(self._billed):
                stack.enter_context(_TURNS.setdefault(sampler, threading.Lock()))
                if "sample" in vars(sampler):
                    stack.callback(setattr, sampler, "sample", sampler.sample)
                else:
                    stack.callback(vars(sampler).pop, "sample", None)
                sampler.sample = partial(self._sample, sampler, sampler.sample, costs)
            yield costs

    def _sample(self, sampler: Any, sample: Any, costs: Costs, *args: Any, **options: Any) -> Any:
        # A composite may have set other options than those that the notice was worked out from.
        send = partial(sample, *args, **options)
        expected = price(sampler, len(args[0]) if args else 1, send.keywords)
        try:
            answer, held = with_retries(partial(self._submit, sampler, send, expected))
        except Exception as error:
            solver_at_fault = diagnose(error) in (Fault.OFFLINE, Fault.FAILED, Fault.PASSING)
            if asks_for(error) == "failover" and solver_at_fault:
                raise NeedsFailover from error
            raise
        report = read_times(answer)
        charged = report.setdefault("charged_seconds", report.get("qpu_seconds", held))
        self._budget.settle(held, charged)
        costs.update({name: costs.get(name, 0.0) + value for name, value in report.items()})
        return answer

    def _submit(self, sampler: Any, send: Send, expected: float) -> tuple[dimod.SampleSet, float]:
        held, answer = self._budget.reserve(expected), None
        try:
            try:
                answer = send()
                answer.resolve()
            except Exception as error:
                problem = cloud.problem_id(sampler, answer)
                if problem is not None:
                    return self._wait_again(sampler, answer, problem, error), held
                if not may_have_arrived(error):
                    self._budget.release(held)
                if diagnose(error) is Fault.FAILED:  # with no id, it was turned away at the door
                    raise explain(error, Fault.REFUSED) from error
                raise
        except (KeyboardInterrupt, SystemExit):
            self._abandon(sampler, answer)
            raise
        return answer, held

    def _wait_again(
        self, sampler: Any, answer: Any, problem: str, error: Exception
    ) -> dimod.SampleSet:
        """The problem is paid for, so go on waiting for it. Only failover=True sends another."""
        first = error
        for pause in RETRY_SECONDS:
            if diagnose(error) not in (Fault.PASSING, Fault.QUEUED):
                break
            time.sleep(0 if diagnose(error) is Fault.QUEUED else pause)
            try:
                return resolved(cloud.poll_again, sampler, problem)
            except Exception as later:
                error = later
        self._abandon(sampler, answer)
        if asks_for(first) and diagnose(error) in (Fault.OFFLINE, Fault.FAILED):
            raise NeedsFailover from error
        if asks_for(first) and diagnose(error) in (Fault.PASSING, Fault.QUEUED):
            raise first
        raise explain(error) from error

    def _abandon(self, sampler: Any, answer: dimod.SampleSet | None) -> None:
        self.abandoned = True
        cloud.cancel(sampler, answer)


def read_times(answer: dimod.SampleSet) -> Costs:
    timing = answer.info.get("timing")  # a QPU's; a hybrid solver's are beside it
    reported = {**timing, **answer.info} if isinstance(timing, Mapping) else answer.info
    names = {"qpu_access_time": "qpu_seconds", "charge_time": "charged_seconds"}
    return {ours: float(reported[its]) / 1e6 for its, ours in names.items() if its in reported}
