"""What an environment's code reaches beyond its instance: its classes, and globals."""

import sys
from collections.abc import Iterator, Mapping
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym

from qepi_envs.simulation.attributes import Path, held_by, parts

_FAR = {*sys.stdlib_module_names, "gymnasium", "qepi_envs"}


def outside(env: gym.Env) -> Iterator[tuple[Path, Any]]:
    """What the classes of the environment and of its helpers hold, and what their methods name.

    Copies share these with the original.
    """
    for number, part in enumerate(parts(env)):
        kind, held = type(part), (x if isinstance(x, type) else type(x) for _, x in held_by(part))
        bases = dict.fromkeys(base for each in held for base in each.__mro__)
        helpers = [base for base in bases if _is_near(base.__module__, kind.__module__)]
        found = around(*kind.__mro__, *helpers)
        yield from (((number, label, name), value) for label, name, value in found)


def around(*kinds: type) -> Iterator[tuple[str, str, Any]]:
    """Where each is looked up, its name and its value. What a constructor reads does not count."""
    for kind in kinds:
        for name, value in vars(kind).items() if kind not in gym.Wrapper.__mro__ else ():
            if not name.startswith("__"):
                yield kind.__name__, name, value
                named = _globals_of(value) if isinstance(value, FunctionType) else ()
                yield from ((at, key, scope[key]) for at, scope, key in named if key in scope)


@lru_cache(maxsize=1024)
def _globals_of(method: FunctionType) -> list[tuple[str, Mapping[str, Any], str]]:
    """Those that it names, or that the functions which it calls do, short of other libraries."""
    found, functions, home = [], [method], method.__module__
    for function in functions:
        names = _names(function.__code__)
        scopes: dict[str, Mapping[str, Any]] = {function.__module__: function.__globals__}
        for at, scope in (waiting := list(scopes.items())):
            for name in sorted(names & scope.keys()):
                value = scope[name]
                if scope is function.__globals__ or not callable(value):
                    found.append((at, scope, name))
                is_near = isinstance(value, FunctionType | type) and _is_near(
                    value.__module__, home
                )
                if isinstance(value, FunctionType) and is_near and value not in functions:
                    functions.append(value)
                # Such as `config.BONUS` or `Config.BONUS`. Only one's own lead any deeper.
                elif (isinstance(value, type) and is_near) or isinstance(value, ModuleType):
                    may_open = scope is function.__globals__ or _is_near(at, home)
                    if may_open and value.__name__ not in scopes:
                        scopes[value.__name__] = vars(value)
                        waiting.append((value.__name__, vars(value)))
    return found


def _is_near(module: Any, home: Any) -> bool:
    """Whether it is of the same package as `home`, or of none that is installed."""
    if not isinstance(module, str) or module.partition(".")[0] in _FAR:
        return module == home
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_installed = "site-packages" in file or "dist-packages" in file
    return not is_installed or module.partition(".")[0] == str(home).partition(".")[0]


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
