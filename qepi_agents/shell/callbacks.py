"""Drives Stable-Baselines3's callbacks, without importing it."""

import dis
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
            _call_if_periodic(item, self._scope["self"], self._steps > 0)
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


class _Due(int):
    """A count that keeps its value, and is a multiple of every period."""

    def __add__(self, more: int) -> int:
        return _Due(int(self) + more) if isinstance(more, int) else NotImplemented

    def __mod__(self, period: int) -> int:
        return 0


def _call_if_periodic(item: Any, agent: Any, stepped: bool) -> None:
    periods = [n for name, n in vars(item).items() if _PERIOD.search(name) and _is_count(n)]
    if not (hasattr(item, "n_calls") and (periods or _divides_a_count(item))):
        return
    calls, now = item.n_calls, agent.num_timesteps
    if hasattr(item, "last_time_trigger"):  # it goes by the timesteps since it was last due
        if not (stepped and item.last_time_trigger == now):
            item.last_time_trigger = now - max(periods, default=0)
            item.on_step()
    elif not (stepped and periods) or any(calls % period or now % period for period in periods):
        item.n_calls, agent.num_timesteps = _Due(calls - 1), _Due(now)
        try:
            item.on_step()
        finally:
            item.n_calls, item.num_timesteps, agent.num_timesteps = calls, now, now


def _divides_a_count(item: Any) -> bool:
    """Whether its step has the likes of `self.n_calls % 1000`, where no attribute is the period."""
    code = getattr(getattr(item, "_on_step", None), "__code__", None)
    if code is None or not {"n_calls", "num_timesteps"} & set(code.co_names):
        return False
    return any(instruction.argrepr == "%" for instruction in dis.get_instructions(code))


def _is_count(value: Any) -> bool:
    return (is_integer(value) or (isinstance(value, float) and value.is_integer())) and value > 0
