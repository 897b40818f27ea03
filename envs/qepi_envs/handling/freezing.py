"""Read-only stand-ins for an environment's large data, which its copies can then share."""

from typing import Any, NoReturn

import numpy as np

_LARGE = 500  # numbers or other items


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError("this data is shared between copies")


def _read_only(kind: type, writers: str) -> type:
    names = [*writers.split(), "__setitem__", "__delitem__", "clear", "pop"]
    return type(f"ReadOnly{kind.__name__}", (kind,), dict.fromkeys(names, _refuse))


_LIST = _read_only(list, "append extend insert remove reverse sort __iadd__ __imul__")
_DICT = _read_only(dict, "popitem setdefault update __ior__")
_SET = _read_only(set, "add discard remove update difference_update __ior__ __isub__ __iand__")
_SEQUENCES: dict[type, Any] = {list: _LIST, set: _SET, tuple: tuple}


def freeze_large(values: list[Any]) -> dict[int, tuple[Any, Any]]:
    """By id, each container in the large, plain ones of `values`: itself, and its stand-in."""
    frozen: dict[int, tuple[Any, Any]] = {}
    for value in values:
        found: dict[int, tuple[Any, Any]] = {}
        try:
            _freeze(value, found)
        except (RecursionError, TypeError):
            continue
        if sum(getattr(each, "size", None) or len(each) for each, _ in found.values()) >= _LARGE:
            frozen |= found
    return frozen


def _freeze(value: Any, found: dict[int, tuple[Any, Any]]) -> Any:
    if value is None or isinstance(value, int | float | str | bytes | frozenset | np.generic):
        return value
    if id(value) in found:
        return found[id(value)][1]
    kind = type(value)
    if kind is np.ndarray and value.dtype != object:
        stand_in = value.copy()
        stand_in.flags.writeable = False
    elif kind is dict:
        stand_in = _DICT({key: _freeze(item, found) for key, item in value.items()})
    elif kind in _SEQUENCES:
        stand_in = _SEQUENCES[kind](_freeze(x, found) for x in value)
    else:
        raise TypeError("an object cannot be kept from changing")
    found[id(value)] = value, stand_in
    return stand_in
