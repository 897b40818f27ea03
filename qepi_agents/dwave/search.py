"""Finds the paid samplers inside a user's sampler, at any depth, by following its references."""

import ast
import gc
import inspect
import logging
import site
import sys
import sysconfig
import textwrap
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import PurePath
from tokenize import TokenError
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PAID = ("qpu", "hybrid")
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
# These are not followed, since they lead to the whole program.
_HUBS = (ModuleType, FrameType, logging.Logger, logging.Handler)
# The garbage collector tracks neither an array nor a dict of arrays, yet they can contain objects.
_UNTRACKED = (np.ndarray, dict)


def paid_category(sampler: Any) -> str | None:
    """Which kind of paid solver its properties say it is, "qpu" or "hybrid". None if it is free."""
    properties = getattr(sampler, "properties", None)
    category = properties.get("category") if isinstance(properties, Mapping) else None
    return category if category in _PAID else None


def client_class() -> Any:
    """Ocean's cloud `Client`, or None if it was never imported, and so has no instances."""
    return getattr(sys.modules.get("dwave.cloud"), "Client", None)


def client_of(sampler: Any) -> Any:
    """The sampler's cloud client, or None."""
    client = getattr(sampler, "client", None)
    return client if isinstance(client, client_class() or ()) else None


def is_a(value: Any, class_name: str) -> bool:
    """`isinstance` by name, since the packages that define Ocean's classes are optional."""
    return any(kind.__name__ == class_name for kind in type(value).__mro__)


def samplers_among(objects: list[Any]) -> list[Any]:
    """Samplers and D-Wave's bare solvers. Told by class, as reading an attribute may run code."""
    kinds = set(map(type, objects))
    kinds = {kind for kind in kinds if {"sample", "check_problem"}.intersection(dir(kind))}
    return [value for value in objects if type(value) in kinds]


def clients_among(objects: list[Any]) -> list[Any]:
    """Ocean's cloud clients, from which a sampler can get any paid solver."""
    kind = client_class() or ()
    return [value for value in objects if issubclass(type(value), kind)]


def default_solvers(clients: list[Any]) -> list[Any]:
    """What each client's `get_solver()` gives, as far as it can say. Asking is free."""
    solvers = []
    for client in clients:
        with suppress(Exception):  # if the sampler does use this client, it will meet the fault
            solvers.append(client.get_solver())
    return solvers


def billed_among(samplers: list[Any]) -> tuple[Any, ...]:
    """The samplers to meter: one for each cloud client, and each paid one that has no client.

    A wrapper that only shows the properties of a paid sampler inside it is left out, or its
    problems would count twice.
    """
    paid: dict[int, Any] = {}
    for sampler in filter(paid_category, samplers):
        paid.setdefault(id(client_of(sampler) or sampler), sampler)
    if len(paid) < 2:
        return tuple(paid.values())
    contents = {
        key: paid.keys() & map(id, reachable(sampler))
        for key, sampler in paid.items()
        if not client_of(sampler)
    }

    def is_wrapper(key: int) -> bool:
        """Whether it contains a paid sampler that does not contain it in turn."""
        return any(key not in contents.get(inner, ()) for inner in contents.get(key, ()))

    return tuple(sampler for key, sampler in paid.items() if not is_wrapper(key))


def reachable(*roots: Any) -> list[Any]:
    """The roots, then all that they refer to: in attributes, containers, closures and globals."""
    found = list({id(root): root for root in roots}.values())
    seen = set(map(id, found))
    for parent in found:  # it grows as we go
        for child in _referents(parent):
            if id(child) not in seen and (gc.is_tracked(child) or type(child) in _UNTRACKED):
                seen.add(id(child))
                found.append(child)
    return found


def _referents(value: Any) -> Iterable[Any]:
    kind = type(value)
    if kind in (list, tuple):
        return value
    if issubclass(kind, _HUBS) or any("dwave.cloud." in str(base) for base in kind.__mro__):
        return ()
    if kind in weakref.ProxyTypes:
        with suppress(ReferenceError):
            return [value.__repr__.__self__]  # a bound method gives away the proxy's target
    if kind is weakref.ref:
        return [value()]
    if issubclass(kind, type):
        if _is_user_module(getattr(value, "__module__", "builtins")):
            return [*vars(value).values(), *value.__bases__]
        return ()
    if kind is FunctionType:
        bound = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        return bound + _globals_named(value) if _is_user_module(value.__module__) else bound
    if kind is np.ndarray:
        return value.flat if value.dtype == object else ()
    return [*gc.get_referents(value), kind]


def _globals_named(function: FunctionType) -> list[Any]:
    """The globals that a function names, as `qpu`, or in a user's module, as `config.qpu`."""
    names = _names_in(function.__code__)
    attributes = _attributes_in_source(function.__code__)
    named = [function.__globals__.get(name) for name in names if name not in attributes]
    opened: set[ModuleType] = set()
    for value in named:  # it grows as we go
        if type(value) is ModuleType and value not in opened and _is_user_module(value.__name__):
            opened.add(value)
            named += map(vars(value).get, names)
    return named


def _names_in(code: CodeType) -> list[str]:
    """Globals and attributes alike, with those of its inner functions and comprehensions."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_in(constant)
    return names


def _attributes_in_source(code: CodeType) -> set[str]:
    """The names that it only uses after a dot, so that `self.qpu` is not taken for a global `qpu`.

    Without the source there are none, which errs on the side of finding a paid sampler.
    """
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(code)))))
    except (OSError, SyntaxError, TokenError):
        return set()
    variables = {node.id for node in nodes if isinstance(node, ast.Name)}
    return {node.attr for node in nodes if isinstance(node, ast.Attribute)} - variables


def _is_user_module(name: str | None) -> bool:
    """Whether it is neither ours, nor Python's, nor an installed library's."""
    package = str(name).partition(".")[0]
    if package in sys.stdlib_module_names or package in ("qepi_agents", "qepi_envs"):
        return False
    path = getattr(sys.modules.get(str(name)), "__file__", None) or ""
    # Windows lists the environment's own folder too, which may be the user's project.
    folders = set(map(PurePath, _LIBRARIES)) - {PurePath(sys.prefix)}
    return folders.isdisjoint(PurePath(path).parents)
