"""Whether learning got anywhere, judged from the episodes of training itself."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qepi_agents.linear.batch import Batch

Record = dict[str, Any]

_FIRST_EPISODES = 16  # few, since the policy soon changes
_LAST_EPISODES = 64
NO_BETTER = "ended no better than it began"
ADVICE = (
    "More steps or a denser reward may help. If the task has finitely many observations or few "
    "axes, VI finds goals that random actions miss, and so does Dyna, from reset and step alone."
)


def has_signal(batch: Batch) -> bool:
    """Whether any action could have seemed better than another."""
    rewards = batch.rewards
    return bool(np.ptp(rewards) > 0 or (rewards[0] != 0 and batch.terminated.any()))


def shortfall(history: Sequence[Record]) -> str | None:
    """What to tell the user, or None if the policy improved or it is too early to say."""
    records = [record for record in history if "episodes" in record]
    if not records:
        return None
    if not any("kl_limit" in record for record in records):
        return (
            f"learned nothing, since no reward ever differed: each was "
            f"{records[0]['reward_mean']:g}. {ADVICE}"
        )
    if not any(record["episodes"] for record in records):
        before = records[0]["reward_mean"]
        after = records[-1]["reward_mean"]
        if len(records) == 1 or after > before:
            return None
        return (
            f"{NO_BETTER}: the mean reward was {before:.4g} at first, and "
            f"{after:.4g} at last, and no episode ended. {ADVICE}"
        )

    remaining = iter(records)
    first = _take(remaining, _FIRST_EPISODES)
    last = _take(reversed(list(remaining)), _LAST_EPISODES)
    if sum(record["episodes"] for record in last) < _FIRST_EPISODES:
        return None
    before, error_before = _pooled(first)
    after, error_after = _pooled(last)
    noise = 2 * math.hypot(error_before, error_after)
    if after - before > noise:
        return None
    return (
        f"{NO_BETTER}: training episodes earned {before:.4g} at first, and "
        f"{after:.4g} at last, where chance explains a gain of {noise:.2g}. Random actions may "
        f"already be about as good as any. {ADVICE}"
    )


def _take(records: Iterator[Record], episodes: int) -> list[Record]:
    """The next records, until they hold this many episodes."""
    taken = []
    while episodes > 0 and (record := next(records, None)):
        if record["episodes"]:
            taken.append(record)
            episodes -= record["episodes"]
    return taken


def _pooled(records: list[Record]) -> tuple[float, float]:
    """The mean return of their episodes, and its standard error."""
    counts, means, deviations = np.array(
        [(each["episodes"], each["return_mean"], each["return_std"]) for each in records]
    ).T
    mean = np.average(means, weights=counts)
    variance = np.average(deviations**2 + (means - mean) ** 2, weights=counts)
    return float(mean), math.sqrt(variance / counts.sum())
