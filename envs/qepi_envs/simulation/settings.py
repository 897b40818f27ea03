"""What a user may have set on an environment, as against the state that play itself changes."""

from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.simulation.attributes import Path, walk
from qepi_envs.simulation.copying import IN_A_COPY
from qepi_envs.simulation.digests import digest
from qepi_envs.simulation.game import Game, sandbox, wander
from qepi_envs.simulation.layers import time_limit
from qepi_envs.simulation.surroundings import outside

Checksums = dict[Path, Any]

_NO_SETTING = {*IN_A_COPY, "_np_random", "_np_random_seed", "spec", "metadata", "_abc_impl"}
_CODE = (property, staticmethod, classmethod, type, ModuleType)
_BY_ITEM = 512  # numbers of an array, which may hold a map beside the agent's place on it
_STEPS = (1, 2, 5, 40)  # after which it is reset, and read again


class Settings(NamedTuple):
    limit: int | None
    as_given: Checksums
    after_reset: Checksums | None  # of a copy, where there can be one

    @classmethod
    def of(cls, env: gym.Env) -> "Settings":
        after_reset, known = None, dict[int, Any]()
        as_given = _read(env, known)
        with suppress(ModelError), sandbox(env, 0) as own:  # building the model names any fault
            after_reset = _read(own, known)
        return cls(time_limit(env), as_given, after_reset)

    def differ_from(self, env: gym.Env, actions: np.ndarray) -> bool:
        """Whether anything differs that outlasts a reset, and that play does not leave changed."""
        if self.limit != time_limit(env) or self.as_given == _read(env):
            return self.limit != time_limit(env)
        with suppress(ModelError), sandbox(env, 0) as own:
            now = _read(own)
            suspects = _differences(self.after_reset or {}, now)
            game = Game(own, actions)
            for steps in _STEPS if suspects else ():
                for number in wander(game, steps):
                    game.step(actions[number])
                game.reset(0)
                suspects -= _differences(now, _read(own))
            return bool(suspects)
        return True


def _read(env: gym.Env, known: dict[int, Any] | None = None) -> Checksums:
    """`known` spares a second reading of a table `P`, which a copy shares."""
    shared = {
        path: value.__code__ if isinstance(value, FunctionType) else value
        for path, value in outside(env)
    }
    found: Checksums = {}
    for path, value in (*shared.items(), *walk(env)):
        if not _NO_SETTING.isdisjoint(path[1:3]):
            continue
        if type(value) is np.ndarray and value.size <= _BY_ITEM and value.dtype.kind in "biuf":
            found.update(((*path, n), repr(item)) for n, item in enumerate(value.ravel().tolist()))
        elif isinstance(value, CodeType):
            found[path] = hash(value)
        elif known is not None and path[1:] == ("P",):
            found[path] = known[id(value)] = known.get(id(value)) or digest(value).checksum
        elif not isinstance(value, _CODE):
            found[path] = digest(value).checksum
    return found


def _differences(first: Checksums, second: Checksums) -> set[Path]:
    return {path for path, _ in first.items() ^ second.items()}
