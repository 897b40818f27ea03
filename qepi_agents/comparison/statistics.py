"""One contestant's figures, over its seeds."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from qepi_agents.comparison.run import Run


@dataclass(frozen=True, eq=False)
class Row:
    """One contestant's results, over the seeds that finished. With none, its figures are NaN.

    Attributes:
        returns: Seeds x episodes.
        mean: Of all those returns.
        interval: Its 95% interval, which allows for both the seeds and the episodes.
        steps, seconds: What training took, as the median over the seeds.
        errors: By seed, why a run failed.
    """

    returns: np.ndarray
    mean: float
    interval: tuple[float, float]
    steps: float
    seconds: float
    errors: dict[int, str]

    @classmethod
    def of(cls, runs: list[Run]) -> "Row":
        errors = {run.seed: run.error for run in runs if run.error}
        finished = [run for run in runs if not run.error]
        if not finished:
            nan = math.nan
            return cls(np.empty((0, 0)), nan, (nan, nan), nan, nan, errors)
        returns = np.array([run.returns for run in finished])
        mean = float(returns.mean())
        margin = margin_of(returns)
        steps, seconds, _ = np.median([run.curve[-1] for run in finished], axis=0).tolist()
        return cls(returns, mean, (mean - margin, mean + margin), round(steps), seconds, errors)


def margin_of(returns: np.ndarray) -> float:
    """Half of the 95% interval of the mean of seeds x episodes, by Student's t.

    The variances of the mean over seeds and over episodes add up, with the degrees of freedom of
    Welch and Satterthwaite. A bootstrap would be far too narrow for three seeds.
    """
    samples = [means for means in (returns.mean(axis=1), returns.mean(axis=0)) if len(means) > 1]
    if not samples:
        return math.inf
    counts = np.array(list(map(len, samples)))
    variances = np.array([means.var(ddof=1) for means in samples]) / counts
    if not variances.any():
        return 0.0
    freedom = 1 / ((variances / variances.sum()) ** 2 / (counts - 1)).sum()
    return float(special.stdtrit(freedom, 0.975) * math.sqrt(variances.sum()))
