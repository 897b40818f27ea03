"""Keeps paid samplers within a budget, by three rules.

1. A problem is counted before it is sent, and stays counted unless the service plainly refused it.
2. The meter applies to a sampler's call, and to every thread and job that the call starts.
3. Once closed, the meter refuses new problems and cancels the open ones.
"""

import atexit
import json
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import dimod

from qepi_agents.dwave import cloud
from qepi_agents.dwave.budget import CallBudget
from qepi_agents.dwave.faults import (
    PASSING,
    Fault,
    NeedsFailover,
    asks_for,
    diagnose,
    plainly_refused,
    quote,
    resolved,
    with_retries,
)
from qepi_agents.dwave.pricing import price, reported_seconds
from qepi_agents.dwave.search import client_class, client_of
from qepi_agents.dwave.threads import Patch, current, following, in_background
from qepi_agents.errors import SamplerError

T = TypeVar("T")

_PATIENCE_AT_EXIT = 15  # seconds
_AFTER_PAYING = (*PASSING, Fault.QUEUED, Fault.UNREADABLE)  # faults after which we go on waiting
_CALLING: list["Meter"] = []  # the meters whose sampler is being called now


class Meter:
    """Intercepts every paid problem: where the cloud client submits it, or else in `sample`."""

    def __init__(self, billed: tuple[Any, ...], budget: CallBudget) -> None:
        for client in filter(None, [client_class(), *map(client_of, billed)]):
            cloud.require_private_names(client)
        # Each sampler, by the id of the object that is intercepted for it.
        self.billed = {id(client_of(each) or each): each for each in billed}
        self.closed = threading.Event()
        self.abandoned = False  # whether a problem may still be open
        self._budget = budget
        self._lock = threading.Lock()
        self._open: set[Future[None]] = set()
        self._retry = partial(with_retries, sleep=self.closed.wait)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Meter this block, and all the work that it starts."""
        try:
            _CALLING.append(self)
            with following(self, _patches(self.billed.values())):
                yield
        except RuntimeError as error:
            if "after shutdown" in str(error):  # a hybrid solver meets its client's pools first
                for client in filter(None, map(client_of, self.billed.values())):
                    cloud.require_open(client)
            raise
        finally:
            _CALLING.remove(self)

    def close(self) -> None:
        with self._lock:
            self.closed.set()
            still_open = list(self._open)
        if still_open:  # each is being cancelled by its own thread
            self.abandoned = True
            atexit.register(_await_cancellations, still_open)
            wait(still_open, cloud.PATIENCE)

    def sample(self, sampler: Any, sample: Any, *args: Any, **options: Any) -> dimod.SampleSet:
        """Replaces `sample`, for a paid sampler that has no cloud client."""
        # A composite may have set other options than those that the notice was worked out from.
        expected = price(sampler, len(args[0]) if args else 1, options)
        with _failing_over(enabled=False):
            answer, reserved = self._pay(expected, partial(resolved, sample, *args, **options))
        self._settle(reserved, answer.info)
        return answer

    def upload(self, client: Any, *args: Any, **options: Any) -> Any:
        """Replaces the client's upload of a hybrid problem's data, which is free."""

        def attempt() -> Any:
            self._refuse_if_closed()
            return cloud.upload(client, *args, **options)

        return self._retry(attempt)

    def submit(self, client: Any, body: Future[bytes], answer: Any) -> None:
        """Replaces the client's submission, and waits for the answer.

        The problem gets a thread of its own. Ctrl-C never reaches that, so it can always cancel.
        """
        ended: Future[None] = Future()
        solve = partial(self._solve, client, body.result(), answer)
        failover = getattr(self.billed.get(id(client)), "failover", False)
        resubmit_after = [Fault.QUEUED] if failover else []

        def work() -> None:
            self._open.add(ended)
            try:
                with cloud.kept_open(client), _failing_over(failover):
                    self._retry(solve, resubmit_after)
            finally:
                self._open.remove(ended)
                ended.set_result(None)

        outcome = in_background(work)
        while not wait([outcome], 0.1).done:  # on Windows, Ctrl-C cannot end an endless wait
            pass
        outcome.result()

    def _solve(self, client: Any, body: bytes, answer: Any) -> None:
        """Post a problem and wait for its answer. If we give up on it, it is cancelled."""
        expected = price(answer.solver, 1, json.loads(body)["params"])
        problem, reserved = self._pay(expected, partial(cloud.Problem.post, client, body))
        try:
            if not problem.is_finished:
                self._until_closed(partial(problem.wait, self._sleep))
        except BaseException as error:
            self.abandoned = True
            error.add_note(problem.cancel())
            raise
        try:
            self._retry(problem.download, _AFTER_PAYING)
        except Exception as error:
            raise SamplerError(
                f"Problem {problem.id} was solved and billed, but its answer could not be "
                f"downloaded ({quote(error)}). Ocean's Client.retrieve_answer takes that id. "
                "Call learn again to go on without it."
            ) from error
        self._settle(reserved, problem.deliver(answer))

    def _until_closed(self, poll: Callable[[], None]) -> None:
        """Poll on another thread, since one request can take minutes, and a cancel cannot wait."""
        polling = in_background(partial(self._retry, poll, _AFTER_PAYING))
        while not wait([polling], 0.02).done:
            self._refuse_if_closed()
        polling.result()

    def _sleep(self, seconds: float) -> None:
        self.closed.wait(seconds)
        self._refuse_if_closed()

    def _pay(self, expected: float, send: Callable[[], T]) -> tuple[T, float]:
        """Count each attempt to `send`. Returns its result, and the seconds reserved for it."""

        def attempt() -> tuple[T, float]:
            with self._lock:
                self._refuse_if_closed()
                reserved = self._budget.reserve(expected)
            try:
                return send(), reserved
            except Exception as error:
                with self._lock:
                    if plainly_refused(error):
                        self._budget.refund(reserved)
                    else:
                        self._budget.last_fault = quote(error)
                raise

        return self._retry(attempt)

    def _settle(self, reserved: float, info: Mapping[str, Any]) -> None:
        with self._lock:
            self._budget.settle(reserved, reported_seconds(info))

    def _refuse_if_closed(self) -> None:
        if self.closed.is_set():
            raise SamplerError("The learn that started this work has ended, and so has its budget.")


def _patches(billed: Collection[Any]) -> Iterator[Patch]:
    if client_class():
        yield Patch(client_class(), "_submit", _submit)
    for sampler in billed:
        client = client_of(sampler)
        if client:
            yield Patch(client, "upload_problem_encoded", partial(_upload, client))
        else:
            yield Patch(sampler, "sample", partial(_sample, sampler))


def _meter_for(intercepted: Any) -> Meter | None:
    """The meter that counts this thread's use of a client or sampler. None for the user's own use.

    It is that of the call which started this work. But a worker thread that has no owner, or has
    outlived it, may be serving any call that is using the client or sampler now.
    """
    owner = current.owner
    if owner is None or (owner.closed.is_set() and current.whole_thread):
        for meter in _CALLING.copy():
            if id(intercepted) in meter.billed:
                return meter
    return owner


def _submit(original: Any, client: Any, body: Any, future: Any) -> None:
    meter = _meter_for(client)
    if meter is None:
        original(client, body, future)
    else:
        meter.submit(client, body, future)


def _upload(client: Any, original: Any, /, *args: Any, **options: Any) -> Any:
    meter = _meter_for(client)
    if meter is None:
        return original(*args, **options)
    return meter.upload(client, *args, **options)


def _sample(sampler: Any, original: Any, /, *args: Any, **options: Any) -> Any:
    meter = _meter_for(sampler)
    if meter is None:
        return original(*args, **options)
    return meter.sample(sampler, original, *args, **options)


@contextmanager
def _failing_over(enabled: bool) -> Iterator[None]:
    """Turn a solver's fault into `NeedsFailover`, if that is enabled or the fault asks for it."""
    try:
        yield
    except Exception as error:
        solver_at_fault = diagnose(error) in (Fault.OFFLINE, Fault.FAILED, Fault.TRANSIENT)
        if solver_at_fault and (enabled or asks_for(error) == "failover"):
            raise NeedsFailover from error
        raise


def _await_cancellations(cancelling: list[Future[None]]) -> None:
    if wait(cancelling, _PATIENCE_AT_EXIT).not_done:
        cloud.warn_still_open("A problem", "Python is exiting")
