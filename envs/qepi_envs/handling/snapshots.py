"""Many quick copies of a private environment, which share whatever its steps do not change."""

import io
import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.handling.copying import EnvPickler, dump, is_shared
from qepi_envs.handling.freezing import freeze_large
from qepi_envs.handling.layers import layers

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Snapshot(NamedTuple):
    """Generators are shared and not copied, or every restored step would draw the same noise."""

    data: bytes
    shared: list[Any]
    generators: tuple[Any, ...]

    def restore(self) -> gym.Env:
        reader = _Reader(io.BytesIO(self.data))
        reader.shared = self.shared
        return reader.load()

    def reseed(self, seed: int) -> None:
        for number, generator in enumerate(self.generators):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)([seed, number]).state
            else:
                generator.seed((seed * 64 + number) % 2**32)

    def noise_drawn(self) -> list[Any]:
        """Something that changes whenever any generator is drawn from."""
        return [_position(generator) for generator in self.generators]


class Camera:
    """Takes snapshots of `self.env`, a copy of the environment, and of its descendants.

    With `share_large`, large data is made read-only, so a step that writes to it raises an error.
    """

    def __init__(self, env: gym.Env, share_large: bool) -> None:
        parts = [*layers(env), env.unwrapped]
        values = [value for part in parts for name, value in vars(part).items() if name != "P"]
        frozen = freeze_large(values if share_large else [])
        spaces = (space for part in parts for space in (part.action_space, part.observation_space))
        drawn_from = [*(space.np_random for space in spaces), np.random, random]
        self._generators = tuple({id(each): each for each in drawn_from}.values())
        self._stand_ins = {key: stand_in for key, (_, stand_in) in frozen.items()}
        self.env = self.take(env).restore() if frozen else env
        self._stand_ins = {id(stand_in): stand_in for _, stand_in in frozen.values()}

    def take(self, env: gym.Env) -> Snapshot:
        env.np_random  # noqa: B018  # it is made on first use, and copies must not each make one
        data, writer = dump(_Writer, env, stand_ins=self._stand_ins)
        own = (each for each in writer.shared if isinstance(each, _GENERATORS))
        return Snapshot(data, writer.shared, (*self._generators, *own))


@contextmanager
def own_global_noise(seed: int) -> Iterator[None]:
    """Environments that draw from the global generators repeat, and leave them as they were."""
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])  # noqa: NPY002


class _Writer(EnvPickler):
    def __init__(self, file: io.BytesIO, stand_ins: dict[int, Any]) -> None:
        super().__init__(file)
        self.shared: list[Any] = []
        self._stand_ins, self._places = stand_ins, dict[int, int]()

    def persistent_id(self, obj: Any) -> int | None:
        kinds = (gym.Space, gym.envs.registration.EnvSpec, *_GENERATORS)
        if not (id(obj) in self._stand_ins or isinstance(obj, kinds) or is_shared(obj, self)):
            return None
        if id(obj) not in self._places:
            self._places[id(obj)] = len(self.shared)
            self.shared.append(self._stand_ins.get(id(obj), obj))
        return self._places[id(obj)]


class _Reader(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, place: int) -> Any:
        return self.shared[place]


def _position(generator: Any) -> Any:
    if hasattr(generator, "getstate"):
        return generator.getstate()
    legacy = hasattr(generator, "get_state")
    state = generator.get_state(legacy=False) if legacy else generator.bit_generator.state
    return state if state["bit_generator"].startswith("PCG") else pickle.dumps(state)
