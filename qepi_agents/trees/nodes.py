"""The parts of a decision tree. They read an observation as the row of its numbers."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Terms: TypeAlias = tuple[tuple[int, float], ...]  # a column and its weight, once or twice


def weighted_sum(terms: Terms, columns: Any) -> Any:
    """Of one observation's numbers, or of the columns of many."""
    total = 0.0
    for column, weight in terms:
        total += weight * columns[column]
    return total


class Condition(NamedTuple):
    """The weighted sum is at most the threshold."""

    terms: Terms
    threshold: float

    def holds(self, columns: Any) -> Any:
        return weighted_sum(self.terms, columns) <= self.threshold


class Leaf(NamedTuple):
    """It takes the first of these action numbers that the mask allows."""

    ranking: tuple[int, ...]


class Split(NamedTuple):
    condition: Condition
    yes: "Node"
    no: "Node"


Node: TypeAlias = Leaf | Split


def leaves_of(node: Node) -> Iterator[Leaf]:
    if isinstance(node, Leaf):
        yield node
    else:
        yield from leaves_of(node.yes)
        yield from leaves_of(node.no)


def count_leaves(node: Node) -> int:
    return sum(1 for _ in leaves_of(node))


def leaf_for(node: Node, numbers: list[float]) -> Leaf:
    while isinstance(node, Split):
        node = node.yes if node.condition.holds(numbers) else node.no
    return node


def leaf_numbers(node: Node, numbers: np.ndarray) -> np.ndarray:
    """For each row, the place of its leaf in `leaves_of`."""
    if isinstance(node, Leaf):
        return np.zeros(len(numbers), int)
    yes, no = leaf_numbers(node.yes, numbers), leaf_numbers(node.no, numbers)
    return np.where(node.condition.holds(numbers.T), yes, count_leaves(node.yes) + no)


def actions_for(node: Node, numbers: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
    """The action number for each row. Where none of a leaf's is `allowed`, it is the first."""
    columns = numbers.T

    def below(node: Node) -> Any:
        if isinstance(node, Split):
            return np.where(node.condition.holds(columns), below(node.yes), below(node.no))
        if allowed is None or len(node.ranking) == 1:
            return node.ranking[0]
        return np.take(node.ranking, allowed[:, node.ranking].argmax(axis=1))

    return np.full(len(numbers), below(node))
