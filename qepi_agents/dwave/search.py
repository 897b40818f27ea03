"""Finds the paid samplers inside a user's sampler, at any depth, by following its references."""

import gc
import logging
import site
import sys
import sysconfig
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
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
    return getattr(sys.modules.get("dwave.cloud.client.base"), "Client", None)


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
    """The globals that a function names, as `qpu`, or in a user's module, as `config.qpu`.

    Python lists a function's globals and attributes together, so `self.qpu` finds a global `qpu`
    too. That errs on the safe side: a free sampler may get a budget that it never uses.
    """
    names = _names_in(function.__code__)
    named = []
    modules: set[ModuleType] = set()
    scopes = [function.__globals__]
    for scope in scopes:  # it grows as we go
        for value in map(scope.get, names):
            named.append(value)
            if type(value) is ModuleType and value not in modules:
                modules.add(value)
                if _is_user_module(value.__name__):
                    scopes.append(vars(value))
    return named


def _names_in(code: CodeType) -> list[str]:
    """Those of its inner functions and comprehensions are included."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_in(constant)
    return names


def _is_user_module(name: str | None) -> bool:
    """Whether it is neither ours, nor Python's, nor an installed library's."""
    package = str(name).partition(".")[0]
    if package in sys.stdlib_module_names or package in ("qepi_agents", "qepi_envs"):
        return False
    path = getattr(sys.modules.get(str(name)), "__file__", None) or ""
    return not path.startswith(_LIBRARIES)
