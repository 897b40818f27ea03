"""Holds paid samplers to a budget, by three rules.

A problem is counted before it is sent, and stays counted unless the service plainly refused it.
The meter is on in a call and in all that the call starts. Once closed, it refuses and cancels.
"""

import atexit
import json
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import dimod

from qepi_agents.errors import SamplerError
from qepi_agents.samplers import cloud
from qepi_agents.samplers.budget import Budget
from qepi_agents.samplers.faults import Fault, asks_for, diagnose, plainly_refused, quote
from qepi_agents.samplers.following import StandIn, following, here, owned_by
from qepi_agents.samplers.profile import price

T = TypeVar("T")
Costs = dict[str, float]

RETRY_SECONDS = (0.25, 1.0, 4.0)
_PATIENCE_AT_EXIT = 15
_CALLING: list["Meter"] = []


class NeedsFailover(Exception):
    """A sampler with failover=True asks for another solver. The fault is its `__cause__`."""


def with_retries(
    send: Callable[[], T],
    faults: Collection[Fault] = (Fault.PASSING,),
    sleep: Callable[[float], Any] | None = None,
) -> T:
    for pause in RETRY_SECONDS:
        try:
            return send()
        except Exception as error:
            if diagnose(error) not in faults and asks_for(error) != "retry":
                raise
        (sleep or time.sleep)(pause)
    return send()


def resolved(sample: Callable[..., dimod.SampleSet], *args: Any, **options: Any) -> dimod.SampleSet:
    answer = sample(*args, **options)
    answer.resolve()  # a lazy answer's faults surface only here
    return answer


class Meter:
    """Stands where D-Wave's client submits, or else in `sample`, so that nothing goes round it."""

    def __init__(self, billed: tuple[Any, ...], budget: Budget) -> None:
        self.gates = {id(cloud.client_of(each) or each): each for each in billed}
        self.closed = threading.Event()
        self.abandoned = False  # whether a problem may still be open
        self._budget, self._lock = budget, threading.Lock()
        self._open: set[Future[None]] = set()
        self._retry = partial(with_retries, sleep=self.closed.wait)

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            _CALLING.append(self)
            with following(self, _stand_ins(self.gates.values())):
                yield
        finally:
            _CALLING.remove(self)

    def close(self) -> None:
        with self._lock:
            self.closed.set()
            still_open = list(self._open)
        if still_open:  # each is being cancelled by its own thread
            self.abandoned = True
            atexit.register(_see_through, still_open)
            wait(still_open, cloud.PATIENCE)

    def sample(self, sampler: Any, sample: Any, *args: Any, **options: Any) -> dimod.SampleSet:
        # A composite may have set other options than those that the notice was worked out from.
        expected = price(sampler, len(args[0]) if args else 1, options)
        with _failing_over(asked=False):
            answer, held = self._pay(expected, partial(resolved, sample, *args, **options))
        self._settle(held, answer.info)
        return answer

    def upload(self, client: Any, *args: Any, **options: Any) -> Any:
        def once() -> Any:
            self._check()
            return cloud.upload(client, *args, **options)

        return self._retry(once)

    def submit(self, client: Any, body: Future[bytes], answer: Any) -> None:
        """Ctrl-C never reaches the problem's own thread, which can thus always cancel it."""
        outcome: Future[None] = Future()
        exchange = partial(self._exchange, client, body.result(), answer)
        asked = getattr(self.gates.get(id(client)), "failover", False)

        def work() -> None:
            self._open.add(outcome)
            try:
                with _failing_over(asked):
                    outcome.set_result(self._retry(exchange, [Fault.QUEUED] if asked else []))
            except BaseException as error:
                outcome.set_exception(error)
            self._open.remove(outcome)

        with owned_by(None):
            threading.Thread(target=work, daemon=True).start()
        while not wait([outcome], 0.1).done:  # on Windows, an endless wait is deaf to Ctrl-C
            pass
        outcome.result()

    def _exchange(self, client: Any, problem: bytes, answer: Any) -> None:
        expected = price(answer.solver, 1, json.loads(problem)["params"])
        status, held = self._pay(expected, partial(cloud.post, client, problem))
        follow = partial(cloud.follow, client, answer, status, self._check)
        try:  # it is paid for, so go on waiting for it
            info = self._retry(follow, (Fault.PASSING, Fault.QUEUED, Fault.UNREADABLE))
        except BaseException as error:
            self.abandoned = True
            if answer.remote_status not in cloud.FINISHED:
                error.add_note(_cancel(client, status["id"]))
            raise
        self._settle(held, info)

    def _pay(self, expected: float, send: Callable[[], T]) -> tuple[T, float]:
        """What `send` returns, and the seconds that are held for it."""

        def once() -> tuple[T, float]:
            with self._lock:
                self._check()
                held = self._budget.reserve(expected)
            try:
                return send(), held
            except Exception as error:
                with self._lock:
                    if plainly_refused(error):
                        self._budget.release(held)
                    else:
                        self._budget.lost_to = quote(error)
                raise

        return self._retry(once)

    def _settle(self, held: float, info: Mapping[str, Any]) -> None:
        with self._lock:
            self._budget.settle(held, read_times(info))

    def _check(self) -> None:
        if self.closed.is_set():
            raise SamplerError("The learn that started this work has ended, and so has its budget.")


def _stand_ins(billed: Collection[Any]) -> Iterator[StandIn]:
    if cloud.client_class():
        yield cloud.client_class(), "_submit", _submit
    for sampler in billed:
        if client := cloud.client_of(sampler):
            yield client, "upload_problem_encoded", partial(_upload, client)
        else:
            yield sampler, "sample", partial(_sample, sampler)


def _meter_at(gate: Any) -> Meter | None:
    """That of the call which started this work, or else of one that may be using it now."""
    owner = here.owner
    if owner is None or (owner.closed.is_set() and here.whole_thread):
        return next((meter for meter in _CALLING[:] if id(gate) in meter.gates), owner)
    return owner


def _submit(real: Any, client: Any, body: Any, future: Any) -> None:
    meter = _meter_at(client)
    (meter.submit if meter else real)(client, body, future)


def _upload(client: Any, real: Any, /, *args: Any, **options: Any) -> Any:
    meter = _meter_at(client)
    return (partial(meter.upload, client) if meter else real)(*args, **options)


def _sample(sampler: Any, real: Any, /, *args: Any, **options: Any) -> Any:
    meter = _meter_at(sampler)
    return (partial(meter.sample, sampler, real) if meter else real)(*args, **options)


@contextmanager
def _failing_over(asked: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        solver_at_fault = diagnose(error) in (Fault.OFFLINE, Fault.FAILED, Fault.PASSING)
        if solver_at_fault and (asked or asks_for(error) == "failover"):
            raise NeedsFailover from error
        raise


def _cancel(client: Any, problem: str) -> str:
    try:
        with_retries(partial(cloud.cancel, client, problem))
    except Exception as error:
        return cloud.warn_still_open(f"Problem {problem}", error)
    return f"Problem {problem} was cancelled."


def _see_through(cancelling: list[Future[None]]) -> None:
    if wait(cancelling, _PATIENCE_AT_EXIT).not_done:
        cloud.warn_still_open("A problem", TimeoutError("Python is exiting"))


def read_times(info: Mapping[str, Any]) -> Costs:
    timing = info.get("timing")  # a QPU's; a hybrid solver's are beside it
    reported = {**timing, **info} if isinstance(timing, Mapping) else info
    names = {"qpu_access_time": "qpu_seconds", "charge_time": "charged_seconds"}
    return {ours: float(reported[its]) / 1e6 for its, ours in names.items() if its in reported}
