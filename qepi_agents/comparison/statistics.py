"""One contestant's figures over its seeds, and the difference between two."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qepi_agents.comparison.record import RunRecord
from qepi_agents.evaluation.result import figure


@dataclass(frozen=True, eq=False)
class Row:
    """One contestant's results, over the seeds that finished. With none, its figures are NaN.

    Attributes:
        returns: Seeds x episodes. A rule or a trained model has one row.
        mean: Of all those returns.
        interval: Its 95% interval, which allows for both the seeds and the episodes.
        reward_per_step: All the reward of those episodes, over all their steps.
        steps: The calls of the environment's `step` in training, as the median over the seeds.
        seconds: How long training took, likewise.
        errors: By seed, why a run failed.
        models: The trained model of each row of `returns`.
    """

    returns: np.ndarray
    mean: float
    interval: tuple[float, float]
    steps: float
    seconds: float
    errors: dict[int | None, str]
    reward_per_step: float
    _open_models: Callable[[], list[Any]] = field(repr=False)

    @classmethod
    def of(cls, runs: list[RunRecord], model_of: Callable[[RunRecord], Any]) -> "Row":
        errors = {run.seed: run.error for run in runs if run.error}
        finished = [run for run in runs if not run.error]
        if not finished:
            nan = math.nan
            return cls(np.empty((0, 0)), nan, (nan, nan), nan, nan, errors, nan, list)
        returns = np.array([run.returns for run in finished])
        mean = float(returns.mean())
        margin = margin_of(returns)
        steps, seconds, _ = np.median([run.curve[-1] for run in finished], axis=0).tolist()
        length = sum(sum(run.lengths) or math.nan for run in finished)
        return cls(
            returns,
            mean,
            (mean - margin, mean + margin),
            round(steps),
            seconds,
            errors,
            float(returns.sum() / length),
            partial(_models_of, finished, model_of),
        )

    @property
    def models(self) -> list[Any]:
        return self._open_models()


def _models_of(runs: list[RunRecord], model_of: Callable[[RunRecord], Any]) -> list[Any]:
    return list(map(model_of, runs))


class Difference(NamedTuple):
    """One contestant's mean return less another's, and its 95% interval."""

    mean: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, first: list[RunRecord], second: list[RunRecord]) -> "Difference":
        """Of finished runs. Episodes are paired, and so are seeds unless a failure left a gap."""
        ahead, behind = (np.array([run.returns for run in runs]) for runs in (first, second))
        same_seeds = [run.seed for run in first] == [run.seed for run in second]
        if same_seeds or min(len(first), len(second)) == 1:
            margin = margin_of(ahead - behind)
        else:
            by_episode = ahead.mean(axis=0) - behind.mean(axis=0)
            margin = _margin([ahead.mean(axis=1), behind.mean(axis=1), by_episode])
        mean = float(ahead.mean() - behind.mean())
        return cls(mean, (mean - margin, mean + margin))

    def __repr__(self) -> str:
        low, high = self.interval
        noise = ", which is within noise" if low <= 0 <= high and low < high else ""
        return f"{figure(self.mean)} (95% interval {figure(low)} to {figure(high)}){noise}"


def margin_of(returns: np.ndarray) -> float:
    """Half of the 95% interval of the mean of seeds x episodes."""
    return _margin([returns.mean(axis=1), returns.mean(axis=0)])


def _margin(samples: Sequence[np.ndarray]) -> float:
    """By Student's t, where the variances of the samples' means add up.

    The degrees of freedom are Welch and Satterthwaite's. A bootstrap would be far too narrow for
    three seeds.
    """
    samples = [means for means in samples if len(means) > 1]
    if not samples:
        return math.inf
    counts = np.array(list(map(len, samples)))
    variances = np.array([means.var(ddof=1) for means in samples]) / counts
    if not variances.any():
        return 0.0
    freedom = 1 / ((variances / variances.sum()) ** 2 / (counts - 1)).sum()
    return float(special.stdtrit(freedom, 0.975) * math.sqrt(variances.sum()))
