"""What `analyze` returns, and how it reads."""

import textwrap
from dataclasses import dataclass

import numpy as np

from qepi_agents.evaluation.rollouts import Evaluation


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """A policy's figures on a model. One that does not apply is None.

    Attributes:
        value: The expected discounted return, with the planner's `gamma` and horizon.
        episode_return, terminated: The expected return, and the chance of termination, within the
            time limit.
        reward_per_step: The long-run mean, for a policy that never ends an episode.
        best_reward_per_step: No policy earns more, and the best is within 0.1% of it. It is for a
            task in which no policy ends an episode.
        visits: The share of time in each state, in the shape of the planner's `values`. It is that
            of the long run where there is a `reward_per_step`, and else that of an episode.
        evaluation: Episodes in the environment, as `evaluate` gives them, where the model is only
            an approximation of it.
        notes: Sentences on what the figures are exact for.
    """

    value: float
    episode_return: float | None
    terminated: float | None
    reward_per_step: float | None
    visits: np.ndarray
    best_reward_per_step: float | None
    evaluation: Evaluation | None
    notes: list[str]

    def __repr__(self) -> str:
        figures = {
            "discounted value": self.value,
            "episode return": self.episode_return,
            "chance of termination": self.terminated,
            "reward per step": self.reward_per_step,
            "best reward per step": self.best_reward_per_step,
        }
        lines = [f"{name:<22}{each: .5g}" for name, each in figures.items() if each is not None]
        return "\n".join([*lines, textwrap.fill(" ".join(self.notes), 100)])
