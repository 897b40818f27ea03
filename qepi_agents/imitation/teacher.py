"""What an agent says of an observation: the target that the network is fitted to."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.common.base import BaseAgent
from qepi_agents.common.view import view_of
from qepi_agents.planning.plan import Plan
from qepi_envs.mdp.actions import list_actions
from qepi_envs.simulation.masks import joined, read_masks


class Teacher(ABC):
    """A label scores each of `actions`, with -inf for an illegal one and NaN for no opinion.

    Where `actions` is None, the label is the teacher's own action.
    """

    actions: np.ndarray | None
    gamma: float | None = None  # if the scores are action values, their discount

    def __init__(self, agent: BaseAgent) -> None:
        self._agent = agent

    @abstractmethod
    def label(self, observation: Any, t: int, mask: Any) -> np.ndarray:
        """For a raw observation at step `t` of its episode, and the environment's mask or None."""

    def _within(self, mask: Any, scores: np.ndarray) -> np.ndarray:
        if mask is None:
            return scores
        legal = read_masks(self._agent.action_space, len(scores), joined(mask))
        return np.where(legal, scores, -np.inf)


class ValueTeacher(Teacher):
    """A planner, whose action values also say which other actions are nearly as good."""

    def __init__(self, agent: BaseAgent, plan: Plan) -> None:
        super().__init__(agent)
        self._predictor = plan.predictor
        self.actions = self._predictor.discretizer.actions
        self.gamma = None if plan.horizon else plan.gamma

    def label(self, observation: Any, t: int, mask: Any) -> np.ndarray:
        return self._within(mask, self._predictor.scores(observation, t))


class ActionTeacher(Teacher):
    """An approximate agent, which has no action values."""

    def __init__(self, agent: BaseAgent) -> None:
        super().__init__(agent)
        view = view_of(agent)
        if not view.has_learned:
            raise RuntimeError("The agent has not learned anything yet. Call learn() first.")
        self._normalise = view.normalise or (lambda observation: observation)
        space = agent.action_space
        self.actions = None if isinstance(space, spaces.Box) else list_actions(space, None)

    def label(self, observation: Any, t: int, mask: Any) -> np.ndarray:
        action, _ = self._agent.predict(
            self._normalise(observation), deterministic=True, action_masks=mask
        )
        if self.actions is None:
            return action
        is_chosen = (self.actions == action).reshape(len(self.actions), -1).all(axis=1)
        return self._within(mask, is_chosen.astype(float))


def teacher_of(agent: BaseAgent) -> Teacher:
    plan = view_of(agent).plan
    return ValueTeacher(agent, plan) if plan else ActionTeacher(agent)
