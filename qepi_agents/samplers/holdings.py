"""Everything that an object holds, at any depth, found without running any of its code."""

import dis
import gc
import logging
import site
import sys
import sysconfig
import weakref
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_HUBS = (ModuleType, FrameType, logging.Logger, logging.Handler)  # they lead to the whole program
_UNTRACKED = (np.ndarray, dict)  # the collector knows of neither an array nor a dict of arrays


def holdings(*roots: Any) -> list[Any]:
    """The roots, then what they hold: in attributes, containers, closures and their own globals."""
    found = {id(root): root for root in roots}
    for holder in (queue := list(found.values())):
        for held in _held_by(holder):
            if id(held) not in found and (gc.is_tracked(held) or type(held) in _UNTRACKED):
                queue.append(found.setdefault(id(held), held))
    return queue


def _held_by(holder: Any) -> Iterable[Any]:
    kind = type(holder)
    if kind in (list, tuple):
        return holder
    if issubclass(kind, _HUBS) or any("dwave.cloud." in str(base) for base in kind.__mro__):
        return ()
    if kind in weakref.ProxyTypes:
        with suppress(ReferenceError):
            return [holder.__repr__.__self__]
    if issubclass(kind, type):
        users = _is_users(getattr(holder, "__module__", "builtins"))
        return [*vars(holder).values(), *holder.__bases__] if users else ()
    if kind is FunctionType:
        bound = [holder.__closure__, holder.__defaults__, holder.__kwdefaults__, vars(holder)]
        return bound + _globals_used(holder) if _is_users(holder.__module__) else bound
    if kind is np.ndarray:
        return holder.flat if holder.dtype == object else ()
    return [holder()] if kind is weakref.ref else [*gc.get_referents(holder), kind]


def _globals_used(function: FunctionType) -> list[Any]:
    """As `qpu`, or as `config.qpu`."""
    codes, scope = [function.__code__], function.__globals__
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    used: list[Any] = []
    last: Any = None
    for step in (step for code in codes for step in dis.get_instructions(code)):
        if step.opname == "LOAD_GLOBAL":
            used.append(last := scope.get(step.argval))
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and type(last) is ModuleType:
            used.append(last := vars(last).get(step.argval) if _is_users(last.__name__) else None)
        elif step.opname != "EXTENDED_ARG":
            last = None
    return used


def _is_users(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    if package in sys.stdlib_module_names or package in ("qepi_agents", "qepi_envs"):
        return False
    return not (getattr(sys.modules.get(str(module)), "__file__", "") or "").startswith(_LIBRARIES)
