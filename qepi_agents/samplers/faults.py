"""Tells a sampler's refusals from its passing faults, and says what to do about each.

Classes are known by name, since dwave-cloud-client is optional. Every error of D-Wave's API is an
OSError, refusals included, so that class alone says nothing.
"""

import re
from enum import Enum

from qepi_agents.errors import SamplerError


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
    PASSING = "The sampler could not be reached. Check the connection, and call learn again."
    OTHER = "The sampler failed. Check it and sampler_kwargs, and call learn again."


_BY_CLASS = {
    "SolverAuthenticationError": Fault.BAD_TOKEN,
    "SolverOfflineError": Fault.OFFLINE,
    "SolverNotFoundError": Fault.NO_SOLVER,
    "PollingTimeout": Fault.QUEUED,
    "ProblemUploadError": Fault.PASSING,
    "ResourceBadResponseError": Fault.UNREADABLE,
}
_BY_WORDING = {
    r"quota|insufficient remaining": Fault.QUOTA,
    r"too long|run.duration|(time|timing|duration).*exceed|exceed.*(time|duration)": Fault.TOO_LONG,
    r"offline": Fault.OFFLINE,
}
_OF_FILES = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)


def diagnose(error: BaseException) -> Fault:
    error = _unwrap(error)
    names, text, status = _names(error), str(error).lower(), _status(error)
    for name in names & _BY_CLASS.keys():
        return _BY_CLASS[name]
    if isinstance(error, ValueError) and "api token" in text:
        return Fault.NO_TOKEN
    if not isinstance(error, OSError) or isinstance(error, _OF_FILES):
        return Fault.OTHER
    if "SolverError" in names or status:  # the service itself has spoken
        for wording, fault in _BY_WORDING.items():
            ruled_out = (status >= 500 and fault is not Fault.OFFLINE) or (
                status in (408, 429) and fault is Fault.TOO_LONG
            )
            if re.search(wording, text) and not ruled_out:
                return fault
    if status == 403:
        return Fault.FORBIDDEN
    if 400 <= status < 500 and status not in (408, 429):
        return Fault.REFUSED
    return Fault.FAILED if "SolverFailureError" in names else Fault.PASSING


def explain(error: BaseException) -> SamplerError:
    notes = getattr(_unwrap(error), "__notes__", ())
    return SamplerError(" ".join([diagnose(error).value, f"({quote(error)})", *notes]))


def quote(error: BaseException) -> str:
    cause = _unwrap(error)
    return f"{type(cause).__name__}: {cause}"


def plainly_refused(error: BaseException) -> bool:
    """Whether this error of a submission proves that the service did not store the problem."""
    if "ProblemUploadError" in _names(error):
        return True
    error = _unwrap(error)
    if status := _status(error):
        return 400 <= status < 500 and status != 408
    if diagnose(error) in (Fault.BAD_TOKEN, Fault.NO_SOLVER, Fault.OFFLINE, Fault.QUOTA):
        return True
    unsent = r"ConnectionRefused|ConnectTimeout|NewConnectionError|NameResolutionError"
    return bool(re.search(unsent, f"{error!r} {error.__cause__!r}"))


def asks_for(error: BaseException) -> str | None:
    """What a sampler made with failover=True wants of its caller: "retry" or "failover"."""
    names = _names(error)
    if "RetryCondition" in names:
        return "retry"
    return "failover" if "FailoverCondition" in names else None


def _unwrap(error: BaseException) -> BaseException:
    if error.__cause__ and (asks_for(error) or "ProblemUploadError" in _names(error)):
        return _unwrap(error.__cause__)
    return ConnectionError(error) if asks_for(error) else error


def _names(error: BaseException) -> set[str]:
    return {kind.__name__ for kind in type(error).__mro__}


def _status(error: BaseException) -> int:
    code = getattr(error, "error_code", None)
    return code if isinstance(code, int) else 0
