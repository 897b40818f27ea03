"""Tells whether a user has changed an environment, as against what its own episodes change."""

from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.simulation.copying import IN_A_COPY
from qepi_envs.simulation.digests import digest
from qepi_envs.simulation.shared_state import shared_state
from qepi_envs.simulation.simulator import Simulator, random_steps
from qepi_envs.simulation.traversal import Path, attributes
from qepi_envs.simulation.wrappers import time_limit

Checksums = dict[Path, Any]

_IGNORED = {*IN_A_COPY, "_np_random", "_np_random_seed", "spec", "metadata", "_abc_impl"}
_CODE = (property, staticmethod, classmethod, type, ModuleType)
_BY_ITEM = 512  # numbers of an array, which may hold a map beside the agent's place on it
_STEPS = (1, 2, 5, 40)  # after which the copy is reset, and read again


class Fingerprint(NamedTuple):
    """Checksums of all that an environment holds."""

    time_limit: int | None
    as_given: Checksums
    after_reset: Checksums  # of a copy, and empty if there can be none

    @classmethod
    def of(cls, env: gym.Env, actions: np.ndarray) -> "Fingerprint":
        tables: dict[int, Any] = {}
        as_given = _read(env, tables)
        after_reset = {}
        with suppress(ModelError), Simulator.open(env, actions) as simulator:
            after_reset = _read(simulator.env, tables)  # building the model names any fault
        return cls(time_limit(env), as_given, after_reset)

    def differs_from(self, env: gym.Env, actions: np.ndarray) -> bool:
        """Whether anything differs that outlasts a reset, and that episodes do not change."""
        if self.time_limit != time_limit(env):
            return True
        if self.as_given == _read(env, {}):
            return False
        with suppress(ModelError), Simulator.open(env, actions) as simulator:
            now = _read(simulator.env, {})
            changed = _differences(self.after_reset, now)
            for steps in _STEPS if changed else ():
                list(random_steps(simulator, steps))
                simulator.reset(0)
                changed -= _differences(now, _read(simulator.env, {}))
            return bool(changed)
        return True


def _read(env: gym.Env, tables: dict[int, Any]) -> Checksums:
    """`tables` spares a second reading of a table `P`, which a copy shares."""
    shared = {
        path: value.__code__ if isinstance(value, FunctionType) else value
        for path, value in shared_state(env)
    }
    found: Checksums = {}
    for path, value in (*shared.items(), *attributes(env)):
        if not _IGNORED.isdisjoint(path[1:3]):
            continue
        if type(value) is np.ndarray and value.size <= _BY_ITEM and value.dtype.kind in "biuf":
            found.update(((*path, n), repr(item)) for n, item in enumerate(value.ravel().tolist()))
        elif isinstance(value, CodeType):
            found[path] = hash(value)
        elif path[1:] == ("P",):
            if id(value) not in tables:
                tables[id(value)] = digest(value).checksum
            found[path] = tables[id(value)]
        elif not isinstance(value, _CODE):
            found[path] = digest(value).checksum
    return found


def _differences(first: Checksums, second: Checksums) -> set[Path]:
    return {path for path, _ in first.items() ^ second.items()}
