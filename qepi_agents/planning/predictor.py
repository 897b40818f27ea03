"""From observations to action values and greedy actions."""

from typing import Any

import numpy as np

from qepi_envs.errors import brief, warn_of_model
from qepi_envs.mdp.discretizer import (
    Discretizer,
    GridDiscretizer,
    interpolate,
    legal_shares,
    not_finite,
)
from qepi_envs.mdp.lookup import NOT_FINITE, best_action, best_actions
from qepi_envs.mdp.observations import quick_key
from qepi_envs.simulation.masks import read_masks


class Predictor:
    """`scores` is states x actions: higher is better, and -inf is not allowed."""

    def __init__(self, discretizer: Discretizer, scores: np.ndarray) -> None:
        self.discretizer = discretizer
        self._scores = scores
        self._has_warned = False
        self._is_masked_grid = discretizer.grid is not None and scores.min() == -np.inf

    def __call__(self, observation: Any, state: Any, starts: Any, masks: Any) -> tuple[Any, Any]:
        is_unmasked = masks is None and not self._is_masked_grid
        if is_unmasked and isinstance(self.discretizer, GridDiscretizer):
            return self._by_kernel(self.discretizer, observation), state
        states, weights, batched = self._locate(observation)
        return self._choose(self._scores[states], weights, masks, batched), state

    def quietly(self, observation: Any, t: int, masks: Any = None) -> Any:
        """The action in our own episodes, which must not use up the one warning."""
        has_warned = self._has_warned
        self._has_warned = True
        try:
            return self(observation, t, None, masks)[0]
        finally:
            self._has_warned = has_warned

    def read(self, table: np.ndarray, observation: Any) -> np.ndarray:
        """A table of states x actions, at one observation or a batch. NaN where it is unseen."""
        states, weights, batched = self._locate(observation)
        rows = interpolate(table[states], weights, unseen=np.nan)
        return rows if batched else rows[0]

    def scores(self, observation: Any, t: int) -> np.ndarray:
        """What ranks the actions at step `t` of an episode. NaN, and no warning, if unseen."""
        return self.discretizer.values_at(self.table(t), observation, unseen=np.nan)

    def table(self, t: int) -> np.ndarray:
        return self._scores

    def _by_kernel(self, discretizer: GridDiscretizer, observation: Any) -> Any:
        """The path of every rollout step on a grid, kept short."""
        try:
            array = discretizer.as_array(observation)
        except (LookupError, TypeError, ValueError):
            raise self._refusal(observation) from None
        axes = discretizer.grid.axes
        if array.shape != discretizer.observation_shape:
            points = np.ascontiguousarray(discretizer.finite_points(self._as_batch(observation)[0]))
            numbers = np.empty(len(points), np.int64)
            best_actions(self._scores, axes, discretizer.idle_action, points, numbers)
            return discretizer.actions[numbers]
        point = discretizer.finite_points(array[None])[0] if discretizer.to_state else array.ravel()
        number = best_action(self._scores, axes, discretizer.idle_action, point)
        if number == NOT_FINITE:
            raise not_finite(array)
        action = discretizer.actions[number]
        return action.copy() if action.ndim else action

    def _as_batch(self, observation: Any) -> tuple[Any, bool]:
        try:
            return self.discretizer.as_batch(observation)
        except (LookupError, StopIteration, TypeError, ValueError):
            raise self._refusal(observation) from None

    def _locate(self, observation: Any) -> tuple[np.ndarray, np.ndarray, bool]:
        """A row of states and one of weights for each observation, and whether it was a batch."""
        batch, batched = self._as_batch(observation)
        states, weights = self.discretizer.locate(batch)
        if not self._has_warned and states.min(initial=0) < 0:
            self._has_warned = True
            unseen = batch[states.argmin()].observation  # only an index has unseen observations
            warn_of_model(
                f"The observation {brief(unseen)} was never seen while the model was built, so it "
                "gets a default action, as will any others. If it is from the same environment, it "
                "is rare: learn on FiniteMDP.from_env(env, samples=1000). If it comes of options "
                "for reset, pass those through a wrapper. If the model was learned from a log, "
                "take more real steps."
            )
        return states, weights, batched

    def _choose(self, scores: np.ndarray, weights: np.ndarray, masks: Any, batched: bool) -> Any:
        rows = interpolate(scores, weights)
        if masks is None and self._is_masked_grid:
            # The edge of a mask lies somewhere in the cell, so keep to the surest actions.
            shares = legal_shares(scores, weights)
            rows[shares < shares.max(axis=1, keepdims=True)] = -np.inf
        if masks is not None:
            rows[~self._read_masks(masks, len(rows))] = -np.inf
            stuck = rows.max(axis=1, initial=-np.inf) == -np.inf
            if stuck.any():
                raise ValueError(
                    f"action_masks leaves observation {stuck.argmax()} no action that it has."
                )
        actions = self.discretizer.actions[self.discretizer.greedy(rows)]
        return actions if batched else actions[0]

    def _read_masks(self, masks: Any, count: int) -> np.ndarray:
        n_actions = len(self.discretizer.actions)
        masks = read_masks(self.discretizer.action_space, n_actions, masks)
        if masks.shape not in ((count, n_actions), (n_actions,)):
            raise ValueError(
                f"action_masks must be one row, or one for each of the {count} observation(s); "
                f"got rows in shape {masks.shape[:-1]}."
            )
        return np.broadcast_to(masks, (count, n_actions))

    def _refusal(self, observation: Any) -> ValueError:
        space = self.discretizer.observation_space
        if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
            return ValueError(
                "predict got the (observation, info) pair that env.reset() returns. "
                "Write `obs, info = env.reset()`, and pass obs."
            )
        try:
            got = f"shape {np.asarray(observation, dtype=float).shape}"
        except (TypeError, ValueError):
            got = brief(observation)
        if space.shape is None:
            return ValueError(
                f"predict takes an observation of {brief(space)}, or a batch; got {got}."
            )
        batch = ", ".join(map(str, ("n", *space.shape)))
        return ValueError(
            f"predict takes an observation of shape {space.shape}, or a batch of shape ({batch}); "
            f"got {got}."
        )


class HorizonPredictor(Predictor):
    """`state` counts each episode's steps. `stages[k - 1]` holds the scores with k steps left."""

    def __init__(self, discretizer: Discretizer, stages: np.ndarray, horizon: int) -> None:
        super().__init__(discretizer, stages[-1])
        self._stages = stages
        self._horizon = horizon

    def __call__(self, observation: Any, state: Any, starts: Any, masks: Any) -> tuple[Any, Any]:
        states, weights, batched = self._locate(observation)
        try:
            t = np.broadcast_to(0 if state is None else state, len(states)).astype(np.int64)
            t[np.broadcast_to(False if starts is None else starts, len(states)).astype(bool)] = 0
        except (TypeError, ValueError):
            raise ValueError(
                f"For {len(states)} observation(s), state must be what predict last returned, or "
                "None, and episode_start one boolean for each."
            ) from None
        scores = self._stages[self._stage(t)[:, None], states]
        return self._choose(scores, weights, masks, batched), t + 1

    def table(self, t: int) -> np.ndarray:
        return self._stages[self._stage(t)]

    def _stage(self, t: Any) -> Any:
        return np.clip(self._horizon - t, 1, len(self._stages)) - 1


class QuietPolicy:
    """The agent's own `predict`, with no warning of unseen observations."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._is_lookup = not (
            predictor.discretizer.grid or isinstance(predictor, HorizonPredictor)
        )
        self._chosen: dict[Any, Any] = {}

    def act(self, observation: Any, t: int) -> Any:
        if not (self._is_lookup and isinstance(observation, int | np.generic | np.ndarray)):
            return self._predictor.quietly(observation, t)
        key = quick_key(observation)
        if key not in self._chosen:
            self._chosen[key] = self._predictor.quietly(observation, t)
        return self._chosen[key]

    def table(self, t: int) -> np.ndarray:
        return self._predictor.table(t)
