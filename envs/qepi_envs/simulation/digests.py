"""Tells whether what an environment holds has changed, without keeping a copy of it."""

import io
import pickle
import zlib
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.simulation.copying import EnvPickler
from qepi_envs.simulation.generators import generator_types


class Digest(NamedTuple):
    checksum: int | None  # None for what cannot be read
    size: int  # in bytes
    stands_alone: bool  # it refers to no environment and no generator


class _Digester(EnvPickler):
    stands_alone = True
    array_bytes = 0

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is np.ndarray and not obj.dtype.hasobject:  # the same, writeable or not
            self.array_bytes += obj.nbytes
            checksum = zlib.crc32(obj.ravel("K").view(np.uint8).data)
            return str, (f"{obj.shape} {obj.dtype.str} {obj.flags.fnc} {checksum}",)
        if isinstance(obj, np.generic):  # tables hold many, and their own way is slow
            return str, (repr(obj.item()),)
        if isinstance(obj, (gym.Env, *generator_types())):
            self.stands_alone = False
            return str, ()
        if isinstance(obj, gym.Space):
            return str, (_describe(obj),)
        if isinstance(obj, type) and obj is not str:
            return str, (obj.__qualname__,)
        return super().reducer_override(obj)


def _describe(space: gym.Space) -> Any:
    """Printing a Box takes longer than all the rest."""
    if type(space) is gym.spaces.Box:
        return space.low.tobytes(), space.high.tobytes()
    return repr(space)


def digest(value: Any) -> Digest:
    if value is None or isinstance(value, int | float | str):
        return Digest(zlib.crc32(repr(value).encode()), 8, True)
    return _digest(value)[0]


def digest_with_contents(value: Any) -> tuple[Digest, dict[int, Any]]:
    """The digest, and every object within the value, by id."""
    found, pickler = _digest(value)
    return found, {key: each for key, (_, each) in pickler.memo.copy().items()}


def _digest(value: Any) -> tuple[Digest, pickle.Pickler]:
    file = io.BytesIO()
    pickler = _Digester(file)
    try:
        pickler.dump(value)
    except Exception:  # any attribute's own __reduce__ may raise anything
        return Digest(None, 0, False), pickler
    data = file.getbuffer()
    return Digest(zlib.crc32(data), len(data) + pickler.array_bytes, pickler.stands_alone), pickler
