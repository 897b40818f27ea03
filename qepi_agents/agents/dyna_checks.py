"""Whether Dyna's last plan deserves trust, judged from the steps that it has already paid for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qepi_agents.agents.dyna_planning import policy_of
from qepi_agents.common.base import BaseAgent
from qepi_envs.diagnostics.findings import warn_of
from qepi_envs.learned.checks import (
    TOO_UNKNOWN,
    BatchPolicy,
    check_fit,
    check_memory,
    check_plan,
    check_unknown,
    imagine,
    unknown_share,
)
from qepi_envs.learned.counts import CountModel
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.log import Log
from qepi_envs.learned.model import Stance

_MOST_EPISODES = 30
_MOST_STEPS = 500  # of each
_REPLICAS = 4  # of each episode in the model, which show its noise
_CLEAR = 0.1  # of the rewards at stake


class _Gap(NamedTuple):
    earned: float
    predicted: float
    is_clear: bool


def was_misled(draft: Fit | None, agent: BaseAgent | None, latest: Log) -> bool:
    """Whether the `latest` steps, which `agent` took, fell short of its own model."""
    if draft is None or agent is None or draft.stance is Stance.OPTIMISTIC or not len(latest):
        return False
    return _measure(draft, policy_of(agent, deterministic=False), latest).is_clear


def shortfall(fit: Fit, agent: BaseAgent, disappointing: Log | None) -> str | None:
    """What to tell the user. `disappointing` are the last steps, if their own model misled them."""
    if not fit.log.has_signal:
        return (
            f"learned nothing, since no reward ever differed: each of {len(fit.log):,} was "
            f"{fit.log.rewards[0]:g}. More steps may help, or a denser reward, or transitions= "
            "with an episode that reaches the goal."
        )
    gap = disappointing and _measure(fit, policy_of(agent), disappointing)
    if not (gap and gap.is_clear):
        return None
    accuracy = f" {fit.accuracy.summary}" if fit.accuracy else ""
    return (
        f"fell short of its model: its last real episodes earned {gap.earned:.4g}, where the model "
        f"predicts {gap.predicted:.4g}.{accuracy} Check the policy with evaluate. More steps may "
        "help. If the dynamics are not smooth, or the observation hides a part of the state, "
        "ApproxPI needs no model."
    )


def warn_of_fit(fit: Fit, agent: BaseAgent, was_tested: bool) -> None:
    """Where real steps have tested the plans, mere noise is no reason to warn.

    They cannot show a count's luck, since the model is made of those very steps.
    """
    policy, limit = policy_of(agent), fit.log.time_limit
    if not was_tested:
        warn_of([*check_fit(fit), *check_plan(fit, policy, limit)])
    elif not isinstance(fit.model, CountModel):
        warn_of(check_memory(fit))
    elif fit.log.has_signal and (share := unknown_share(fit, policy, limit)) > TOO_UNKNOWN:
        warn_of(check_unknown(fit, share, is_plan=True))


def _measure(fit: Fit, policy: BatchPolicy, real: Log) -> _Gap:
    """Each real episode, or as much of it as there is, against the model from the same state."""
    ends = np.append(np.flatnonzero(real.breaks)[1:], len(real))[-_MOST_EPISODES:]
    lengths = real.episode_lengths[ends - 1].clip(max=_MOST_STEPS)
    spans = [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]
    earned = np.array([real.rewards[span].sum() for span in spans])
    # The model may go on where the real episode met its end.
    longest = min(fit.log.time_limit or _MOST_STEPS, _MOST_STEPS)
    limits = np.where(real.terminations[ends - 1], lengths.clip(min=longest), lengths)
    starts = real.observations[ends - lengths]
    neutral = replace(fit, stance=Stance.NEUTRAL)
    episodes = imagine(neutral, policy, starts.repeat(_REPLICAS, 0), limits.repeat(_REPLICAS))
    predicted = episodes.returns.reshape(-1, _REPLICAS)
    gaps = predicted.mean(axis=1) - earned
    variance = max(gaps.var(), predicted.var(axis=1, ddof=1).mean())
    sizes = [np.abs(real.rewards[span]).sum() for span in spans]
    at_stake = max(episodes.at_stake.mean(), np.mean(sizes))
    is_clear = gaps.mean() > _CLEAR * at_stake + 2 * np.sqrt(variance / len(gaps))
    return _Gap(float(earned.mean()), float(predicted.mean()), bool(is_clear))
