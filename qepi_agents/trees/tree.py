"""`DecisionTree`: the policy that `simplify` returns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.common.view import View, Viewable
from qepi_agents.evaluation.result import figure
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.trees.nodes import Node, count_leaves, leaf_for
from qepi_agents.trees.writing import LANGUAGES, RulesWriter, TreeWriter
from qepi_envs.errors import brief
from qepi_envs.mdp.discretizer import not_finite
from qepi_envs.mdp.observations import flatten_batch
from qepi_envs.simulation.masks import read_masks
from qepi_envs.task import Task
from qepi_envs.types import Action, Observation


@dataclass(frozen=True, eq=False, repr=False)
class TreePolicy(Viewable):
    """A tree that acts. Its `task` is the planner's, with rounded actions, and no model."""

    root: Node
    task: Task
    _has_masks: bool

    @property
    def observation_space(self) -> spaces.Space:
        return self.task.discretizer.observation_space

    @property
    def action_space(self) -> spaces.Space:
        return self.task.discretizer.action_space

    @property
    def _actions(self) -> np.ndarray:
        return self.task.discretizer.actions

    @property
    def n_leaves(self) -> int:
        return count_leaves(self.root)

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        *,
        action_masks: Any = None,
    ) -> tuple[Action, Any]:
        """The action, and `state`.

        Args:
            observation: One observation or a batch, in the environment's own units. It is never
                the normalised one, even if the planner learned under VecNormalize.
            state, episode_start, deterministic: Unused. A tree has no memory, and draws nothing.
            action_masks: A boolean for each action. Only those that are True are chosen.
        """
        rows, is_batch = self._rows(observation)
        if not math.isfinite(sum(map(sum, rows))):
            raise not_finite(observation)
        rankings = [leaf_for(self.root, row).ranking for row in rows]
        if action_masks is None:
            chosen = [ranking[0] for ranking in rankings]
        else:
            chosen = list(map(_first_allowed, rankings, self._masks(action_masks, len(rows))))
        return self._actions.take(chosen if is_batch else chosen[0], axis=0), state

    def _rows(self, observation: Observation) -> tuple[list[list[float]], bool]:
        """The numbers of each observation, and whether it was a batch."""
        space = self.observation_space
        if type(observation) is np.ndarray and observation.shape == space.shape:  # the usual case
            return [observation.ravel().tolist()], False
        try:
            numbers = flatten_batch(space, observation)
        except (LookupError, TypeError, ValueError):
            raise ValueError(
                f"predict takes an observation of {brief(space)}, or a batch; got "
                f"{brief(observation)}. From env.reset(), pass the observation without the info."
            ) from None
        return np.atleast_2d(numbers).tolist(), numbers.ndim == 2

    def _masks(self, given: Any, count: int) -> np.ndarray:
        masks = read_masks(self.action_space, len(self._actions), given)
        if masks.shape[:-1] not in ((), (count,)) or not masks.any(axis=-1).all():
            raise ValueError(
                f"action_masks must be one row, or one for each of the {count} observation(s), and "
                f"each row must allow an action; got {brief(given)}."
            )
        return np.broadcast_to(masks, (count, len(self._actions)))

    def _view(self) -> View:
        return View("Tree", self.task.origin, True, None, 0, needs_masks=self._has_masks)


def _first_allowed(ranking: tuple[int, ...], mask: np.ndarray) -> int:
    return next((number for number in ranking if mask[number]), int(mask.argmax()))


@dataclass(frozen=True, eq=False, repr=False)
class DecisionTree(TreePolicy):
    """It prints as rules, and acts as they say.

    Attributes:
        n_leaves: The number of rules.
        names: One for each number in an observation.
        evaluation, planner_evaluation: As `evaluate` gives them, on the same episodes. Those had no
            part in choosing the tree.
        measured_on: The environment of those episodes, in words.
    """

    names: tuple[str, ...]
    evaluation: Evaluation
    planner_evaluation: Evaluation
    measured_on: str

    def source(self, language: str = "python") -> str:
        """One function `policy`, with no dependencies, that acts as `predict` does.

        Args:
            language: "python" or "c".
        """
        if not isinstance(language, str) or language.lower() not in LANGUAGES:
            raise ValueError(f'language must be "python" or "c", got {brief(language)}.')
        return self._written(LANGUAGES[language.lower()])

    def __repr__(self) -> str:
        tree, planner = self.evaluation, self.planner_evaluation
        return (
            f"{self._written(RulesWriter)}\n\n"
            f"Mean return {figure(tree.mean)}, against the planner's {figure(planner.mean)}, in "
            f"{len(tree.returns)} fresh episodes of {self.measured_on}."
        )

    def _written(self, writer: type[TreeWriter]) -> str:
        return writer(self.task, self.names, self._has_masks).write(self.root)
