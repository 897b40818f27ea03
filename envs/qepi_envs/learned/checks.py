"""Episodes in a learned model, and what they and the log say about how far to trust it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qepi_envs.diagnostics.findings import Finding, LogFault
from qepi_envs.learned.counts import FEW_TRIES, CountModel
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.log import as_batch
from qepi_envs.types import Action, Observation

BatchPolicy = Callable[[Observation, int], Action]  # of a batch, and the steps taken so far

UNKNOWN = 0.5  # the doubt above which the log is said to say little of a step
TOO_UNKNOWN = 0.25  # a share of a policy's steps
_TOO_THIN = 0.02
_MEMORY = 0.8  # earlier steps also explain some of a sensor's noise, or of a poor fit
_EPISODES = 20
_LENGTH = 500  # at most


class Imagined(NamedTuple):
    """A number for each episode."""

    returns: np.ndarray
    at_stake: np.ndarray  # the sum of the absolute rewards
    steps: np.ndarray
    unknown_steps: np.ndarray


def imagine(fit: Fit, policy: BatchPolicy, starts: np.ndarray, limits: np.ndarray) -> Imagined:
    """An episode from each flattened observation, of at most so many steps, all side by side."""
    rng = np.random.default_rng(0)
    totals = np.zeros((len(starts), len(Imagined._fields)))
    going = np.arange(len(starts))
    rows = starts
    for t in range(limits.max()):
        actions = policy(as_batch(fit.observation_space, rows), t)
        step = fit.step(rows, np.reshape(actions, (len(rows), -1)).astype(float), rng)
        counted = step.rewards, np.abs(step.rewards), np.ones(len(rows)), step.doubt > UNKNOWN
        totals[going] += np.transpose(counted)
        goes_on = ~step.terminated & (t + 1 < limits[going])
        rows, going = step.successors[goes_on], going[goes_on]
        if not len(going):
            break
    return Imagined(*totals.T)


def imagine_from_starts(fit: Fit, policy: BatchPolicy, limit: int | None) -> Imagined:
    """From starts that are spread evenly over the logged ones."""
    starts = np.flatnonzero(fit.log.starts)
    rows = starts[np.arange(_EPISODES) * len(starts) // _EPISODES]
    limits = np.full(_EPISODES, min(limit or _LENGTH, _LENGTH))
    return imagine(fit, policy, fit.log.observations[rows], limits)


def check_memory(fit: Fit) -> Iterator[Finding]:
    if fit.accuracy and fit.accuracy.memory > _MEMORY:
        yield LogFault.HIDDEN_STATE(accuracy=fit.accuracy.summary, share=fit.accuracy.memory)


def check_fit(fit: Fit) -> Iterator[Finding]:
    if hidden := list(check_memory(fit)):
        yield from hidden
    elif fit.accuracy and fit.accuracy.is_poor:
        yield LogFault.POOR_FIT(accuracy=fit.accuracy.summary)
    log = fit.log
    ended = log.terminations | log.truncations
    if len(log) >= 20 and (log.starts[1:] & ~ended[:-1]).mean() > 0.5:
        yield LogFault.SHUFFLED()


def check_plan(fit: Fit, policy: BatchPolicy, limit: int | None) -> Iterator[Finding]:
    yield from check_unknown(fit, unknown_share(fit, policy, limit), is_plan=True)


def unknown_share(fit: Fit, policy: BatchPolicy, limit: int | None) -> float:
    episodes = imagine_from_starts(fit, policy, limit)
    return episodes.unknown_steps.sum() / episodes.steps.sum()


def check_unknown(fit: Fit, share: float, is_plan: bool) -> Iterator[Finding]:
    """For a policy with this `share` of unknown steps. A plan seeks out those that were lucky."""
    if is_plan and isinstance(fit.model, CountModel) and fit.model.is_noisy and share > _TOO_THIN:
        yield LogFault.LUCK(share=share, tries=FEW_TRIES)
    elif share > TOO_UNKNOWN:
        yield LogFault.UNKNOWN(share=share)
