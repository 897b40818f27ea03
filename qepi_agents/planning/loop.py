"""The loop that advances a plan, one sweep or policy update at a time."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from qepi_agents.errors import StoppedShort
from qepi_agents.planning.plan import Plan

Steps = Generator[dict[str, Any], None, None]  # each changes the plan, and yields its record

MOST_STEPS = 250_000  # per call of learn; enough for a discount of 0.9999
_FLOAT_LIMIT_EVERY = 256  # steps


def advance(
    plan: Plan, steps: Steps, limit: int, on_step: Callable[[dict[str, Any]], bool]
) -> None:
    """Take up to `limit` steps, or until `on_step` answers False.

    If anything else ends them, a `StoppedShort` says what, in case the plan has not converged.
    """
    reason = "float64 can do no better. Raise tol, or lower gamma."
    with closing(steps):
        for count in range(1, limit + 1):
            plan.set_values(plan.values)  # the step changes them in place
            record = next(steps, None)
            if record is None:
                break
            if not on_step(record):
                return
            if count % _FLOAT_LIMIT_EVERY == 0 and plan.is_at_float_limit():
                break
        else:
            reason = f"it reached the limit of {limit:,} steps. Call learn again to go on."
    if plan.aims_at_tol:
        raise StoppedShort(reason)


def word_shortfall(plan: Plan, reason: StoppedShort) -> str:
    stopped = f"stopped with error_bound {plan.error_bound:.3g}"
    if plan.error_bound > plan.tol:
        return f"{stopped}, above tol {plan.tol:g}: {reason}"
    return f"{stopped}, which may be too large to rank actions of small value: {reason}"
