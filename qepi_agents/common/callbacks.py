"""Drives Stable-Baselines3's callbacks, without importing it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qepi_agents.common.periodic import call_if_periodic
from qepi_envs.errors import brief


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
        # An agent that has converged takes no step, and its callbacks see the last that it took.
        self._scope["record"] = agent.history[-1] if agent.history else {"step": 0}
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
            call_if_periodic(item, self._scope["self"], self._steps > 0)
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
