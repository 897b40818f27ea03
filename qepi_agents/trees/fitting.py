"""Fits a tree to observations, so that the summed loss of its actions, max Q - Q, is small."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qepi_agents.trees.conditions import Conditions
from qepi_agents.trees.nodes import Condition, Leaf, Node, Split, actions_for, count_leaves

_ROUNDING = 1e-9  # a smaller share of the losses is no gain


@dataclass(frozen=True)
class Examples:
    """A row for each observation."""

    numbers: np.ndarray
    bins: np.ndarray  # see `Conditions.bins`
    losses: np.ndarray  # of each action. One that is not allowed has the mean of the others
    allowed: np.ndarray

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(table[rows] for table in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def sides(self, condition: Condition) -> tuple[Self, Self]:
        holds = condition.holds(self.numbers.T)
        return self[holds], self[~holds]


def fit(start: Node | None, examples: Examples, conditions: Conditions, n_leaves: int) -> Node:
    """A tree of at most `n_leaves`, which is grown from `start` or from nothing."""
    tree = _refit(start, examples, conditions) if start else _best_leaf(examples)
    tree = _grow(tree, examples, conditions, n_leaves)
    if not start:
        tree = _refit(tree, examples, conditions)
    return _pruned(_refit(tree, examples, conditions))


def nudge(node: Node, conditions: Conditions, rng: np.random.Generator) -> Node:
    """The tree with one of its conditions changed a little."""
    if isinstance(node, Leaf):
        return node
    splits_in_yes = count_leaves(node.yes) - 1
    drawn = rng.integers(count_leaves(node) - 1)
    if drawn < splits_in_yes:
        return node._replace(yes=nudge(node.yes, conditions, rng))
    if drawn > splits_in_yes:
        return node._replace(no=nudge(node.no, conditions, rng))
    return node._replace(condition=conditions.near(node.condition, rng))


def _grow(tree: Node, examples: Examples, conditions: Conditions, n_leaves: int) -> Node:
    """Best first: the next leaf to be split is the one that gains most."""
    offers: dict[tuple[bool, ...], tuple[float, Condition, Examples]] = {}

    def survey(node: Node, path: tuple[bool, ...], here: Examples) -> None:
        if count_leaves(tree) >= n_leaves:
            return
        if isinstance(node, Split):
            yes, no = here.sides(node.condition)
            survey(node.yes, (*path, True), yes)
            survey(node.no, (*path, False), no)
        elif here.losses.sum(axis=0).min() > 0:
            gain, condition = conditions.best_split(here.bins, here.losses)
            if gain > _ROUNDING * here.losses.sum():
                offers[path] = gain, condition, here

    survey(tree, (), examples)
    while offers and count_leaves(tree) < n_leaves:
        path = max(offers, key=lambda each: offers[each][0])
        _, condition, here = offers.pop(path)
        split = Split(condition, *map(_best_leaf, here.sides(condition)))
        tree = _replaced(tree, path, split)
        survey(split, path, here)
    return tree


def _replaced(node: Node, path: tuple[bool, ...], new: Node) -> Node:
    if not path:
        return new
    assert isinstance(node, Split)
    if path[0]:
        return node._replace(yes=_replaced(node.yes, path[1:], new))
    return node._replace(no=_replaced(node.no, path[1:], new))


def _refit(node: Node, examples: Examples, conditions: Conditions) -> Node:
    """Choose each condition again, given the branches below it, which growing could not know.

    This is Carreira-Perpiñán and Tavallali's tree alternating optimization.
    """
    if not len(examples):
        return node
    if isinstance(node, Leaf):
        return _best_leaf(examples)
    savings = losses_of(node.no, examples) - losses_of(node.yes, examples)
    matters = savings != 0
    gain, condition, holds = conditions.best_routing(examples.bins[matters], savings[matters])
    if gain <= _ROUNDING * np.abs(savings).sum():
        return _refit(node.yes if savings.sum() > 0 else node.no, examples, conditions)
    first, second = (node.yes, node.no) if holds else (node.no, node.yes)
    yes, no = examples.sides(condition)
    return Split(condition, _refit(first, yes, conditions), _refit(second, no, conditions))


def losses_of(node: Node, examples: Examples) -> np.ndarray:
    """What the tree's action loses at each example."""
    actions = actions_for(node, examples.numbers, examples.allowed)
    return examples.losses[np.arange(len(actions)), actions]


def _best_leaf(examples: Examples) -> Leaf:
    """Each action in its ranking is the best where masks rule out all the earlier ones."""
    ranking = []
    losses, allowed = examples.losses, examples.allowed
    while len(losses):
        action = int(np.where(allowed.any(axis=0), losses.sum(axis=0), np.inf).argmin())
        ranking.append(action)
        left = ~allowed[:, action]
        losses, allowed = losses[left], allowed[left]
    return Leaf(tuple(ranking))


def _pruned(node: Node) -> Node:
    if isinstance(node, Leaf):
        return node
    yes, no = _pruned(node.yes), _pruned(node.no)
    return yes if yes == no else Split(node.condition, yes, no)
