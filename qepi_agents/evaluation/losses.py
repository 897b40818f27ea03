"""What each step of an episode costs by the planner's action values: max Q(s) - Q(s, a)."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qepi_agents.planning.predictor import Predictor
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


def action_weights(levels: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Each action taken as a mixture of the planner's. One beyond them goes to the nearest.

    >>> action_weights(np.array([-2.0, 2.0, 0.0]), np.array([0.5, -3.0]))
    array([[0.  , 0.25, 0.75],
           [1.  , 0.  , 0.  ]])
    """
    levels = levels.reshape(len(levels), -1)
    taken = taken.reshape(len(taken), -1)
    distinct, first = np.unique(levels, axis=0, return_index=True)
    axes = [np.unique(column, return_inverse=True) for column in levels.T]
    if math.prod(len(ticks) for ticks, _ in axes) != len(distinct):
        return _scattered_weights(levels, taken)
    weights = np.zeros((len(taken), len(levels)))
    weights[:, first] = 1  # a level may be listed twice
    for (ticks, places), column in zip(axes, taken.T, strict=True):
        place = np.interp(column, ticks, np.arange(len(ticks)))
        weights *= np.maximum(0, 1 - np.abs(place[:, None] - places))
    return weights


def _scattered_weights(levels: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """For actions that the user listed, and that form no lattice."""
    from scipy import interpolate, spatial  # slow to import, and seldom needed

    each = np.eye(len(levels))
    nearest = each[spatial.KDTree(levels).query(taken)[1]]
    with suppress(spatial.QhullError):  # they lie in a line, and enclose nothing
        inside = interpolate.LinearNDInterpolator(levels, each)(taken)
        return np.where(np.isnan(inside), nearest, inside)
    return nearest
