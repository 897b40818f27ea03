"""From observations to greedy actions."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.bellman.lookup import NOT_FINITE, best_action, best_actions, describe_axes
from qepi_envs.errors import brief, warn_of_model
from qepi_envs.mdp.catalogue import UNSEEN, Catalogue, leaves, unbatch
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
        self._axes, self._warned = None, False
        if isinstance(self._space, spaces.Box) and interface.catalogue is None:
            assert interface.grid is not None
            self._axes = describe_axes(interface.grid)

    def quietly(self, observation: Any) -> Any:
        """For our own episodes, which must not use up the one warning."""
        warned, self._warned = self._warned, True
        try:
            return self(observation)
        finally:
            self._warned = warned

    def __call__(self, observation: Any) -> Any:
        if self._interface.catalogue is not None:
            return self._look_up(self._interface.catalogue, observation)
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

    def _look_up(self, catalogue: Catalogue, given: Any) -> Any:
        try:
            batch = unbatch(self._space, given)
            observations = [given] if batch is None else batch
            states = np.array([catalogue.number(each) for each in observations], int)
        except (LookupError, StopIteration, TypeError, ValueError):
            raise self._refusal(given) from None
        idle, unseen = self._interface.idle_action, states == UNSEEN
        numbers = np.where(unseen, idle, greedy(self._q[states], idle))
        if unseen.any():
            self._report_unseen(observations[unseen.argmax()])
        actions = self._interface.actions[numbers]
        return actions[0] if batch is None else actions

    def _report_unseen(self, observation: Any) -> None:
        if isinstance(self._space, spaces.Discrete):
            _state_numbers(self._space, np.array([observation], float))
        if not all(np.isfinite(v).all() for s, v in leaves(self._space, observation) if s.shape):
            raise _not_finite(observation)
        if not self._warned:
            self._warned = True
            warn_of_model(
                f"The observation {brief(observation)} was never seen while the model was built, "
                "so it gets a default action, as will any others. If it is from the same "
                "environment, it is rare: learn on FiniteMDP.from_env(env, samples=1000)."
            )

    def _choose(self, batch: np.ndarray) -> np.ndarray:
        idle = self._interface.idle_action
        if isinstance(self._space, spaces.Discrete):
            return greedy(self._q[_state_numbers(self._space, batch)], idle)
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
            got = brief(observation)
        if self._space.shape is None:
            return ValueError(
                f"predict takes an observation of {brief(self._space)}, or a batch; got {got}."
            )
        batch = ", ".join(map(str, ("n", *self._shape)))
        return ValueError(
            f"predict takes an observation of shape {self._shape}, or a batch of shape ({batch}); "
            f"got {got}."
        )


def _state_numbers(space: spaces.Discrete, batch: np.ndarray) -> np.ndarray:
    states = batch - space.start
    valid = (states >= 0) & (states < space.n) & (states == np.floor(states))
    if not valid.all():
        raise ValueError(f"Observation {batch[~valid][0]:g} is not in {space}.")
    return states.astype(int)


def _not_finite(observation: np.ndarray) -> ValueError:
    return ValueError(
        f"The observation {observation}, or the state that it maps to, has a NaN or an infinity. "
        "Check the environment and its wrappers."
    )
