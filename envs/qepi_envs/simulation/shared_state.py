"""What copies share with the original: the attributes of classes, and globals."""

import sys
from collections.abc import Iterator, Mapping
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym

from qepi_envs.simulation.traversal import Path, held_by, parts

_LIBRARIES = {*sys.stdlib_module_names, "gymnasium", "qepi_envs"}


def shared_state(env: gym.Env) -> Iterator[tuple[Path, Any]]:
    """What the classes of the environment and of its helpers hold, and the globals they name."""
    for number, part in enumerate(parts(env)):
        kind = type(part)
        held = (value if isinstance(value, type) else type(value) for _, value in held_by(part))
        bases = dict.fromkeys(base for each in held for base in each.__mro__)
        helpers = [base for base in bases if _is_near(base.__module__, kind.__module__)]
        for scope, name, value in named_by(*kind.__mro__, *helpers):
            yield (number, scope, name), value


def named_by(*kinds: type) -> Iterator[tuple[str, str, Any]]:
    """The classes' members, and the globals that their methods name, as (scope, name, value).

    What a constructor reads does not count, since copies never run it.
    """
    for kind in kinds:
        for name, value in vars(kind).items() if kind not in gym.Wrapper.__mro__ else ():
            if name.startswith("__"):
                continue
            yield kind.__name__, name, value
            if isinstance(value, FunctionType):
                for label, scope, key in _globals_of(value):
                    if key in scope:
                        yield label, key, scope[key]


@lru_cache(maxsize=1024)
def _globals_of(method: FunctionType) -> list[tuple[str, Mapping[str, Any], str]]:
    """Those that it names, or that the functions which it calls do, short of other libraries."""
    found = []
    home = method.__module__
    functions = [method]
    for function in functions:
        names = _names(function.__code__)
        scopes: list[tuple[str, Mapping[str, Any]]] = [(function.__module__, function.__globals__)]
        for label, scope in scopes:
            is_global = scope is function.__globals__
            for name in sorted(names & scope.keys()):
                value = scope[name]
                if is_global or not callable(value):
                    found.append((label, scope, name))
                is_code = isinstance(value, FunctionType | type)
                is_near = is_code and _is_near(value.__module__, home)
                if isinstance(value, FunctionType) and is_near and value not in functions:
                    functions.append(value)
                # Such as `config.BONUS` or `Config.BONUS`. Only the user's own lead any deeper.
                elif (isinstance(value, type) and is_near) or isinstance(value, ModuleType):
                    is_new = value.__name__ not in dict(scopes)
                    if is_new and (is_global or _is_near(label, home)):
                        scopes.append((value.__name__, vars(value)))
    return found


def _is_near(module: Any, home: Any) -> bool:
    """Whether it is of the same package as `home`, or of none that is installed."""
    if not isinstance(module, str) or module.partition(".")[0] in _LIBRARIES:
        return module == home
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_installed = "site-packages" in file or "dist-packages" in file
    return not is_installed or module.partition(".")[0] == str(home).partition(".")[0]


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
