"""What a folder records of an environment or an agent, to tell later whether it has changed.

Values are written out as text that is the same in every process: with no addresses, and with sets
in order. A function of the user's is known by its source, and by the values that it reads.
"""

import ast
import hashlib
import inspect
import io
import linecache
import logging
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any, Self

import gymnasium as gym
import numpy as np

from qepi_envs.errors import looks_secret
from qepi_envs.simulation.digests import digest
from qepi_envs.simulation.generators import generator_types
from qepi_envs.simulation.traversal import members

UNREADABLE = "?"
_DEPTH = 10
_LISTED = 64  # numbers of an array, beyond which it is known by a checksum
_NO_SETTINGS = (Executor, logging.Logger, ModuleType, io.IOBase, gym.Env)
_CONSTANTS = (
    *(NoneType, int, float, str, bytes, tuple, frozenset, Enum, PurePath, np.generic, np.ndarray),
    *(type, FunctionType, partial),
)


@dataclass(frozen=True)
class Description:
    """Text by name.

    Attributes:
        firm: If one of these differs, so do the settings.
        loose: Checksums of what may be a setting, or may be a log or a counter.
    """

    firm: dict[str, str] = field(default_factory=dict)
    loose: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        found = cls()
        for name, value in values.items():
            describer = _Describer()
            try:
                found.firm[name] = describer.member(name, value, _DEPTH)
            except Exception:  # any object's own __repr__ or __array__ may raise anything
                describer.is_complete = False
            if describer.loose or not describer.is_complete:
                found.loose[name] = (
                    checksum(describer.loose) if describer.is_complete else UNREADABLE
                )
        return found

    @classmethod
    def parse(cls, entry: dict[str, Any]) -> Self:
        return cls(dict(entry["firm"]), dict(entry["loose"]))

    def changes(self, other: "Description") -> list[str]:
        return _differences(self.firm, other.firm)

    def doubts(self, other: "Description") -> list[str]:
        unreadable = [name for name, text in other.loose.items() if text == UNREADABLE]
        return sorted({*unreadable, *_differences(self.loose, other.loose)})


def checksum(value: object) -> str:
    data = value if isinstance(value, bytes) else repr(value).encode()
    return f"#{hashlib.sha256(data).hexdigest()[:12]}"


def _differences(first: dict[str, str], second: dict[str, str]) -> list[str]:
    return [name for name in first | second if first.get(name) != second.get(name)]


class _Describer:
    """Gives the firm text of one value, and sets the rest aside in `loose`."""

    def __init__(self) -> None:
        self.loose: list[str] = []
        self.is_complete = True
        self._opened: dict[int, object] = {}  # kept alive, so that no id is used again

    def member(self, name: object, value: object, depth: int) -> str:
        if isinstance(value, str | bytes) and looks_secret(str(name)):
            self.loose.append(checksum(value)[:5])  # too short to give the secret away
            return "(hidden)"
        return self._text(value, depth)

    def _text(self, value: Any, depth: int) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, int | float | str | bytes | Enum):
            return repr(value)
        if isinstance(value, type):
            if _is_users(value):
                self.loose.append(_source_of_class(value))
            return value.__name__
        if isinstance(value, gym.Space | PurePath):
            return repr(value)
        if isinstance(value, (*_NO_SETTINGS, *generator_types())) or not depth:
            return "..."
        if not isinstance(value, tuple | frozenset):  # it may lead back to itself
            if id(value) in self._opened:
                return "..."
            self._opened[id(value)] = value
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.size > _LISTED and not array.dtype.hasobject:
                return checksum(f"{array.shape} {array.dtype}".encode() + array.tobytes())
            return self._text(array.tolist(), depth)
        if isinstance(value, list | tuple | deque):
            return f"[{', '.join(self._text(each, depth - 1) for each in value)}]"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(self._text(each, depth - 1) for each in value))}}}"
        if isinstance(value, Mapping | Namespace | SimpleNamespace):
            items = value if isinstance(value, Mapping) else vars(value)
            return f"{{{self._items(items, depth)}}}"
        if isinstance(value, partial):
            function, *given = (self._text(each, depth - 1) for each in (value.func, *value.args))
            given += [self._items(value.keywords, depth)] if value.keywords else []
            return f"{function}({', '.join(given)})"
        if isinstance(value, MethodType):
            return self._text([value.__func__, value.__self__], depth)
        read = self._function if isinstance(value, FunctionType) else self._object
        return read(value, depth)

    def _items(self, items: Mapping[Any, object], depth: int) -> str:
        pairs = (
            f"{self._text(key, depth - 1)}: {self.member(key, value, depth - 1)}"
            for key, value in items.items()
        )
        return ", ".join(sorted(pairs))

    def _object(self, value: object, depth: int) -> str:
        """As in scikit-learn, its settings are the attributes that its constructor names."""
        name = self._text(type(value), depth)
        held = members(value)
        if not held:
            if " at 0x" not in repr(value):
                return repr(value)
            self.loose.append(str(digest(value).checksum))
            return name
        takes: Mapping[str, object] = {}
        with suppress(TypeError, ValueError):
            takes = inspect.signature(type(value)).parameters
        settings = {key: each for key, each in held.items() if key.lstrip("_") in takes}
        if rest := {key: each for key, each in held.items() if key not in settings}:
            self.loose.append(self._items(rest, depth))
        return f"{name}({self._items(settings, depth)})"

    def _function(self, function: FunctionType, depth: int) -> str:
        reads: dict[str, object] = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):  # noqa: B905
            with suppress(ValueError):  # not yet assigned
                reads[name] = cell.cell_contents
        if not _is_users(function):
            return function.__name__ + (f"({self._items(reads, depth)})" if reads else "")
        definition = _definition(function)
        if definition is None:
            self.is_complete = False
        else:
            scope = function.__globals__ | reads
            reads = {name: scope[name] for name in _names_read(definition) & scope.keys()}
            reads["source"] = checksum(ast.dump(definition))
        reads["defaults"] = function.__defaults__, function.__kwdefaults__
        # Any other object may hold more than its settings, such as a log or the number of seeds.
        mutable = {name: each for name, each in reads.items() if not isinstance(each, _CONSTANTS)}
        if mutable:
            self.loose.append(self._items(mutable, depth))
        fixed = {name: each for name, each in reads.items() if name not in mutable}
        return f"{function.__name__} {checksum(self._items(fixed, depth))}"


def _is_users(code: type | FunctionType) -> bool:
    """The code of a library is known by its name alone, so that an upgrade refuses no folder."""
    package = str(code.__module__).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_library = package in (*sys.stdlib_module_names, "qepi_agents", "qepi_envs")
    return not (is_library or "site-packages" in file or "dist-packages" in file)


def _source_of_class(kind: type) -> str:
    """Empty where Python keeps none, as for a class in a notebook."""
    with suppress(OSError, TypeError, SyntaxError):
        return inspect.getsource(kind)
    return ""


def _definition(function: FunctionType) -> ast.AST | None:
    """None if it has no source, or shares its line with another lambda."""
    # A copy that cloudpickle made knows its file only by its globals.
    files = function.__code__.co_filename, function.__globals__.get("__file__") or ""
    for file in files:
        linecache.checkcache(file)
    try:
        tree = ast.parse("".join(linecache.getlines(files[0]) or linecache.getlines(files[1])))
    except SyntaxError:
        return None
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == function.__code__.co_name
        and min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
        == function.__code__.co_firstlineno
    ]
    return found[0] if len(found) == 1 else None


def _names_read(definition: ast.AST) -> set[str]:
    """Without those that it sets or adds to, as in `calls += 1` and `made.append(seed)`."""
    read, written = set(), set()
    for node in ast.walk(definition):
        match node:
            case ast.Name(id=name, ctx=ast.Load()):
                read.add(name)
            case (
                ast.Name(id=name)
                | ast.arg(arg=name)
                | ast.Attribute(value=ast.Name(id=name), attr="append" | "add" | "extend")
                | ast.Attribute(value=ast.Name(id=name), ctx=ast.Store())
                | ast.Subscript(value=ast.Name(id=name), ctx=ast.Store())
            ):
                written.add(name)
    return read - written
