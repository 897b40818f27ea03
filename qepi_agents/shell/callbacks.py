"""Drives Stable-Baselines3's callbacks, without importing it."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from qepi_envs.errors import brief, is_integer

_PERIOD = re.compile(r"freq|every|interval|period|^n_steps$")


class Callbacks:
    """Takes None, a callback, a function of (locals, globals), or a list of those."""

    def __init__(self, callback: Any) -> None:
        given = callback if isinstance(callback, list | tuple) else [callback]
        given = [item for item in given if item is not None]
        self._objects = [item for item in given if hasattr(item, "init_callback")]
        self._functions = [item for item in given if not hasattr(item, "init_callback")]
        if not all(map(callable, self._functions)) or any(isinstance(i, type) for i in given):
            raise TypeError(
                "callback must be an instance of a Stable-Baselines3 callback, a function of "
                f"(locals, globals), or a list of those; got {brief(callback)}."
            )

    def start(self, agent: Any, planned: int, **scope: Any) -> None:
        n_envs = agent.n_envs if self._objects else 1
        # No environment is stepped, so as far as callbacks can tell, no episode ever ends.
        idle = {"dones": np.zeros(n_envs, bool), "rewards": np.zeros(n_envs)}
        total = {"total_timesteps": agent.num_timesteps + planned}
        self._scope = {"self": agent, **scope, **total, **idle, "infos": [{}] * n_envs}
        self._steps, self._n_envs = 0, n_envs
        self._tell("init_callback", agent)
        self._tell("on_training_start", self._scope, {})

    def step(self, record: dict[str, Any]) -> bool:
        """Report one sweep or policy update, and return whether to go on."""
        self._scope["record"], self._steps = record, self._steps + 1
        for bar in self._bars():  # it will add one for each environment, but a step is one
            bar.n = min(self._steps, bar.total) - self._n_envs
        self._tell("on_rollout_start")
        self._tell("update_locals", self._scope)
        answers = [item.on_step() for item in self._objects]
        answers += [function(self._scope, {}) for function in self._functions]
        self._tell("on_rollout_end")
        return all(answer is None or answer for answer in answers)

    def finish(self) -> None:
        """A run is usually over long before a periodic callback is due, so make each one due."""
        for item in _flattened(self._objects):
            _call_if_periodic(item, self._scope["self"].num_timesteps, self._steps > 0)
        for bar in self._bars():  # learning ends when it has converged, and not at the cap
            bar.n = bar.total
        self._tell("on_training_end")

    def _tell(self, event: str, *args: Any) -> None:
        for item in self._objects:
            getattr(item, event)(*args)

    def _bars(self) -> list[Any]:
        items = _flattened(self._objects)
        return [item.pbar for item in items if type(item).__name__ == "ProgressBarCallback"]


def _flattened(items: list[Any]) -> Iterator[Any]:
    for item in items:
        inner = getattr(item, "callbacks", None)
        yield from _flattened(inner) if isinstance(inner, list) else [item]


def _call_if_periodic(item: Any, now: int, stepped: bool) -> None:
    periods = [n for name, n in vars(item).items() if _PERIOD.search(name) and _is_count(n)]
    if not periods or not hasattr(item, "n_calls"):
        return
    if hasattr(item, "last_time_trigger"):  # it goes by the timesteps since it was last due
        if not (stepped and item.last_time_trigger == now):
            item.last_time_trigger = now - max(periods)
            item.on_step()
    elif not stepped or any(item.n_calls % period for period in periods):
        calls, period = item.n_calls, math.lcm(*map(int, periods))
        item.n_calls = calls - calls % period + period - 1
        item.on_step()
        item.n_calls = calls


def _is_count(value: Any) -> bool:
    return (is_integer(value) or (isinstance(value, float) and value.is_integer())) and value > 0
