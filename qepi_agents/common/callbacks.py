"""Drives Stable-Baselines3's callbacks, without importing it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qepi_agents.common.periodic import PeriodicCaller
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

    def __bool__(self) -> bool:
        return bool(self._objects or self._functions)

    def training_start(self, agent: Any, **variables: Any) -> None:
        """`variables` become the callbacks' `locals`."""
        self._locals = {"self": agent, **variables}
        self._tell("init_callback", agent)
        self._tell("on_training_start", self._locals, {})

    def rollout_start(self) -> None:
        self._tell("on_rollout_start")

    def step(self, **variables: Any) -> bool:
        """Returns whether to go on."""
        self._locals.update(variables)
        self._tell("update_locals", self._locals)
        answers = self._on_step() + [function(self._locals, {}) for function in self._functions]
        return all(answer is None or answer for answer in answers)

    def rollout_end(self) -> None:
        self._tell("on_rollout_end")

    def training_end(self) -> None:
        self._tell("on_training_end")

    def _on_step(self) -> list[Any]:
        return [item.on_step() for item in self._objects]

    def _tell(self, event: str, *args: Any) -> None:
        for item in self._objects:
            getattr(item, event)(*args)


class SweepCallbacks(Callbacks):
    """For a short run that steps no environment. Each sweep or policy update is a timestep."""

    def training_start(self, agent: Any, **variables: Any) -> None:
        self._agent = agent
        self._n_envs = agent.n_envs if self._objects else 1
        self._sweeps = 0
        super().training_start(
            agent,
            **variables,
            # As far as callbacks can tell, no episode ever ends.
            dones=np.zeros(self._n_envs, bool),
            rewards=np.zeros(self._n_envs),
            infos=[{}] * self._n_envs,
            # An agent that has converged takes no step, and they see the last that it took.
            record=agent.history[-1] if agent.history else {"step": 0},
        )
        members = [item for item in _opened(self._objects) if not _is_plain_list(item)]
        self._callers = [PeriodicCaller(item, agent) for item in members]
        self._bars = [item.pbar for item in members if type(item).__name__ == "ProgressBarCallback"]

    def sweep(self, record: dict[str, Any]) -> bool:
        """Report one sweep or policy update, and return whether to go on."""
        self._sweeps += 1
        for bar in self._bars:  # it will add one for each environment, but a sweep is one
            bar.n = min(self._sweeps, bar.total) - self._n_envs
        self._locals["record"] = record
        self.rollout_start()
        goes_on = self.step()
        self.rollout_end()
        return goes_on

    def training_end(self) -> None:
        for caller in self._callers:
            caller.last_call()
        for bar in self._bars:  # learning ends when it has converged, and not at the cap
            bar.n = bar.total
        super().training_end()

    def _on_step(self) -> list[Any]:
        """The members of a `CallbackList` are called one by one, since each has its own period."""
        for item in filter(_is_plain_list, _opened(self._objects)):
            item.n_calls += 1
            item.num_timesteps = self._agent.num_timesteps
        return [caller.step() for caller in self._callers]


def _opened(items: list[Any]) -> Iterator[Any]:
    for item in items:
        yield item
        if _is_plain_list(item):
            yield from _opened(item.callbacks)


def _is_plain_list(item: Any) -> bool:
    """Whether it is a `CallbackList` whose step does nothing but call its members."""
    step = getattr(item, "_on_step", None)
    return getattr(step, "__qualname__", "") == "CallbackList._on_step"
