"""What `regret` returns, and how it reads."""

import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.evaluation.naming import name_action, name_state
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_envs.task import Task

_SHOWN = 3  # mistakes


class Mistake(NamedTuple):
    """At `observation`, which is raw, the policy took `action`. The planner would take `better`."""

    observation: Any
    action: Any
    better: Any
    loss: float
    episode: int
    step: int


@dataclass(frozen=True, eq=False)
class Regret:
    """Returns and gaps are from real episodes. Losses are from the planner's model.

    Attributes:
        policy, planner: What each earned, as `evaluate` gives it.
        gap: The planner's mean return less the policy's. It may be negative.
        interval: The gap's 95% interval, from Student's t on the pairs of episodes.
        losses: An array for each episode, of `max Q(s) - Q(s, a)` at each step.
        mistakes: The steps that lose more than the planner's own error, costliest first.
        discounted_gap, discounted_loss: Means per episode, with the planner's discount. They are
            equal where the model is right and no time limit cuts in.
        notes: Sentences on why the losses may mislead. Usually there are none.
    """

    policy: Evaluation
    planner: Evaluation
    gap: float
    interval: tuple[float, float]
    losses: list[np.ndarray]
    mistakes: list[Mistake]
    discounted_gap: float
    discounted_loss: float
    notes: list[str]
    _worst: list[str]

    def __repr__(self) -> str:
        low, high = map(figure, self.interval)
        lines = [
            f"gap {figure(self.gap)} (95% interval {low} to {high}) over {len(self.losses)} "
            f"episodes: planner {figure(self.planner.mean)}, policy {figure(self.policy.mean)}",
            f"discounted: gap {figure(self.discounted_gap)} in real episodes, "
            f"losses {figure(self.discounted_loss)} by the model",
            f"mistakes in {len(self.mistakes):,} of {self.policy.lengths.sum():,} steps"
            + (", the costliest:" if self._worst else ""),
            *(f"  {line}" for line in self._worst),
            *(textwrap.fill(note, 100) for note in self.notes),
        ]
        return "\n".join(lines)


def figure(value: float) -> str:
    return f"{value:.2f}" if abs(value) >= 1 or value == 0 else f"{value:.3g}"


def word_worst(task: Task, mistakes: list[Mistake]) -> list[str]:
    """On a table the same mistake comes again and again, and is worded once."""
    lines: dict[str, float] = {}
    for each in mistakes:
        did = name_action(task, each.action)
        better = name_action(task, each.better)
        lines.setdefault(f"{name_state(task, each.observation)}: {did}, not {better}", each.loss)
        if len(lines) == _SHOWN:
            break
    return [f"at {line}, loses {figure(loss)}" for line, loss in lines.items()]
