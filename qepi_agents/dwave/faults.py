"""Tells a sampler's refusals from its transient faults, retries the latter, and gives advice.

Classes are known by name, since dwave-cloud-client is optional. Every error of D-Wave's API is an
OSError, refusals included, so that class alone says nothing.
"""

import logging
import re
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from email.utils import parsedate_to_datetime
from enum import Enum
from typing import TYPE_CHECKING, Any, TypeVar

from qepi_agents.dwave.search import is_a
from qepi_agents.errors import SamplerError

if TYPE_CHECKING:
    from dimod import SampleSet

T = TypeVar("T")

RETRY_SECONDS = (0.25, 1.0, 4.0)  # the pause before each retry
_LONGEST_WAIT = 600  # seconds. If the service asks for more, the user decides whether to wait.


class NeedsFailover(Exception):
    """A sampler with failover=True asks for another solver. The fault is its `__cause__`."""


class Fault(Enum):
    """The kinds of fault, each with its advice."""

    NO_TOKEN = (
        "No D-Wave API token was found. Run `dwave config create`, or set DWAVE_API_TOKEN. "
        'sampler="sa" needs no account.'
    )
    BAD_TOKEN = "D-Wave refused the API token. Check it with `dwave ping`."
    NO_SOLVER = (
        "No such solver is online for this account. Try later, or pick one from `dwave solvers`."
    )
    OFFLINE = "The solver is offline. Try later, or pick one from `dwave solvers`."
    QUOTA = (
        "The account's quota of solver time is spent. Save the agent, and learn again when the "
        'quota has been raised or renewed, or load it with sampler="sa" and sampler_kwargs={}.'
    )
    TOO_LONG = (
        "The solver refused so long a run. Lower num_reads, annealing_time or time_limit in "
        "sampler_kwargs."
    )
    FORBIDDEN = "This account has no permission to use the solver. Pick one from `dwave solvers`."
    REFUSED = "The solver refused the problem. Correct what its message names in sampler_kwargs."
    FAILED = "The solver took the problem, and failed on it. Call learn again, or pick another."
    QUEUED = (
        "The problem was still queued after waiting polling_timeout several times. Raise "
        "polling_timeout, or try later: a spent quota can keep problems pending."
    )
    UNREADABLE = (
        "D-Wave's reply could not be read, so the problem may run and be billed. Upgrade "
        "dwave-cloud-client, and check any proxy on the way."
    )
    CLOSED = (
        "The sampler has been closed, so the problem was not sent. Call learn inside the "
        "sampler's `with` block, or save the agent and load it with a new sampler."
    )
    RATE_LIMITED = "D-Wave is limiting the rate of requests. Wait, and call learn again."
    TRANSIENT = "The sampler could not be reached. Check the connection, and call learn again."
    OTHER = "The sampler failed. Check it and sampler_kwargs, and call learn again."


PASSING = (Fault.TRANSIENT, Fault.RATE_LIMITED)  # the faults that are worth a retry

_BY_CLASS = {
    "SolverAuthenticationError": Fault.BAD_TOKEN,
    "SolverOfflineError": Fault.OFFLINE,
    "SolverNotFoundError": Fault.NO_SOLVER,
    "UseAfterCloseError": Fault.CLOSED,
    "PollingTimeout": Fault.QUEUED,
    "ProblemUploadError": Fault.TRANSIENT,
    "ResourceBadResponseError": Fault.UNREADABLE,
}
_QUOTA = r"quota|insufficient remaining"
_TOO_LONG = r"too long|run.duration|(time|timing|duration).*exceed|exceed.*(time|duration)"
_NEVER_SENT = r"ConnectionRefused|ConnectTimeout|NewConnectionError|NameResolutionError"
_TRY_LATER = (408, 429)  # HTTP's "request timeout" and "too many requests"
_FILE_ERRORS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)


def diagnose(error: BaseException) -> Fault:
    error = _unwrap(error)
    for class_name, fault in _BY_CLASS.items():
        if is_a(error, class_name):
            return fault
    text = str(error).lower()
    if isinstance(error, ValueError) and "api token" in text:
        return Fault.NO_TOKEN
    if not isinstance(error, OSError) or isinstance(error, _FILE_ERRORS):
        return Fault.OTHER
    status = http_status(error)
    if status or is_a(error, "SolverError"):  # the message is the service's own
        if status < 500 and re.search(_QUOTA, text):
            return Fault.QUOTA
        if status < 500 and status not in _TRY_LATER and re.search(_TOO_LONG, text):
            return Fault.TOO_LONG
        if "offline" in text:
            return Fault.OFFLINE
    if status == 403:
        return Fault.FORBIDDEN
    if status == 429:
        return Fault.RATE_LIMITED
    if 400 <= status < 500 and status not in _TRY_LATER:
        return Fault.REFUSED
    return Fault.FAILED if is_a(error, "SolverFailureError") else Fault.TRANSIENT


def explain(error: BaseException) -> SamplerError:
    """The error to raise instead: our advice, and then the original message."""
    notes = list(getattr(_unwrap(error), "__notes__", ()))
    if asked := _asked_to_wait(error):
        notes.append(f"The service asks for a wait of {asked:.0f} seconds.")
    return SamplerError(" ".join([diagnose(error).value, f"({quote(error)})", *notes]))


def quote(error: BaseException) -> str:
    cause = _unwrap(error)
    return f"{type(cause).__name__}: {cause}"


def plainly_refused(error: BaseException) -> bool:
    """Whether this error of a submission proves that the service did not store the problem."""
    if is_a(error, "ProblemUploadError"):
        return True
    error = _unwrap(error)
    status = http_status(error)
    if status:
        return 400 <= status < 500 and status != 408
    if diagnose(error) in (Fault.BAD_TOKEN, Fault.NO_SOLVER, Fault.OFFLINE, Fault.QUOTA):
        return True
    return bool(re.search(_NEVER_SENT, f"{error!r} {error.__cause__!r}"))


def asks_for(error: BaseException) -> str | None:
    """What a sampler made with failover=True wants of its caller: "retry" or "failover"."""
    if is_a(error, "RetryCondition"):
        return "retry"
    return "failover" if is_a(error, "FailoverCondition") else None


def with_retries(
    send: Callable[[], T],
    faults: Collection[Fault] = PASSING,
    sleep: Callable[[float], Any] | None = None,
) -> T:
    """Call `send`, and again after one of these `faults`, or if the sampler asks for a retry."""
    for pause in RETRY_SECONDS:
        try:
            return send()
        except Exception as error:
            asked = _asked_to_wait(error)
            is_passing = diagnose(error) in faults or asks_for(error) == "retry"
            if not is_passing or asked > _LONGEST_WAIT:
                raise
        if asked > pause:
            pause = asked
            logging.getLogger("qepi_agents").warning("Waiting %.0f seconds, as D-Wave asks.", pause)
        (sleep or time.sleep)(pause)
    return send()


def retry_after(header: str) -> float:
    """The seconds that an HTTP `Retry-After` asks for, as a number or as a date. Else 0."""
    with suppress(ValueError):
        return int(header)
    with suppress(ValueError):
        return max(0, parsedate_to_datetime(header).timestamp() - time.time())
    return 0


def http_status(error: BaseException) -> int:
    """The HTTP status, or 0 if there is none."""
    code = getattr(error, "error_code", None)
    return code if isinstance(code, int) else 0


def resolved(sample: Callable[..., "SampleSet"], *args: Any, **options: Any) -> "SampleSet":
    """Sample, and wait for the answer. A lazy sample set raises its faults only then."""
    answer = sample(*args, **options)
    answer.resolve()
    return answer


def _unwrap(error: BaseException) -> BaseException:
    """The fault behind a failed upload, or behind a request to retry or fail over."""
    if error.__cause__ and (asks_for(error) or is_a(error, "ProblemUploadError")):
        return _unwrap(error.__cause__)
    return ConnectionError(error) if asks_for(error) else error


def _asked_to_wait(error: BaseException) -> float:
    return vars(error).get("retry_after", 0)
