"""Dyna's real steps: how it strays from its plan to find new ones, and how it keeps them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.common.adapter import VectorStep
from qepi_envs.learned.counts import CountModel
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.log import Log, are_legal, as_batch
from qepi_envs.learned.model import Stance
from qepi_envs.mdp.numbers import read_numbers
from qepi_envs.mdp.observations import flat_bounds, is_float_box
from qepi_envs.simulation.masks import Choices
from qepi_envs.types import Action, Observation

_STRAYING = 0.02  # the chance of a random action, while it explores
_LONGEST_HOLD = 50


class Experience:
    """Steps come in the order of time, and are read episode by episode."""

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, given: Log | None
    ) -> None:
        self._space = observation_space
        given = Log.empty(observation_space, action_space) if given is None else given
        # Each part has the episode of each of its steps. One list, so that Ctrl-C cannot split it.
        self._parts = [(given, np.zeros(len(given), int))]
        self._log = given
        self._count = len(given)
        self._episodes = np.zeros(0, int)  # the current one of each environment
        self._n_episodes = 1

    def __len__(self) -> int:
        return self._count

    def rows_of(self, observations: Observation) -> np.ndarray:
        return read_numbers(self._space, observations)

    def add(self, step: VectorStep) -> None:
        real = step.is_real
        begun = np.flatnonzero(step.is_first)
        if len(self._episodes) != len(real):
            self._episodes, begun = np.zeros(len(real), int), np.arange(len(real))
        self._episodes[begun] = self._n_episodes + np.arange(len(begun))
        self._n_episodes += len(begun)
        steps = Log(
            observations=self.rows_of(step.observations),
            actions=np.reshape(step.actions, (len(real), -1)).astype(float),
            rewards=step.rewards,
            next_observations=self.rows_of(step.next_observations),
            terminations=step.terminated,
            truncations=step.truncated,
            starts=step.is_first,
            action_masks=step.masks,
        )
        self._parts.append((steps if real.all() else steps[real], self._episodes[real]))
        self._count += int(real.sum())

    @property
    def log(self) -> Log:
        """It is the same object until a step is added."""
        if len(self._log) != self._count:
            self._log = self.since(0)
        return self._log

    def since(self, count: int) -> Log:
        """The steps after the first `count`."""
        logs, numbers = zip(*self._parts, strict=True)
        log, episodes = Log.join(logs), np.concatenate(numbers)
        self._parts = [(log, episodes)]
        return log[count + np.argsort(episodes[count:], kind="stable")]


class Explorer:
    """Random actions are held for a heavy-tailed time (Dabney and others, 2021), to get further."""

    def __init__(self, space: spaces.Space) -> None:
        self._space = space
        self._choices = Choices(space)
        self._bounds: Any = flat_bounds(space)
        self._held = np.zeros(0)  # an action for each environment
        self._steps_left = np.zeros(0, int)
        self._fit: Fit | None = None
        self._untried: dict[bytes, list[int] | None] = {}  # by observation, since that fit

    def __call__(
        self,
        planned: Action | None,
        observations: np.ndarray,
        masks: np.ndarray,
        fit: Fit | None,
        rng: np.random.Generator,
    ) -> Action:
        """The actions to take at these flattened observations. With no plan, all are random."""
        if fit is not None and fit.stance is not Stance.OPTIMISTIC:
            return planned
        if fit is not None and isinstance(fit.model, CountModel):
            if fit is not self._fit:
                self._fit, self._untried = fit, {}
            return self._untried_first(np.array(planned), observations, masks, fit.model, rng)
        if len(self._steps_left) != len(masks):
            self._held, self._steps_left = self.draw(masks, rng), np.zeros(len(masks), int)
        self._steps_left[~are_legal(self._space, self._held, masks)] = 0
        strays = (self._steps_left == 0) & (rng.random(len(masks)) < (_STRAYING if fit else 1))
        if strays.any():
            self._held[strays] = self.draw(masks[strays], rng)
            self._steps_left[strays] = rng.zipf(2, strays.sum()).clip(max=_LONGEST_HOLD)
        is_held = self._steps_left > 0
        self._steps_left -= is_held
        actions = np.array(self._held if planned is None else planned)
        actions[is_held] = self._held[is_held]
        return actions

    def let_go(self, ended: np.ndarray) -> None:
        """No action is held into a new episode."""
        if len(ended) == len(self._steps_left):
            self._steps_left[ended] = 0

    def draw(self, masks: np.ndarray, rng: np.random.Generator) -> Action:
        """A legal action for each row, uniformly. On an unbounded axis, it is normal."""
        low, high = self._bounds
        if self._choices.width:
            scores = np.split(masks + rng.random(masks.shape), self._choices.starts[1:], axis=1)
            return as_batch(self._space, low + np.transpose([each.argmax(1) for each in scores]))
        shape = len(masks), len(low)
        is_bounded = np.isfinite(high - low)
        if_bounded = np.where(is_bounded, high - low + (not is_float_box(self._space)), 0)
        uniform = np.where(is_bounded, low, 0) + if_bounded * rng.random(shape)
        rows = np.where(is_bounded, uniform, np.clip(0, low, high) + rng.normal(size=shape))
        rows = rows if is_float_box(self._space) else np.floor(rows)
        return as_batch(self._space, rows.clip(low, high))

    def _untried_first(
        self,
        actions: np.ndarray,
        observations: np.ndarray,
        masks: np.ndarray,
        model: CountModel,
        rng: np.random.Generator,
    ) -> Action:
        """The plan would try one new action again and again, since it does not know that it has."""
        for row, observation in enumerate(observations):
            key = observation.tobytes()
            if key not in self._untried:
                legal = are_legal(self._space, model.actions, masks[[row] * len(model.actions)])
                numbers = np.flatnonzero(model.untried(observation) & legal)
                self._untried[key] = rng.permutation(numbers).tolist() or None
            if (untried := self._untried[key]) is None:  # the plan knows all there is to do here
                continue
            if has_more := bool(untried):
                actions[row] = model.actions[untried.pop()]
            if not (has_more and are_legal(self._space, actions, masks)[row]):
                actions[row] = self.draw(masks[row, None], rng)[0]
        return actions
