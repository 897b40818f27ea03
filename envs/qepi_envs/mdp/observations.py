"""Observations of any space: their parts, their numbers, batches of them, and their hashes."""

import copy
import math
import struct
from collections.abc import Callable, Iterator, Mapping
from hashlib import blake2b
from typing import Any, TypeGuard

import numpy as np
from gymnasium import spaces

Bounds = tuple[np.ndarray, np.ndarray]  # low and high

_CHUNK = 4096  # observations
_NUMERIC = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)


def leaves(space: spaces.Space, observation: Any) -> Iterator[tuple[spaces.Space, Any]]:
    """The parts of an observation, or of a batch, that are neither a Dict nor a Tuple."""
    if isinstance(space, spaces.Dict):
        for name in sorted(space.spaces, key=str):
            yield from leaves(space[name], observation[name])
    elif isinstance(space, spaces.Tuple):
        for part, value in zip(space.spaces, observation, strict=True):
            yield from leaves(part, value)
    else:
        yield space, observation


def leaf_spaces(space: spaces.Space) -> list[spaces.Space]:
    return [part for part, _ in leaves(space, space)]


def is_float_box(space: spaces.Space) -> TypeGuard[spaces.Box]:
    return isinstance(space, spaces.Box) and space.low.dtype.kind == "f"


def has_nan(space: spaces.Space, observation: Any) -> bool:
    return any(is_float_box(part) and np.isnan(x).any() for part, x in leaves(space, observation))


def map_leaves(function: Callable[[Any], Any], space: spaces.Space, observation: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {name: map_leaves(function, s, observation[name]) for name, s in space.items()}
    if isinstance(space, spaces.Tuple):
        pairs = zip(space.spaces, observation, strict=True)
        return tuple(map_leaves(function, part, value) for part, value in pairs)
    return function(observation)


def quick_copy(value: Any) -> Any:
    """`deepcopy` for observations and actions, with shortcuts for their usual types."""
    kind = type(value)
    if kind is np.ndarray:
        return value.copy()
    if isinstance(value, (int, float, str, np.generic)):
        return value
    if kind is dict:
        return {name: quick_copy(part) for name, part in value.items()}
    if kind is tuple:
        return tuple(map(quick_copy, value))
    return copy.deepcopy(value)


def flatten(space: spaces.Space, observation: Any) -> np.ndarray:
    """The numbers in one observation, as a new array. Text is left out."""
    if isinstance(space, _NUMERIC):
        return np.array(observation, float).ravel()
    numbers = [np.ravel(v) for part, v in leaves(space, observation) if isinstance(part, _NUMERIC)]
    return np.concatenate([[], *numbers], dtype=float)


def unflatten(space: spaces.Space, rows: np.ndarray) -> np.ndarray | list[Any]:
    """The observation for each row of `flatten`'s numbers: an array, or a list of dicts or tuples.

    Numbers between the integers of an integer space, as on a coarse grid, stay floats.
    """
    if isinstance(space, _NUMERIC):
        batch = rows.reshape(len(rows), *space.shape or ())
        if is_float_box(space):
            return batch.astype(space.dtype)
        integers = np.rint(batch)
        return integers.astype(space.dtype) if np.allclose(batch, integers, 0, 1e-6) else batch
    parts = leaf_spaces(space)
    ends = np.cumsum([math.prod(part.shape or ()) for part in parts])
    columns = map(unflatten, parts, np.split(rows, ends[:-1], axis=1))
    return [_assemble(space, iter(values)) for values in zip(*columns, strict=True)]


def _assemble(space: spaces.Space, values: Iterator[Any]) -> Any:
    """The inverse of `leaves`."""
    if isinstance(space, spaces.Dict):
        return {name: _assemble(space[name], values) for name in sorted(space.spaces, key=str)}
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, values) for part in space.spaces)
    return next(values)


def integer_observations(space: spaces.Space, most: int) -> Iterator[Any]:
    """Every observation of the space that holds only integers, or none if there are over `most`."""
    bounds = flat_bounds(space)
    if bounds is None:
        return
    low = np.ceil(bounds[0])
    sizes = np.floor(bounds[1]) - low + 1
    if 0 < (count := math.prod(sizes.tolist())) <= most:
        for start in range(0, int(count), _CHUNK):
            numbers = np.arange(start, min(start + _CHUNK, int(count)))
            strides = count // np.cumprod(sizes)
            yield from unflatten(space, low + numbers[:, None] // strides % sizes)


def flatten_batch(space: spaces.Space, given: Any) -> np.ndarray:
    """The numbers of a Dict or Tuple: a vector for one observation, and rows for a batch."""
    if _is_listed(space, given):
        return np.array([flatten_batch(space, each) for each in given])
    arrays = [(part.shape or (), np.asarray(value, float)) for part, value in leaves(space, given)]
    first_shape, first = arrays[0]
    batch = first.shape[: first.ndim - len(first_shape)]
    if len(batch) > 1 or any(array.shape != batch + shape for shape, array in arrays):
        raise ValueError("its parts have the wrong shapes")
    flat = [array.reshape(*batch, math.prod(shape)) for shape, array in arrays]
    return np.concatenate(flat, axis=-1)


def flat_bounds(space: spaces.Space) -> Bounds | None:
    """The bounds of each number that `flatten` gives. None if observations hold text too."""
    ends = []
    for part in leaf_spaces(space):
        if isinstance(part, spaces.Box):
            ends.append((part.low, part.high))
        elif isinstance(part, spaces.MultiBinary):
            ends.append((np.zeros(part.shape), np.ones(part.shape)))
        elif isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            count = part.n if isinstance(part, spaces.Discrete) else part.nvec
            ends.append((part.start, part.start + count - 1))
        else:
            return None
    low, high = (np.concatenate(each, axis=None, dtype=float) for each in zip(*ends, strict=True))
    # Older environments write "unbounded" as the largest number of the type.
    return np.where(low <= 1 - 2**31, -np.inf, low), np.where(high >= 2**31 - 1, np.inf, high)


def unbatch(space: spaces.Space, given: Any) -> list[Any] | None:
    """The observations in a list, or in a vector environment's batch. None for a single one."""
    if _is_listed(space, given):
        return list(given)
    part, value = next(leaves(space, given))
    if np.ndim(value) <= len(part.shape or ()):
        return None
    return [map_leaves(lambda leaf: leaf[row], space, given) for row in range(len(value))]  # noqa: B023


def _is_listed(space: spaces.Space, given: Any) -> bool:
    """Whether this is a list of observations, as opposed to a dict or tuple of batched parts."""
    if isinstance(space, spaces.Tuple) and not isinstance(given, tuple):
        return _depth(given) > _depth(space)
    return isinstance(space, spaces.Dict) and not isinstance(given, Mapping)


def _depth(value: Any) -> int:
    """The number of axes, going by the first item of each. For a space, of its observations."""
    if isinstance(value, list | tuple | spaces.Tuple):
        return 1 + _depth(value[0])
    return len(getattr(value, "shape", None) or ())


def key_of(space: spaces.Space, observation: Any) -> int:
    """A 64-bit hash, never 0. Saved agents rely on it, so it must not change."""
    if space.dtype is None:
        data = b"".join([_as_bytes(part, value) for part, value in leaves(space, observation)])
    else:
        data = _as_bytes(space, observation)
    return int.from_bytes(blake2b(data, digest_size=8).digest(), "little") or 1


def quick_key(observation: Any) -> Any:
    """Equal for equal observations of one space and type, for a tenth of the work of `key_of`."""
    kind = type(observation)
    if kind is np.ndarray:
        return observation.tobytes()
    if kind is dict:
        return *observation, *map(quick_key, observation.values())
    if kind is tuple or kind is list:
        return tuple(map(quick_key, observation))
    is_foreign_array = kind is not int and hasattr(kind, "__dlpack__")  # as in JAX or torch
    return quick_key(observation.tolist()) if is_foreign_array else observation


def _as_bytes(space: spaces.Space, value: Any) -> bytes:
    kind = type(value)
    # The first two cases are shortcuts, which give the same bytes as the general one.
    if kind is np.ndarray and value.dtype.kind in "iu" and value.shape == space.shape:
        if value.dtype == space.dtype:
            return value.astype("<f8").tobytes()
    elif (kind is int or kind is np.int64) and type(space) is spaces.Discrete:
        return struct.pack("<d", value)
    if isinstance(value, str) and not isinstance(space, _NUMERIC):
        return value.encode() + b"\0"
    array = np.asarray(value)
    misshapen = isinstance(space, _NUMERIC) and array.shape != space.shape
    if misshapen or array.dtype.kind not in "biuf":
        raise ValueError(f"{type(value).__name__} of shape {array.shape} does not fit {space}")
    if space.dtype is not None and space.dtype.kind == "f":
        array = array.astype(space.dtype)  # so that the same number in float64 hashes alike
    return (array + np.float64(0)).astype("<f8", copy=False).tobytes()  # the sum turns -0 into 0
