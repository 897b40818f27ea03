"""Numbers the observations of any space, by a hash of each that a file can hold."""

import struct
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
from gymnasium import spaces

UNSEEN = -1  # in place of a state's number
NUMERIC = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)


class Catalogue:
    """`keys` has the hash of each state's observation, or 0 for a state that was never reached."""

    def __init__(self, space: spaces.Space, keys: np.ndarray) -> None:
        self.space, self.keys = space, keys

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {key: number for number, key in enumerate(self.keys.tolist()) if key}

    def number(self, observation: Any) -> int:
        return self._numbers.get(key_of(self.space, observation), UNSEEN)

    def numbers_of(self, other: "Catalogue") -> np.ndarray:
        """The number here of each of the other's states."""
        return np.array([self._numbers.get(key, UNSEEN) for key in other.keys.tolist()])


def key_of(space: spaces.Space, observation: Any) -> int:
    """Saved agents rely on this hash, so it never changes."""
    if space.dtype is None:
        data = b"".join([_as_bytes(part, value) for part, value in leaves(space, observation)])
    else:
        data = _as_bytes(space, observation)
    return int.from_bytes(blake2b(data, digest_size=8).digest(), "little") or 1


def quick_key(observation: Any) -> Any:
    """Equal for equal observations of one space and type. A tenth of the work of `key_of`."""
    kind = type(observation)
    if kind is np.ndarray:
        return observation.tobytes()
    if kind is dict:
        return *observation, *map(quick_key, observation.values())
    return tuple(map(quick_key, observation)) if kind is tuple or kind is list else observation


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


def map_leaves(function: Callable[[Any], Any], space: spaces.Space, observation: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {name: map_leaves(function, s, observation[name]) for name, s in space.items()}
    if isinstance(space, spaces.Tuple):
        pairs = zip(space.spaces, observation, strict=True)
        return tuple(map_leaves(function, part, value) for part, value in pairs)
    return function(observation)


def unbatch(space: spaces.Space, given: Any) -> list[Any] | None:
    """The observations in a batch, as vector environments or lists give it; None for a single."""
    if is_listed(space, given):
        return list(given)
    part, value = next(leaves(space, given))
    if np.ndim(value) <= len(part.shape or ()):
        return None
    return [map_leaves(lambda leaf: leaf[row], space, given) for row in range(len(value))]  # noqa: B023


def is_listed(space: spaces.Space, given: Any) -> bool:
    """Whether these are observations one after another. Their columns come in a dict or a tuple."""
    if isinstance(space, spaces.Tuple) and not isinstance(given, tuple):
        return _depth(given) > _depth(space)
    return isinstance(space, spaces.Dict) and not isinstance(given, Mapping)


def _depth(value: Any) -> int:
    """How many axes, going by the first item of each. For a space: of its observations."""
    if isinstance(value, list | tuple | spaces.Tuple):
        return 1 + _depth(value[0])
    return len(getattr(value, "shape", None) or ())


def _as_bytes(space: spaces.Space, value: Any) -> bytes:
    kind = type(value)  # the first two cases are as the last, but much quicker
    if kind is np.ndarray and value.dtype.kind in "iu" and value.shape == space.shape:
        if value.dtype == space.dtype:
            return value.astype("<f8").tobytes()
    elif (kind is int or kind is np.int64) and type(space) is spaces.Discrete:
        return struct.pack("<d", value)
    if isinstance(value, str) and not isinstance(space, NUMERIC):
        return value.encode() + b"\0"
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or (
        isinstance(space, NUMERIC) and array.shape != space.shape
    ):
        raise ValueError(f"{type(value).__name__} of shape {array.shape} does not fit {space}")
    if space.dtype is not None and space.dtype.kind == "f":
        array = array.astype(space.dtype)  # so that the same number in float64 is the same
    return (array + np.float64(0)).astype("<f8", copy=False).tobytes()  # the sum turns -0 into 0
