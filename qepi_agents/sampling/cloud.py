"""What Ocean leaves to its caller once D-Wave has a problem: waiting again, and cancelling."""

import atexit
import logging
import threading
from collections.abc import Callable
from typing import Any

import dimod

from qepi_agents.errors import import_extra

_PATIENCE = 0.8  # seconds for a step of clearing up, which then goes on in the background
_PATIENCE_AT_EXIT = 15


def problem_id(sampler: Any, answer: dimod.SampleSet | None) -> str | None:
    """Blocks until the service has accepted or rejected the problem. None if it gave no id."""
    return answer.wait_id() if answer is not None and hasattr(sampler, "client") else None


def poll_again(sampler: Any, problem: str) -> dimod.SampleSet:
    """A new lazy answer to a problem that was accepted, after a fault broke the last one."""
    future = import_extra("dwave.cloud.computation", "dwave").Future(sampler.solver, problem)
    # The public retrieve_answer loses the solver, which a hybrid answer needs for decoding.
    sampler.client._jobs.inc()  # noqa: SLF001  # Ocean's count of what close() waits for
    sampler.client._poll(future)  # noqa: SLF001  # Ocean has no public way to resume polling
    return future.sampleset


def cancel(sampler: Any, answer: dimod.SampleSet | None) -> None:
    """Ocean's own `cancel` does nothing after a fault, and may not be sent before Python exits."""

    def send() -> None:
        if (problem := problem_id(sampler, answer)) is None:
            return
        try:
            with sampler.client.create_session() as session:
                session.delete("problems/", json=[problem]).raise_for_status()
        except OSError as error:
            logging.getLogger("qepi_agents").warning(
                "Problem %s could not be cancelled (%s). It is within the budget, and may still "
                "run: cancel it in Leap's dashboard.",
                problem,
                error,
            )

    if (thread := _briefly(send)).is_alive():  # the submission is still on its way
        atexit.register(_see_through, thread)


def _see_through(cancelling: threading.Thread) -> None:
    cancelling.join(_PATIENCE_AT_EXIT)
    if cancelling.is_alive():
        logging.getLogger("qepi_agents").warning(
            "A problem could not be cancelled in time. It is within the budget, and may still "
            "run: cancel it in Leap's dashboard."
        )


def close(sampler: Any, in_haste: bool) -> None:
    """`close` waits for every open problem, and one can stay pending until the quota is renewed."""
    if in_haste and hasattr(sampler, "client"):
        _briefly(lambda: sampler.client.close(wait=False))
    else:
        sampler.close()


def _briefly(work: Callable[[], Any]) -> threading.Thread:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    return thread
