"""What the noise in a model's samples may cost its policy."""

from collections.abc import Iterator

import numpy as np

from qepi_envs.diagnostics.findings import Finding, OfModel
from qepi_envs.mdp.rough import Rough

_MUCH = 0.01  # of the rewards that change hands


def check_samples(
    rough: Rough, errors: np.ndarray, sizes: np.ndarray, counts: np.ndarray, starts: np.ndarray
) -> Iterator[Finding]:
    """The first three arrays are states x actions. `sizes` are the mean absolute rewards.

    `errors` is half of what two halves of the samples disagree by, on each action value. The true
    values are as likely to lie that far to one side as to the other.
    """
    chosen = np.arange(len(rough.q)), rough.q.argmax(axis=1)
    losses = sum(q.max(axis=1) - q[chosen] for q in (rough.q + errors, rough.q - errors)) / 2
    visits = rough.visits(starts)
    share = visits @ losses / max(visits @ sizes[chosen], 1e-300)
    if share > _MUCH:
        usual = visits @ counts[chosen] / visits.sum()
        more = float(f"{usual * min(max(4, 2 * (share / _MUCH) ** 2), 1000):.1g}")
        maker = "GridMDPWrapper" if rough.interface.grid else "FiniteMDP.from_env"
        yield OfModel.NOISY_SAMPLES(share=min(share, 1), maker=maker, samples=int(more))
