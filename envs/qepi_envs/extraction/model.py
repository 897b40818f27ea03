"""What a builder returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qepi_envs.extraction.draft import DraftSolution
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.dynamics import HiddenState
from qepi_envs.simulation.simulator import TimeLimits


class SamplingLoss(NamedTuple):
    """What the noise in a model's samples may cost its policy."""

    share: float  # of the absolute rewards that the policy collects
    samples: float  # that a typical step of the policy rests on

    @classmethod
    def of(
        cls,
        draft: DraftSolution,
        errors: np.ndarray,
        sizes: np.ndarray,
        counts: np.ndarray,
        starts: np.ndarray,
    ) -> "SamplingLoss":
        """The first three arrays are states x actions. `sizes` are the mean absolute rewards.

        `errors` is half of what two halves of the samples disagree by, on each action value. The
        true values are as likely to lie that far to one side as to the other. The model is solved
        again for each side, since an error in one state also misleads the states that lead to it.
        """
        chosen = np.arange(len(draft.q)), draft.q.argmax(axis=1)
        sides = (draft.with_bonus(each).q for each in (errors, -errors))
        losses = sum(q.max(axis=1) - q[chosen] for q in sides) / 2
        visits = draft.visits(starts)
        share = visits @ losses / max(visits @ sizes[chosen], 1e-300)
        return cls(share, visits @ counts[chosen] / visits.sum() if visits.any() else 0)


@dataclass(frozen=True)
class Model:
    """An MDP, and what its builder measured on the way. Diagnostics go by those facts."""

    store: Store
    limits: TimeLimits = field(default_factory=TimeLimits)
    steps: int = 0  # the real ones that it took
    noisy: bool = False  # a return is a matter of chance, given the start
    reward_range: float = 0.0  # the widest gap between two sampled rewards
    hidden_state: HiddenState | None = None
    sampling_loss: SamplingLoss | None = None
    clipped: float = 0.0  # the share of next states that fell outside the grid
    all_policies_equal: bool = False  # every step has the same reward, and none terminates
    nan_observation: Any = None  # one that has a NaN, and that episodes go on from
    fickle_passenger: bool = False  # an option of Taxi's that its table leaves out
    enumeration_limit: str = ""  # the one that was met, where a grid was built instead
    has_default_grid: bool = False  # whose size is a guess, since the environment is not built in
    stock: bool = False  # Gymnasium's own, which the default discount and actions are known to suit
    skips_validation: bool = False  # as Gymnasium's own tables and our default grids for them do

    @property
    def noisy_reward_range(self) -> float | None:
        return self.reward_range if self.noisy else None
