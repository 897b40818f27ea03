"""Dynamics by real steps, from states that are written into a simulator."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, Self, TypeVar

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.observations import Bounds, flatten
from qepi_envs.simulation.constants import Constants, StaleSnapshots
from qepi_envs.simulation.dynamics import Dynamics, Outcomes, not_finite, require_finite
from qepi_envs.simulation.generators import common_noise, moved, positions
from qepi_envs.simulation.simulator import Simulator, blaming
from qepi_envs.simulation.snapshots import InPlaceSnapshots, Snapshot
from qepi_envs.simulation.state_access import StateAccess
from qepi_envs.simulation.step_counter import count_steps
from qepi_envs.simulation.traversal import parts

T = TypeVar("T")
SetState = Callable[[gym.Env, np.ndarray], Any]
SetNoise = Callable[[int], Any]  # called with a row's index, just before that row's step

_EVERYWHERE = np.array(-np.inf), np.array(np.inf)
_RETREATS = 4.0 ** np.arange(-5, 1)  # shares of the way to the visited states
_WATCH_EVERY = 8  # steps, to see whether they draw noise, where resets draw some too


@dataclass
class SteppedDynamics(Dynamics):
    """Puts a simulator in each state, and steps it.

    `clearing` is how it undoes what the last step left behind, such as CartPole's "has fallen".
    Only a reset is sure to do that, and the other two ways are quicker.

    A grid has vertices that no episode reaches, where a step may fail or give no finite result.
    Such a step is taken from the nearest state that works, on the way to the `visited` ones.

    With a `lead_in`, those steps follow each reset, so that the episode's clock has run on.
    """

    steps_simulator: ClassVar[bool] = True

    simulator: Simulator
    discretizer: GridDiscretizer
    access: StateAccess | SetState
    clearing: Literal["reset", "snapshot", "reset after an end"] = "reset"
    drawn: frozenset[int] = frozenset()  # the generators that steps drew from
    visited: Bounds = _EVERYWHERE  # the range of the states that real episodes stepped from
    steppable: Bounds = _EVERYWHERE  # states are clipped to this, since episodes end beyond it
    follows_masks: bool = False  # a masked action is then replaced by the first legal one
    lead_in: tuple[np.ndarray, Any, int] | None = None  # a state, an action, and how often

    def __call__(self, states: np.ndarray, action: Any, noise: SetNoise | None = None) -> Outcomes:
        states = states.clip(*self.steppable)
        if self.clearing == "snapshot":
            try:
                return require_finite(states, action, self._by_snapshot(states, action, noise))
            except Exception:  # the sure way does not fail, or else it names the cause
                self.clearing = "reset"
        return self._by_resets(states, action, noise)

    _step = __call__

    def sample(self, states: np.ndarray, action: Any, noise: Sequence[int], seed: int) -> Outcomes:
        own = self.simulator.generators.own()
        used = [each for index, each in enumerate(own) if index in self.drawn]
        set_noise = common_noise(used, seed, only_quick=True)
        return self(states, action, lambda row: set_noise(noise[row]))

    def fork(self, seed: int) -> Self:
        return replace(self, simulator=self.simulator.fork(seed))

    @property
    def drew_noise(self) -> bool:
        return bool(self.drawn)

    def set_state(self, state: np.ndarray) -> None:
        self.simulator.observation = state  # which an error of the next step will name
        self.simulator.t = 0
        if isinstance(self.access, StateAccess):
            self.access.write(self._roots, state)
            return
        state = (
            np.rint(state).astype(int) if self.discretizer.is_integer else np.array(state, float)
        )
        with blaming(f"set_state for state {state}"):
            self.access(self.simulator.env, state)

    def at_nearest_valid(self, state: np.ndarray, function: Callable[[np.ndarray], T]) -> T:
        """`function(state)`. If that raises a `ModelError`, try states nearer the visited ones."""
        state = state.clip(*self.steppable)
        try:
            return function(state)
        except ModelError:
            way = state.clip(*self.visited) - state
            for share in _RETREATS if way.any() else ():
                self.simulator.reset()
                with suppress(ModelError):
                    return function(state + share * way)
            raise

    def legal(self, action: Any) -> Any:
        """The action to take in the state that was set."""
        return self.simulator.legal_or_first(action) if self.follows_masks else action

    def masked(self, grid: Grid) -> np.ndarray | None:
        if not self.follows_masks:
            return None

        def legal_actions(state: np.ndarray) -> Sequence[int]:
            self.set_state(state)
            return self.simulator.legal_actions()

        masked = np.ones((grid.size, len(self.simulator.actions)), bool)
        self.simulator.reset()
        for row, state in zip(masked, grid.vertices(), strict=True):
            row[self.at_nearest_valid(state, legal_actions)] = False
        return masked

    def _begin(self) -> None:
        self.simulator.reset()
        if self.lead_in:
            state, action, count = self.lead_in
            for _ in range(count):
                self.set_state(state)
                if self.simulator.step_env(self.legal(action))[2]:
                    self.simulator.reset()  # an episode that has ended may pay anything
                    return

    def _by_resets(self, states: np.ndarray, action: Any, noise: SetNoise | None) -> Outcomes:
        rows = []
        is_clear = False
        for row, state in enumerate(states):
            step = partial(self._from_state, action=action, row=row, noise=noise)
            if is_clear:
                result = self.at_nearest_valid(state, step)
            if not is_clear or result[2]:  # with no reset, that end may be a time limit's
                self._begin()
                result = self.at_nearest_valid(state, step)
            rows.append(result)
            is_clear = self.clearing == "reset after an end" and not result[2]
        found, rewards, ends = map(np.array, zip(*rows, strict=True))
        if not isinstance(self.access, StateAccess):
            found = self.discretizer.points(found)
        return require_finite(states, action, Outcomes(found, rewards, ends))

    def _from_state(
        self, state: np.ndarray, action: Any, row: int, noise: SetNoise | None
    ) -> tuple[Any, float, bool]:
        self.set_state(state)
        if noise:
            noise(row)
        is_watching = row % _WATCH_EVERY == 0 and not (self.drawn or noise)
        watched = self.simulator.generators.own() if is_watching else []
        before = positions(watched)
        observation, reward, terminated, truncated, _ = self._repeat_action(action)
        self._note_noise(watched, before)
        if isinstance(self.access, StateAccess):
            found = self.access.read(self._roots)
        else:
            found = self._numbers_in(observation).tolist()
        if not math.isfinite(reward + sum(found)):
            raise not_finite(state, action, np.array(found), reward)
        return found, reward, terminated or truncated

    def _repeat_action(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        total = 0.0
        for _ in range(self.repeat):
            observation, reward, terminated, truncated, info = self.simulator.step_env(
                self.legal(action)
            )
            total += reward
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info

    def _by_snapshot(self, states: np.ndarray, action: Any, noise: SetNoise | None) -> Outcomes:
        """The same as `_by_resets`, with all that can be moved out of the loop."""
        restore, constants = self._snapshot
        restore()
        count = len(states)
        rows: Any = states
        write: Any = self.set_state
        read: Any = lambda observation: [self._numbers_in(observation)]  # noqa: E731
        holder = None
        if isinstance(self.access, StateAccess):
            rows, write, read, holder = self.access.in_bulk(self._roots, states)
        is_one_plain_step = self.repeat == 1 and not self.follows_masks
        step: Any = self.simulator.env.step if is_one_plain_step else self._repeat_action
        count_steps(count if is_one_plain_step else 0)  # else the simulator counts them
        actions = list(np.repeat(action[None], count, 0)) if action.ndim else [action] * count
        watched = [] if noise else self.simulator.generators.all()
        before = positions(watched)
        found: list[Any] = []
        rewards = []
        ends = []
        for row, values in enumerate(rows):
            restore()
            write(values)
            if noise:
                noise(row)
            observation, reward, terminated, truncated, _ = step(actions[row])
            found += read(observation if holder is None else holder)
            rewards.append(reward)
            ends.append(terminated or truncated)
        constants.review()
        self._note_noise(watched, before)
        if isinstance(self.access, StateAccess):
            next_states = self.access.states_from(found, count)
        else:
            next_states = self.discretizer.points(np.array(found))
        return Outcomes(
            next_states,
            np.array(rewards, float).reshape(count),
            np.array(ends, bool).reshape(count),
        )

    def _note_noise(self, watched: list[Any], before: list[Any]) -> None:
        self.drawn |= {watched.index(each) for each in moved(watched, before)}

    @cached_property
    def _snapshot(self) -> tuple[Snapshot, Constants]:
        access = self.access
        if isinstance(access, StateAccess) and (access.mujoco_paths or access.has_views):
            raise StaleSnapshots
        self._begin()
        constants = Constants(self.simulator.env)
        return InPlaceSnapshots(constants).take(self.simulator.env), constants

    @cached_property
    def _roots(self) -> list[Any]:
        return parts(self.simulator.env)

    def _numbers_in(self, observation: Any) -> np.ndarray:
        return flatten(self.discretizer.observation_space, observation)
