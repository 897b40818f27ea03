"""What a user may have set on an environment, as against the state that play itself changes."""

from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.handling.attributes import Path, outside, walk
from qepi_envs.handling.copying import IN_A_COPY
from qepi_envs.handling.digests import digest
from qepi_envs.handling.game import Game, sandbox, wander
from qepi_envs.handling.layers import time_limit

Settings = dict[Path, int | None]

_NO_SETTING = {*IN_A_COPY, "_np_random", "_np_random_seed", "spec", "metadata", "_abc_impl"}
_CODE = (property, staticmethod, classmethod, type, ModuleType)
_STEPS = (1, 2, 5, 40)  # after which the settings are read again


def read_settings(env: gym.Env) -> Settings:
    """A checksum of each attribute, the state's included."""
    shared = {path: value for path, value in outside(env) if _NO_SETTING.isdisjoint(path)}
    return {
        (0, "time limit"): time_limit(env),
        **{path: _checksum(value) for path, value in shared.items()},
        **{path: digest(value).checksum for path, value in walk(env) if path[1] not in _NO_SETTING},
    }


def _checksum(value: Any) -> int | None:
    if isinstance(value, FunctionType):
        return hash(value.__code__)
    return None if isinstance(value, _CODE) else digest(value).checksum


def _differences(first: Settings, second: Settings) -> set[Path]:
    return {path for path, _ in first.items() ^ second.items()}


def has_changed(env: gym.Env, before: Settings, actions: np.ndarray) -> bool:
    """Whether anything differs from `before` that a little play on a copy does not change too."""
    now = read_settings(env)
    if not (suspects := _differences(before, now)):
        return False
    with suppress(ModelError), sandbox(env, 0) as own:  # building anew names any fault
        game, in_play = Game(own, actions), set[Path]()
        for step, number in enumerate(wander(game, max(_STEPS) + 1)):
            if step in (0, *_STEPS):
                in_play |= _differences(now, read_settings(own)) - {(0, "time limit")}
            game.step(actions[number])
        # State may be None before the first reset, and hold attributes of its own afterwards.
        return any(all(path[: len(p)] != p[: len(path)] for p in in_play) for path in suspects)
    return True
