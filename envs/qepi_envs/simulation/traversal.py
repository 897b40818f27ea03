"""The one traversal of an environment's objects, and reading and writing them by path."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from io import IOBase
from operator import attrgetter
from random import Random
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from qepi_envs.mdp.toy_text import is_table
from qepi_envs.simulation.wrappers import active_layers

Path = tuple[Any, ...]  # the number of one of `parts`, and then attributes, keys or indices

MUJOCO_STATE = ("qpos", "qvel")  # from which MuJoCo derives all else
_MOST_NUMBERS = 64  # in an attribute that could be part of the state
_DEPTH = 5
_MOST_MEMBERS = 200  # of one object
_MOST_ATTRIBUTES = 2000
_OPAQUE = (gym.Space, EnvSpec, type, ModuleType, FunctionType, str, IOBase, Random)


def traverse(
    roots: Iterable[tuple[Path, Any]],
    members_of: Callable[[Path, Any], Mapping[Any, Any]],
    seen: set[int],
) -> Iterator[tuple[Path, Any]]:
    """Breadth first, the objects for which `members_of` gives no members, with their paths.

    `seen` holds the ids of objects to pass over. Each that is opened joins it, so cycles end.
    """
    queue = deque(roots)
    while queue:
        path, value = queue.popleft()
        if id(value) in seen:
            continue
        if inside := members_of(path, value):
            seen.add(id(value))
            queue.extend(((*path, name), each) for name, each in inside.items())
        else:
            yield path, value


def parts(env: gym.Env) -> list[Any]:
    """The unwrapped environment, and then outwards the wrappers that its copies keep."""
    return [env.unwrapped, *reversed(active_layers(env))]


def attributes(env: gym.Env) -> Iterator[tuple[Path, Any]]:
    """What an environment holds: numbers, short arrays, and objects too large or deep to open."""
    room = _MOST_ATTRIBUTES

    def members_within_limits(path: Path, value: Any) -> Mapping[Any, Any]:
        nonlocal room
        if len(path) > _DEPTH or (path[1:] == ("P",) and is_table(value)) or is_numeric(value):
            return {}
        inside = members(value)
        if len(inside) > min(_MOST_MEMBERS, room):
            return {}
        room -= len(inside)
        return inside

    roots = parts(env)
    own = [((n, name), value) for n, part in enumerate(roots) for name, value in held_by(part)]
    return traverse(own, members_within_limits, seen=set(map(id, roots)))


def held_by(part: Any) -> Iterator[tuple[str, Any]]:
    """The attributes of one of `parts`, without the environment that it wraps."""
    inner = part.env if isinstance(part, gym.Wrapper) else part
    return ((name, value) for name, value in vars(part).items() if value is not inner)


def members(holder: Any) -> Mapping[Any, Any]:
    if isinstance(holder, dict):
        return holder
    if isinstance(holder, list | tuple):
        return dict(enumerate(holder))
    if isinstance(holder, _OPAQUE) or hasattr(type(holder), "shape"):
        return {}
    if all(hasattr(type(holder), name) for name in MUJOCO_STATE):
        return {name: getattr(holder, name) for name in MUJOCO_STATE}
    filled = {name: getattr(holder, name) for name in slots(type(holder)) if hasattr(holder, name)}
    return {**getattr(holder, "__dict__", {}), **filled}


def slots(kind: type) -> list[str]:
    names = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    return [name for name in names if not name.startswith("__")]


def is_numeric(value: Any) -> bool:
    """Whether it is a number, or a few of them in a sequence or in any library's array."""
    if isinstance(value, list | tuple):
        shapes = {np.shape(item) if is_numeric(item) else None for item in value[:_MOST_NUMBERS]}
        return len(value) <= _MOST_NUMBERS and len(shapes) == 1 and None not in shapes
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" and 0 < value.size <= _MOST_NUMBERS
    if hasattr(type(value), "__dlpack__"):
        return 0 < np.prod(value.shape) <= _MOST_NUMBERS and "key" not in str(value.dtype)
    return isinstance(value, int | float)


def as_numbers(value: Any) -> np.ndarray:
    is_tensor = hasattr(value, "detach")  # torch warns of any other conversion
    return np.array(value.tolist() if is_tensor else value, float).ravel()


def get(holder: Any, path: Path) -> Any:
    for name in path:
        holder = holder[name] if isinstance(holder, dict | list | tuple) else getattr(holder, name)
    return holder


def reader(roots: list[Any], paths: list[Path]) -> tuple[Callable[[Any], Any], Any]:
    """A quick way to `get` several paths: a function, and what to call it on."""
    holders = (get(roots, path[:end]) for path in paths for end in range(1, len(path)))
    needs_indexing = any(isinstance(holder, dict | list | tuple) for holder in holders)
    if needs_indexing or len({path[0] for path in paths}) > 1:
        return lambda roots: [get(roots, path) for path in paths], roots
    names = [".".join(path[1:]) for path in paths]
    return attrgetter(*names, names[0]), roots[paths[0][0]]  # two names always give a tuple


def put(roots: list[Any], path: Path, value: Any) -> None:
    holder = get(roots, path[:-1])
    name = path[-1]
    if isinstance(holder, tuple):
        items = [*holder[:name], value, *holder[name + 1 :]]
        put(roots, path[:-1], getattr(type(holder), "_make", tuple)(items))
    elif isinstance(holder, dict | list):
        holder[name] = value
    elif name in getattr(holder, "__dict__", ()):
        vars(holder)[name] = value
    elif name in MUJOCO_STATE:
        getattr(holder, name)[:] = value
    else:  # a property, or a slot of a frozen dataclass
        object.__setattr__(holder, name, value)


def name_of(roots: list[Any], path: Path) -> str:
    """The last name on the path, with any indices after it: `x`, or `bodies[0]`."""
    holder = get(roots, path[:-1])
    name = path[-1]
    if isinstance(name, int) and hasattr(holder, "_fields"):
        return holder._fields[name]
    return name.strip("_") if isinstance(name, str) else f"{name_of(roots, path[:-1])}[{name}]"
