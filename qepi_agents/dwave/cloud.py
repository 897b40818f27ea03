"""One problem's way through D-Wave's service: uploaded, posted once, polled, fetched or cancelled.

Ocean has no public way to turn its own retries off, or to resume polling after a fault. So we make
the requests ourselves, with its sessions and its settings, and hand it the final reply to decode.
"""
# ruff: noqa: SLF001

import copy
import inspect
import itertools
import logging
import math
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from qepi_agents.dwave.faults import Fault, http_status, quote, retry_after, with_retries
from qepi_agents.dwave.search import client_of
from qepi_agents.errors import SamplerError, import_extra

Status = dict[str, Any]  # what the service says of one problem

PATIENCE = 0.8  # seconds to wait for a cancel or a close, which then goes on in the background

_FINISHED = ("COMPLETED", "FAILED", "CANCELLED")
_MOST_OMISSIONS = 20  # polls in a row whose replies leave the problem out
_PAUSE_AFTER_NO_NEWS = 0.25  # seconds, since such a reply comes at once even to a long poll
_SESSIONS: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()  # keep connections open

_UPLOAD_STEPS = ("_initiate_multipart_upload", "_upload_multipart_part", "_combine_uploaded_parts")
_OF_CLIENT_CLASS = (
    *("_submit", "_sapi_request", "_handle_problem_status"),
    *("_get_multipart_upload_status", "_failsafe_get_multipart_upload_status", *_UPLOAD_STEPS),
)
_OF_CLIENT = ("_close_lock", "_closing", "_closed", "_jobs")


def require_private_names(client: Any) -> None:
    """Refuse an Ocean in which the budget would weaken, or a paid answer would be lost.

    Args:
        client: A cloud client, or its class where none has been opened yet.
    """
    names = _OF_CLIENT_CLASS if isinstance(client, type) else _OF_CLIENT_CLASS + _OF_CLIENT
    if missing := [name for name in names if not hasattr(client, name)]:
        raise SamplerError(
            f"The budget cannot be enforced, since this dwave-cloud-client has no Client."
            f"{missing[0]}. No problem was sent. Upgrade qepi-agents, or run: "
            'pip install "dwave-cloud-client==0.14.*"'
        )


def require_open(client: Any) -> None:
    require_private_names(client)
    if client._closing or client._closed:
        raise SamplerError(Fault.CLOSED.value)


@contextmanager
def kept_open(client: Any) -> Iterator[None]:
    """As for a problem of Ocean's own: a closed client refuses it, and `close` waits for it."""
    require_private_names(client)
    with client._close_lock:
        require_open(client)
        client._jobs.inc()
    try:
        yield
    finally:
        client._jobs.dec()


def upload(client: Any, *args: Any, **options: Any) -> Any:
    """Upload and wait, without Ocean's retries, which repeat each step even after a refusal."""
    require_open(client)
    once = copy.copy(client)
    for step in _UPLOAD_STEPS:
        setattr(once, step, inspect.unwrap(getattr(client, step)))
    once._failsafe_get_multipart_upload_status = inspect.unwrap(client._get_multipart_upload_status)
    with _heeding_retry_after() as hook:

        def create_session() -> Any:
            session = client.create_session()
            session.hooks["response"].append(hook)
            return session

        once.create_session = create_session
        uploading = type(client).upload_problem_encoded(once, *args, **options)
        uploading.result()
    return uploading


class Problem:
    """A problem that the service has accepted."""

    def __init__(self, client: Any, status: Status) -> None:
        self.id: str = status["id"]
        self._client = client
        self._status = status

    @classmethod
    def post(cls, client: Any, body: bytes) -> "Problem":
        """Submit in exactly one request."""
        data = b"[%s]" % body
        headers = {}
        if client.config.compress_qpu_problem_data:
            data = zlib.compress(data)
            headers["Content-Encoding"] = "deflate"
        match _request(client, "post", "problems/", data=data, headers=headers):
            case [{"id": _} as status]:
                return cls(client, status)
            case reply:
                raise _errors().InvalidAPIResponseError(f"No problem id in {reply}")

    @property
    def is_finished(self) -> bool:
        return self._status.get("status") in _FINISHED

    def wait(self, sleep: Callable[[float], None]) -> None:
        """Poll until it is finished, on the client's schedule and within its `polling_timeout`."""
        timeout = self._client.config.polling_timeout
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        query, pauses = _schedule(self._client.config.polling_schedule)
        omissions = 0
        while not self.is_finished:
            sleep(next(pauses))
            try:
                news = self._own(_request(self._client, "get", f"problems/?id={self.id}{query}"))
                omissions = 0 if news else omissions + 1
            except OSError as error:
                if http_status(error) < 500:  # like Ocean, we outlast any fault of the server's
                    raise
                news = {}
            self._status = news or self._status
            if not self.is_finished and time.monotonic() > deadline:
                raise _errors().PollingTimeout
            if omissions == _MOST_OMISSIONS:
                raise _errors().InvalidAPIResponseError("The polls say nothing of the problem")
            if not news:
                sleep(_PAUSE_AFTER_NO_NEWS)

    def download(self) -> None:
        """Fetch the answer, unless it has come already, or there is none."""
        if self._status["status"] == "COMPLETED" and "answer" not in self._status:
            status = self._own([_request(self._client, "get", f"problems/{self.id}/", "problem")])
            if "answer" not in status:
                raise _errors().InvalidAPIResponseError("The reply holds no answer")
            self._status = status

    def deliver(self, future: Any) -> Any:
        """Have Ocean decode the answer into `future`, or raise the failure. Returns its info."""
        self._client._jobs.inc()  # the next line counts one job as done
        self._client._handle_problem_status(self._status, future)
        result = future.result()
        return result["sampleset"].info if "sampleset" in result else result

    def cancel(self) -> str:
        """Returns a sentence on what is known. Ocean's own `cancel` never reads the reply."""
        delete = partial(_request, self._client, "delete", "problems/", json=[self.id])
        try:
            state = self._own(with_retries(delete)).get("status")
        except Exception as error:
            return warn_still_open(f"Problem {self.id}", quote(error))
        if state == "CANCELLED":
            return f"Problem {self.id} was cancelled."
        if state in _FINISHED:
            return f"Problem {self.id} had already ended as {state}, and counts as billed."
        reason = f"it is {state}" if state else "the reply does not give its status"
        return warn_still_open(f"Problem {self.id}", reason)

    def _own(self, reply: Any) -> Status:
        """This problem's status in a reply, or nothing."""
        for status in reply if isinstance(reply, list) else ():
            if isinstance(status, dict) and status.get("id") == self.id and "status" in status:
                return status
        return {}


def warn_still_open(problem: str, reason: str) -> str:
    text = (
        f"{problem} is not known to be cancelled ({reason}). It is within the budget, and may "
        "still run: cancel it in Leap's dashboard."
    )
    logging.getLogger("qepi_agents").warning(text)
    return text


def close(sampler: Any, wait: bool) -> None:
    """Close a sampler. Waiting for its open problems can last until the quota is renewed."""
    if not wait and client_of(sampler):
        closing = threading.Thread(target=sampler.client.close, args=[False], daemon=True)
        closing.start()
        closing.join(PATIENCE)
    else:
        sampler.close()


def _schedule(polling: Any) -> tuple[str, Iterator[float]]:
    """What to add to the query of a poll, and the pause before each."""
    if hasattr(polling, "wait_time"):  # long polling, where the service holds its reply back
        pauses = itertools.chain([0], itertools.repeat(polling.pause))
        return f"&timeout={polling.wait_time}", pauses

    def backoff(pause: float) -> Iterator[float]:
        while True:
            yield pause
            pause = min(pause * polling.backoff_base, polling.backoff_max)

    return "", backoff(polling.backoff_min)


def _request(client: Any, method: str, path: str, media: str = "problems", **content: Any) -> Any:
    """The service's reply. Even one of 200 can carry an error for the problem, which is raised."""
    sessions = _SESSIONS.setdefault(client, {})
    if (method, media) not in sessions:
        session = client.create_session()
        media_type = f"application/vnd.dwave.sapi.{media}+json"
        session.set_accept(media_type, accept_version="~=3.0", ask_version="3.0.0")
        for adapter in session.adapters.values() if method != "get" else ():
            adapter.max_retries = 0  # urllib3 would post again after a TLS error in the reply
        sessions[method, media] = session
    send = getattr(sessions[method, media], method)
    with _heeding_retry_after() as hook:
        hooks = {"response": hook}
        reply = client._sapi_request(send, path, allow_redirects=False, hooks=hooks, **content)
    match reply:
        case [{"error_code": code, "error_msg": message}]:
            raise _errors().SolverError(error_msg=message, error_code=code)
    return reply


@contextmanager
def _heeding_retry_after() -> Iterator[Callable[..., None]]:
    """Gives a hook for responses. Ocean's errors leave their headers out, so we add this one."""
    headers: list[str | None] = []
    try:
        yield lambda response, **_: headers.append(response.headers.get("Retry-After"))
    except Exception as error:
        if headers and headers[-1]:
            vars(error)["retry_after"] = retry_after(headers[-1])
        raise


def _errors() -> Any:
    return import_extra("dwave.cloud.exceptions", "dwave")
