"""A tree as text: rules for people to read, and one function in Python or C."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qepi_agents.evaluation.naming import action_names
from qepi_agents.trees.nodes import Condition, Leaf, Node, Split, count_leaves
from qepi_envs.errors import is_integer
from qepi_envs.mdp.places import Place, places_of
from qepi_envs.task import Task

Lines = Iterator[str]


@dataclass(frozen=True)
class TreeWriter(ABC):
    task: Task
    names: Sequence[str]
    has_masks: bool

    _heads = ("if {}:", "elif {}:", "else:")
    _closing: ClassVar[tuple[str, ...]] = ()

    @property
    def actions(self) -> np.ndarray:
        return self.task.discretizer.actions

    @property
    def action_names(self) -> tuple[str, ...]:
        """They are ours, and never a user's."""
        return action_names(self.task)

    def write(self, tree: Node) -> str:
        return "\n".join(self._whole(tree))

    @abstractmethod
    def _whole(self, tree: Node) -> Lines: ...

    @abstractmethod
    def _name(self, column: int) -> str: ...

    @abstractmethod
    def _leaf(self, ranking: Sequence[int]) -> Lines: ...

    def _branches(self, node: Node) -> Lines:
        """The smaller side of a split is nested, and the larger goes on in the same chain."""
        if isinstance(node, Leaf):
            yield from self._leaf(node.ranking)
            return
        head, next_head, last_head = self._heads
        while isinstance(node, Split):
            holds = count_leaves(node.yes) <= count_leaves(node.no)
            yield head.format(self._comparison(node.condition, holds))
            yield from _indented(self._branches(node.yes if holds else node.no))
            head, node = next_head, node.no if holds else node.yes
        yield last_head
        yield from _indented(self._branches(node))
        yield from self._closing

    def _comparison(self, condition: Condition, holds: bool) -> str:
        text = ""
        for column, weight in condition.terms:  # the first weight is positive
            text += (" + " if weight > 0 else " - ") if text else ""
            text += "" if abs(weight) == 1 else f"{_literal(abs(weight))} * "
            text += self._name(column)
        return f"{text} {'<=' if holds else '>'} {_literal(condition.threshold)}"


class RulesWriter(TreeWriter):
    def _whole(self, tree: Node) -> Lines:
        yield from self._branches(tree)
        if self.has_masks:
            yield "Where the mask allows none of a rule's actions, take the first that it allows."

    def _name(self, column: int) -> str:
        name = self.names[column]
        return name if name.isprintable() else repr(name)  # or a line break could forge a rule

    def _leaf(self, ranking: Sequence[int]) -> Lines:
        yield ", or if that is masked, ".join(map(self._action, ranking))

    def _action(self, number: int) -> str:
        if self.action_names:
            return self.action_names[number]
        action = self.actions[number]
        return f"action {_nested(action.ravel()[0] if action.size == 1 else action)}"


class _CodeWriter(TreeWriter):
    def _name(self, column: int) -> str:
        """With its prefix, no name is a keyword, a macro or another's."""
        words = re.findall(r"[A-Za-z0-9]+", self.names[column])
        return "_".join([f"x{column}", *words])

    def _leaf(self, ranking: Sequence[int]) -> Lines:
        for number in ranking:
            yield from self._if_allowed(number) if self.has_masks else self._take(number)

    def _body(self, tree: Node) -> Lines:
        yield from self._branches(tree)
        if self.has_masks:
            yield from self._leaf(range(len(self.actions)))

    @abstractmethod
    def _take(self, number: int) -> Lines: ...

    @abstractmethod
    def _if_allowed(self, number: int) -> Lines: ...


class PythonWriter(_CodeWriter):
    def _whole(self, tree: Node) -> Lines:
        yield f"def policy(observation{', action_masks=None' * self.has_masks}):"
        places = places_of(self.task.discretizer.observation_space)
        for column in _columns(tree):
            yield f"    {self._name(column)} = float(observation{_subscripts(places[column])})"
        yield from _indented(self._body(tree))
        if self.has_masks:
            yield '    raise ValueError("action_masks allows no action.")'
        yield ""

    def _take(self, number: int) -> Lines:
        comment = f"  # {self.action_names[number]}" if self.action_names else ""
        yield f"return {_nested(self.actions[number])}{comment}"

    def _if_allowed(self, number: int) -> Lines:
        yield f"if action_masks is None or action_masks[{number}]:"
        yield from _indented(self._take(number))


class CWriter(_CodeWriter):
    _heads = ("if ({}) {{", "}} else if ({}) {{", "} else {")
    _closing = ("}",)

    def _whole(self, tree: Node) -> Lines:
        kind = "double" if self.actions.dtype.kind == "f" else "int"
        parameters = "const double *observation" + ", const int *action_masks" * self.has_masks
        if self.actions[0].size == 1:
            yield f"{kind} policy({parameters}) {{"
        else:
            yield f"void policy({parameters}, {kind} *action) {{"
        for column in _columns(tree):
            yield f"    const double {self._name(column)} = observation[{column}];"
        if isinstance(tree, Leaf):
            yield "    (void)observation;"
        yield from _indented(self._body(tree))
        if self.has_masks:
            yield "    /* The mask allows no action. */"
            yield from _indented(self._take(0))
        yield from ("}", "")

    def _take(self, number: int) -> Lines:
        parts = list(map(_literal, self.actions[number].ravel()))
        if len(parts) == 1:
            comment = f" /* {self.action_names[number]} */" if self.action_names else ""
            yield f"return {parts[0]};{comment}"
        else:
            yield from (f"action[{place}] = {part};" for place, part in enumerate(parts))
            yield "return;"

    def _if_allowed(self, number: int) -> Lines:
        yield f"if (!action_masks || action_masks[{number}]) {{"
        yield from _indented(self._take(number))
        yield "}"


LANGUAGES: dict[str, type[TreeWriter]] = {"python": PythonWriter, "c": CWriter}


def _indented(lines: Lines) -> Lines:
    return (f"    {line}" for line in lines)


def _columns(node: Node) -> list[int]:
    """Those that the tree reads."""
    if isinstance(node, Leaf):
        return []
    own = (column for column, _ in node.condition.terms)
    return sorted({*own, *_columns(node.yes), *_columns(node.no)})


def _literal(number: float | np.generic) -> str:
    """The shortest text that reads back as the same number."""
    value = float(str(number))  # which keeps a float32 short
    return str(int(value)) if value == math.floor(value) and abs(value) < 1e15 else repr(value)


def _nested(action: np.ndarray) -> str:
    return f"[{', '.join(map(_nested, action))}]" if action.ndim else _literal(action.ravel()[0])


def _subscripts(place: Place) -> str:
    """A key's own `repr` could be anything, so that of its plain text is used."""
    return "".join(f"[{int(key) if is_integer(key) else str.__repr__(key)}]" for key in place)
