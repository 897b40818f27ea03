"""Which steps end an episode, and what those pay beyond an ordinary step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import KDTree

from qepi_envs.learned.neighbours import ACTION_WEIGHT, nearest

_FEW_SPLITS = 4  # a tree that needs no more has found the plain limits of some axes
_LEAST_ENDS = 3  # for a quadric
_MOST_INPUTS = 16
_ROWS_PER_ROUND = 100  # that a linear program takes on, of those that it has got wrong
_MOST_ROUNDS = 8


class Ends(NamedTuple):
    terminated: np.ndarray
    # For the steps that end, by the nearest logged end:
    extra_rewards: np.ndarray
    distances: np.ndarray


@dataclass(frozen=True)
class _Quadric:
    """An episode ends where a polynomial of degree 2, in some columns of the inputs, is over 0."""

    columns: list[int]
    weights: np.ndarray

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return _products(inputs[:, self.columns]) @ self.weights > 0


class _Tree:
    def __init__(self, inputs: np.ndarray, terminated: np.ndarray, seed: int) -> None:
        from sklearn.tree import DecisionTreeClassifier  # slow to import

        self._width = inputs.shape[1]
        self._tree = DecisionTreeClassifier(random_state=seed).fit(inputs, terminated)
        self.splits = self._tree.get_n_leaves() - 1
        self.importances = self._tree.feature_importances_
        self.errors = np.count_nonzero(self(inputs) != terminated)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self._tree.predict(inputs[:, : self._width].astype(np.float32), check_input=False)


class _Balls:
    """Around each logged end, up to the nearest step that went on."""

    def __init__(self, states: np.ndarray, terminated: np.ndarray) -> None:
        self._centres = states[terminated]
        self._radii = 0.9 * KDTree(states[~terminated]).query(self._centres)[0]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        states = inputs[:, : self._centres.shape[1]]
        rows = nearest(states, self._centres)
        return np.linalg.norm(states - self._centres[rows], axis=1) < self._radii[rows]


class Endings:
    """Inputs are the features of a step's successor, and then those of its action."""

    def __init__(
        self,
        successors: np.ndarray,
        actions: np.ndarray,
        terminated: np.ndarray,
        extra_rewards: np.ndarray,
        seed: int,
    ) -> None:
        self._is_last = _classifier(successors, actions, terminated, seed)
        self._last_steps = np.hstack([successors, ACTION_WEIGHT * actions])[terminated]
        self._extra_rewards = extra_rewards[terminated]

    def __call__(self, successors: np.ndarray, actions: np.ndarray) -> Ends:
        terminated = self._is_last(np.hstack([successors, actions]))
        if not terminated.any():
            return Ends(terminated, np.zeros(0), np.zeros(0))
        steps = np.hstack([successors[terminated], ACTION_WEIGHT * actions[terminated]])
        rows = nearest(steps, self._last_steps)
        offsets = (steps - self._last_steps[rows])[:, : successors.shape[1]]
        return Ends(terminated, self._extra_rewards[rows], np.linalg.norm(offsets, axis=1))


def _classifier(
    successors: np.ndarray, actions: np.ndarray, terminated: np.ndarray, seed: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The simplest account of the logged ends.

    A decision tree suits limits on single axes. For a round goal it would need many examples, and
    with few it clings to what they share by chance.
    """
    n_ends = np.count_nonzero(terminated)
    tree = _Tree(successors, terminated, seed)
    if tree.errors or tree.splits > _FEW_SPLITS:
        by_action = _Tree(np.hstack([successors, actions]), terminated, seed)
        is_simpler = 2 * by_action.splits <= min(tree.splits, n_ends)
        if is_simpler or by_action.errors < tree.errors:
            return by_action
    if (
        tree.splits > _FEW_SPLITS
        and n_ends >= _LEAST_ENDS
        and len(tree.importances) <= _MOST_INPUTS
    ):
        quadric = _simplest_quadric(successors, terminated, tree.importances)
        if quadric and np.count_nonzero(quadric.weights) <= 2 * tree.splits:
            return quadric
    return _Balls(successors, terminated) if tree.splits > n_ends else tree


def _simplest_quadric(
    inputs: np.ndarray, terminated: np.ndarray, importances: np.ndarray
) -> _Quadric | None:
    """Drops each input that it can do without, the least important first."""
    rows = np.zeros(len(inputs), bool)
    for side in (terminated, ~terminated):
        rows[np.flatnonzero(side)[: _ROWS_PER_ROUND // 2]] = True
    best = _separate(inputs, terminated, list(range(inputs.shape[1])), rows)
    for column in np.argsort(importances, kind="stable").tolist():
        if best and len(best.columns) > 1:
            fewer = [each for each in best.columns if each != column]
            best = _separate(inputs, terminated, fewer, rows) or best
    return best


def _separate(
    inputs: np.ndarray, terminated: np.ndarray, columns: list[int], rows: np.ndarray
) -> _Quadric | None:
    """The least absolute weights that put every step on its side, by a margin of 1.

    Few steps decide that. The program starts from those that `rows` marks, and marks more.
    """
    signed = _products(inputs[:, columns]) * np.where(terminated, 1, -1)[:, None]
    for _ in range(_MOST_ROUNDS):
        sides = np.hstack([-signed[rows], signed[rows]])  # of the weights' two signs
        program = linprog(np.ones(sides.shape[1]), sides, -np.ones(len(sides)))
        if not program.success:
            break
        weights = np.subtract(*np.split(program.x, 2))
        margins = signed @ weights
        if margins.min() > 0.5:
            return _Quadric(columns, weights)
        worst = np.argsort(margins)[:_ROWS_PER_ROUND]
        rows[worst[margins[worst] < 1]] = True
    return None


def _products(inputs: np.ndarray) -> np.ndarray:
    """1, each input, and each product of two."""
    extended = np.column_stack([np.ones(len(inputs)), inputs])
    first, second = np.triu_indices(extended.shape[1])
    return extended[:, first] * extended[:, second]
