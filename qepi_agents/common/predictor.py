"""From observations to action values and greedy actions."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import brief, warn_of_model
from qepi_envs.mdp.catalogue import UNSEEN, Catalogue, leaves, unbatch
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.lookup import NOT_FINITE, best_action, best_actions, describe_axes
from qepi_envs.mdp.readout import flatten_batch
from qepi_envs.simulation.masks import read_masks


class Predictor:
    """`first_step` scores each state's actions: higher is better, and -inf is not allowed."""

    def __init__(self, interface: Interface, first_step: np.ndarray) -> None:
        self._interface, self.first_step = interface, first_step
        self._space = interface.observation_space
        self._shape = self._space.shape or ()
        self._axes, self._warned = None, False
        if interface.grid is not None and not isinstance(self._space, spaces.Discrete):
            self._axes = describe_axes(interface.grid)
            if self._space.shape is None:  # a Dict or a Tuple, which is read as one vector
                self._shape = (
                    sum(math.prod(s.shape or ()) for s, _ in leaves(self._space, self._space)),
                )

    def __call__(self, observation: Any, state: Any, starts: Any, masks: Any) -> tuple[Any, Any]:
        if self._axes is not None and masks is None:
            return self._interpolate(observation), state
        states, weights, batched = self._locate(observation)
        return self._choose(self.first_step[states], weights, masks, batched), state

    def quietly(self, observation: Any, step: int) -> Any:
        """For our own episodes, which must not use up the one warning."""
        warned, self._warned = self._warned, True
        try:
            return self(observation, step, None, None)[0]
        finally:
            self._warned = warned

    def read(self, table: np.ndarray, observation: Any) -> np.ndarray:
        """A table of states x actions, at one observation or a batch. NaN where it is unseen."""
        states, weights, batched = self._locate(observation)
        rows = _blend(table[states], weights)
        rows[~weights.any(axis=1)] = np.nan
        return rows if batched else rows[0]

    def scores(self, observation: Any, step: int) -> np.ndarray:
        """What ranks the actions at that step of an episode. NaN, and no warning, if unseen."""
        return self._interface.blend(self.table(step), observation, unseen=np.nan)

    def table(self, step: int) -> np.ndarray:
        return self.first_step

    def _interpolate(self, observation: Any) -> Any:
        """The path of every rollout step on a grid, kept short."""
        interface, array, q = self._interface, self._as_array(observation), self.first_step
        if array.shape == self._shape:
            point = array.ravel() if interface.to_state is None else self._points(array[None])[0]
            number = best_action(q, self._axes, interface.idle_action, point)
            if number == NOT_FINITE:
                raise _not_finite(array)
            action = interface.actions[number]
            return action.copy() if action.ndim else action
        numbers, points = np.empty(len(array), np.int64), np.ascontiguousarray(self._points(array))
        best_actions(q, self._axes, interface.idle_action, points, numbers)
        return interface.actions[numbers]

    def _locate(self, observation: Any) -> tuple[np.ndarray, np.ndarray, bool]:
        """A row of states and one of weights for each observation, and whether it was a batch."""
        if self._interface.catalogue is not None:
            states, batched = self._look_up(self._interface.catalogue, observation)
            return states[:, None], 1.0 * (states != UNSEEN)[:, None], batched
        array = self._as_array(observation)
        batch, batched = array.reshape(-1, *self._shape), array.shape != self._shape
        if isinstance(self._space, spaces.Discrete):
            return _state_numbers(self._space, batch)[:, None], np.ones((len(batch), 1)), batched
        grid = self._interface.the_grid
        return *grid.hop(*grid.locate(self._points(batch))), batched

    def _choose(self, scores: np.ndarray, weights: np.ndarray, masks: Any, batched: bool) -> Any:
        blended = _blend(scores, weights)
        if masks is not None:
            blended[~self._read_masks(masks, len(blended))] = -np.inf
            for row in np.flatnonzero(blended.max(axis=1, initial=-np.inf) == -np.inf)[:1]:
                raise ValueError(f"action_masks leaves observation {row} no action that it has.")
        actions = self._interface.actions[self._interface.best(blended)]
        return actions if batched else actions[0]

    def _read_masks(self, masks: Any, count: int) -> np.ndarray:
        shape = count, len(self._interface.actions)
        masks = read_masks(self._interface.action_space, shape[1], masks)
        if masks.shape not in (shape, shape[1:]):
            raise ValueError(
                f"action_masks must be one row, or one for each of the {count} observation(s); "
                f"got rows in shape {masks.shape[:-1]}."
            )
        return np.broadcast_to(masks, shape)

    def _as_array(self, observation: Any) -> np.ndarray:
        try:
            is_nested = self._space.shape is None
            array = (
                flatten_batch(self._space, observation)
                if is_nested
                else np.asarray(observation, float)
            )
        except (LookupError, TypeError, ValueError):
            raise self._refusal(observation) from None
        if array.shape != self._shape and not (array.ndim and array.shape[1:] == self._shape):
            raise self._refusal(observation)
        return array

    def _points(self, batch: np.ndarray) -> np.ndarray:
        if not np.isfinite(batch).all():  # before to_state, which could hide it
            raise _not_finite(batch)
        points = self._interface.states(batch)
        if self._interface.to_state and not np.isfinite(points).all():
            raise _not_finite(batch)
        return points

    def _look_up(self, catalogue: Catalogue, given: Any) -> tuple[np.ndarray, bool]:
        try:
            batch = unbatch(self._space, given)
            observations = [given] if batch is None else batch
            states = np.array([catalogue.number(each) for each in observations], int)
        except (LookupError, StopIteration, TypeError, ValueError):
            raise self._refusal(given) from None
        for row in np.flatnonzero(states == UNSEEN)[:1]:
            self._report_unseen(observations[row])
        return states, batch is not None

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
                "environment, it is rare: learn on FiniteMDP.from_env(env, samples=1000). If it "
                "comes of options for reset, pass those through a wrapper."
            )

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


class TimedPredictor(Predictor):
    """For a finite horizon. `state` counts each episode's steps; `scores` goes by those left."""

    def __init__(self, interface: Interface, scores: np.ndarray, horizon: int) -> None:
        super().__init__(interface, scores[-1])
        self._scores, self.horizon = scores, horizon

    def __call__(self, observation: Any, state: Any, starts: Any, masks: Any) -> tuple[Any, Any]:
        states, weights, batched = self._locate(observation)
        try:
            taken = np.broadcast_to(0 if state is None else state, len(states)).astype(np.int64)
            taken *= ~np.broadcast_to(False if starts is None else starts, len(states)).astype(bool)
        except (TypeError, ValueError):
            raise ValueError(
                f"For {len(states)} observation(s), state must be what predict last returned, or "
                "None, and episode_start one boolean for each."
            ) from None
        scores = self._scores[self._stage(taken)[:, None], states]
        return self._choose(scores, weights, masks, batched), taken + 1

    def table(self, step: int) -> np.ndarray:
        return self._scores[self._stage(step)]

    def _stage(self, taken: Any) -> Any:
        return np.clip(self.horizon - taken, 1, len(self._scores)) - 1


def _blend(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`scores` is observations x states x actions. A state of no weight may hold -inf."""
    return (np.where(weights[..., None] > 0, scores, 0) * weights[..., None]).sum(axis=1)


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
