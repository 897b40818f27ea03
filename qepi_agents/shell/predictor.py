"""From observations to greedy actions."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.bellman.lookup import NOT_FINITE, best_action, best_actions, describe_axes
from qepi_envs.mdp.interface import Interface


def greedy(q: np.ndarray, idle: int) -> np.ndarray:
    """The best action number in each row. `idle` wins exact ties, and then the lowest number."""
    choices = q.argmax(axis=1)
    choices[q[:, idle] >= q[np.arange(len(q)), choices]] = idle
    return choices


class Predictor:
    def __init__(self, interface: Interface, q: np.ndarray) -> None:
        self._interface = interface
        self._q = q
        self._space = interface.observation_space
        self._shape = self._space.shape or ()
        self._axes = None
        if isinstance(self._space, spaces.Box):
            assert interface.grid is not None
            self._axes = describe_axes(interface.grid)

    def __call__(self, observation: Any) -> Any:
        try:
            array = np.asarray(observation, dtype=float)
        except (TypeError, ValueError):
            raise self._refusal(observation) from None
        interface = self._interface
        if array.shape == self._shape:
            if self._axes is None:
                number = self._choose(array[None])[0]
            else:  # the path of every rollout step, kept short
                point = (
                    array.ravel() if interface.to_state is None else self._states(array[None])[0]
                )
                number = best_action(self._q, self._axes, interface.idle_action, point)
                if number == NOT_FINITE:
                    raise _not_finite(array)
            action = interface.actions[number]
            return action.copy() if action.ndim else action
        if array.ndim and array.shape[1:] == self._shape:
            return interface.actions[self._choose(array)]
        raise self._refusal(observation)

    def _choose(self, batch: np.ndarray) -> np.ndarray:
        idle = self._interface.idle_action
        if isinstance(self._space, spaces.Discrete):
            states = batch - self._space.start
            valid = (states >= 0) & (states < len(self._q)) & (states == np.floor(states))
            if not valid.all():
                raise ValueError(f"Observation {batch[~valid][0]:g} is not in {self._space}.")
            return greedy(self._q[states.astype(int)], idle)
        numbers = np.empty(len(batch), np.int64)
        best_actions(self._q, self._axes, idle, np.ascontiguousarray(self._states(batch)), numbers)
        if (numbers == NOT_FINITE).any():
            raise _not_finite(batch[numbers.argmin()])
        return numbers

    def _states(self, batch: np.ndarray) -> np.ndarray:
        if not np.isfinite(batch).all():  # to_state could hide it
            raise _not_finite(batch)
        return self._interface.states(batch)

    def _refusal(self, observation: Any) -> ValueError:
        if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
            return ValueError(
                "predict got the (observation, info) pair that env.reset() returns. "
                "Write `obs, info = env.reset()`, and pass obs."
            )
        try:
            got = f"shape {np.asarray(observation, dtype=float).shape}"
        except (TypeError, ValueError):
            got = repr(observation)
        batch = ", ".join(map(str, ("n", *self._shape)))
        return ValueError(
            f"predict takes an observation of shape {self._shape}, or a batch of shape ({batch}); "
            f"got {got}."
        )


def _not_finite(observation: np.ndarray) -> ValueError:
    return ValueError(
        f"The observation {observation}, or the state that it maps to, has a NaN or an infinity. "
        "Check the environment and its wrappers."
    )
