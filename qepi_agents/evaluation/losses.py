"""What each step of an episode costs by the planner's action values: max Q(s) - Q(s, a)."""

from typing import NamedTuple

import numpy as np

from qepi_agents.planning.predictor import Predictor
from qepi_envs.mdp.actions import action_weights
from qepi_envs.simulation.runner import Episode


class StepLosses(NamedTuple):
    """One entry per step."""

    losses: np.ndarray  # inf for an action that the state lacks, and NaN in a state never seen
    better: np.ndarray  # the planner's action


def step_losses(episode: Episode, predictor: Predictor) -> StepLosses:
    discretizer = predictor.discretizer
    scores = np.array([predictor.scores(step.observation, step.t) for step in episode])
    weights = action_weights(
        discretizer.actions, np.array([step.action for step in episode], float)
    )
    shortfalls = scores.max(axis=1, keepdims=True) - scores
    losses = (np.where(weights > 0, shortfalls, 0) * weights).sum(axis=1)
    return StepLosses(losses, discretizer.actions[discretizer.greedy(scores)])


def value_left(episode: Episode, predictor: Predictor) -> float:
    """What the model expects after the last step, where a time limit cut the episode short."""
    if episode[-1].terminated:
        return 0.0
    return float(np.nan_to_num(predictor.scores(episode[-1].next_observation, len(episode)).max()))
