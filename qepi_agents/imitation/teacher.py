"""What an agent says of an observation: the target that the network is fitted to."""

from abc import ABC, abstractmethod

import numpy as np

from qepi_agents.common.base import BaseAgent
from qepi_agents.common.view import view_of
from qepi_agents.planning.plan import Plan
from qepi_envs.simulation.masks import Choices, read_masks
from qepi_envs.types import Action, Observation


class Teacher(ABC):
    """A label has a row for each part of the action, and a score for each choice of that part.

    An illegal choice has -inf, as does the padding of a short row, and NaN means no opinion.
    Where there are no parts, the label is the teacher's own action.
    """

    actions: np.ndarray | None = None  # if it scores these whole actions, as a single part
    gamma: float | None = None  # if the scores are action values, their discount

    def __init__(self, sizes: list[int]) -> None:
        self.sizes = sizes  # of the parts
        self.exists = np.arange(max(sizes, default=0)) < np.reshape(sizes, (-1, 1))

    @abstractmethod
    def label(self, observation: Observation, t: int, mask: np.ndarray) -> np.ndarray:
        """For a raw observation at step `t` of its episode. The mask of a Box action is empty."""

    @abstractmethod
    def action_of(self, choices: np.ndarray) -> Action:
        """A batch of actions, from a row of choices for each."""


class ValueTeacher(Teacher):
    """A planner, whose action values also say which other actions are nearly as good."""

    actions: np.ndarray

    def __init__(self, plan: Plan) -> None:
        self._predictor = plan.predictor
        self.actions = self._predictor.discretizer.actions
        self.gamma = None if plan.horizon else plan.gamma
        super().__init__([len(self.actions)])

    def label(self, observation: Observation, t: int, mask: np.ndarray) -> np.ndarray:
        scores = self._predictor.scores(observation, t)
        if not mask.all():
            legal = read_masks(self._predictor.discretizer.action_space, len(scores), mask)
            scores = np.where(legal, scores, -np.inf)
        return scores[None]

    def action_of(self, choices: np.ndarray) -> Action:
        return self.actions[choices[:, 0]]


class ActionTeacher(Teacher):
    """An agent that has no action values. It gives 1 to its choice in each part."""

    def __init__(self, agent: BaseAgent) -> None:
        view = view_of(agent)
        if not view.has_learned:
            raise RuntimeError("The agent has not learned anything yet. Call learn() first.")
        self._agent = agent
        self._normalise = view.normalise or (lambda observation: observation)
        self._choices = Choices(agent.action_space)
        super().__init__(self._choices.counts.tolist())

    def label(self, observation: Observation, t: int, mask: np.ndarray) -> np.ndarray:
        if len(mask) != self._choices.width:  # it is of combinations, and the user was told
            mask = self._choices.all_legal(1)[0]
        action, _ = self._agent.predict(
            self._normalise(observation),
            deterministic=True,
            action_masks=mask if len(mask) else None,
        )
        if not self.sizes:
            return action
        scores = np.full(self.exists.shape, -np.inf)
        scores[self.exists] = np.where(mask, 0, -np.inf)
        scores[np.arange(len(scores)), np.ravel(action)] = 1
        return scores

    def action_of(self, choices: np.ndarray) -> Action:
        space = self._agent.action_space
        return choices.reshape(-1, *space.shape or ()).astype(space.dtype)


def teacher_of(agent: BaseAgent) -> Teacher:
    plan = view_of(agent).plan
    return ValueTeacher(plan) if plan else ActionTeacher(agent)
