"""One problem's way through Ocean's cloud client: uploaded, posted once, polled or cancelled.

Ocean has no public way to turn its own retries off, or to resume polling after a fault.
"""
# ruff: noqa: SLF001

import copy
import inspect
import logging
import threading
import zlib
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any
from weakref import WeakKeyDictionary

from qepi_agents.dwave.faults import quote
from qepi_agents.dwave.search import client_of
from qepi_agents.errors import import_extra

PATIENCE = 0.8  # seconds to wait for a cancel or a close, which then goes on in the background
FINISHED = ("COMPLETED", "FAILED", "CANCELLED")

_SESSIONS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # kept for their open connections
_UPLOAD_STEPS = ("_initiate_multipart_upload", "_upload_multipart_part", "_combine_uploaded_parts")


def upload(client: Any, *args: Any, **options: Any) -> Any:
    """Upload and wait, without Ocean's retries, which repeat each step even after a refusal."""
    once = copy.copy(client)
    for step in _UPLOAD_STEPS:
        setattr(once, step, inspect.unwrap(getattr(client, step)))
    once._failsafe_get_multipart_upload_status = inspect.unwrap(client._get_multipart_upload_status)
    uploading = type(client).upload_problem_encoded(once, *args, **options)
    uploading.result()
    return uploading


def post(client: Any, problem: bytes) -> dict[str, Any]:
    """Submit in exactly one request, and return the problem's status."""
    data = b"[%s]" % problem
    headers = {}
    if client.config.compress_qpu_problem_data:
        data = zlib.compress(data)
        headers["Content-Encoding"] = "deflate"
    status = _request(client, "post", data=data, headers=headers)
    if "id" not in status:
        raise _errors().InvalidAPIResponseError(f"No problem id in {status}")
    return status


def poll(client: Any, future: Any, status: dict[str, Any], check: Callable[[], None]) -> Any:
    """Have Ocean poll for the answer, even if a fault ended its last try. Returns its info.

    `check` is called while we wait, and may raise to give up.
    """
    future._exception = None
    future.time_created = datetime.now(UTC)
    future._results_ready_event.clear()
    client._jobs.inc()  # Ocean's count of what close() waits for
    client._handle_problem_status(status, future)
    while not future.wait(0.02):
        check()
    result = future.result()
    return result["sampleset"].info if "sampleset" in result else result


def cancel(client: Any, problem: str) -> None:
    """Ocean's own `cancel` does nothing after a fault, and never reads the reply."""
    state = _request(client, "delete", json=[problem]).get("status", "CANCELLED")
    if state not in FINISHED:
        raise RuntimeError(f"it is {state}")


def warn_still_open(problem: str, error: BaseException) -> str:
    text = (
        f"{problem} could not be cancelled ({quote(error)}). It is within the budget, and may "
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


def _request(client: Any, method: str, **content: Any) -> dict[str, Any]:
    """What the service says of one problem. A reply of 200 can still carry an error for it."""
    session = _SESSIONS.get(client)
    if session is None:
        session = client.create_session()
        media_type = "application/vnd.dwave.sapi.problems+json"
        session.set_accept(media_type, accept_version="~=3.0", ask_version="3.0.0")
        for adapter in session.adapters.values():
            adapter.max_retries = 0  # urllib3 would post again after a TLS error in the reply
        _SESSIONS[client] = session
    send = getattr(session, method)
    match client._sapi_request(send, "problems/", allow_redirects=False, **content):
        case [{"error_code": code, "error_msg": message}]:
            raise _errors().SolverError(error_msg=message, error_code=code)
        case [dict(status)]:
            return status
    return {}


def _errors() -> Any:
    return import_extra("dwave.cloud.exceptions", "dwave")
