"""Batched dynamics, `(states, action) -> (next_states, rewards, terminated)`, in three kinds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.observations import flatten
from qepi_envs.simulation.constants import Constants, StaleSnapshots
from qepi_envs.simulation.generators import common_noise, moved, positions
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.simulator import Simulator, blaming
from qepi_envs.simulation.snapshots import InPlaceSnapshots, Snapshot
from qepi_envs.simulation.state_access import StateAccess
from qepi_envs.simulation.traversal import parts

DynamicsFunction = Callable[[np.ndarray, Any], tuple[Any, Any, Any]]
SetState = Callable[[gym.Env, np.ndarray], Any]
SetNoise = Callable[[int], Any]  # called with a row's index, just before that row's step

_WATCH_EVERY = 8  # steps, to see whether they draw noise, where resets draw some too


class HiddenState(Enum):
    """What steps depend on that the observation leaves out."""

    REMEMBERED = auto()  # by earlier steps of the episode
    DRAWN = auto()  # by reset
    ALIASED = auto()  # found by enumeration: two states with one observation behave differently
    HARMLESS = auto()  # likewise, but it only adds noise, or the policy does well without it


class Outcomes(NamedTuple):
    next_states: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray

    def differ(self, other: "Outcomes", grid: Grid, tolerance: float) -> np.ndarray:
        """The rows that disagree. Where an episode ends, the next state does not matter."""
        apart = grid.distance(self.next_states, other.next_states) > tolerance
        rewards = np.abs(self.rewards - other.rewards) > tolerance * np.abs(self.rewards).max()
        return (apart & ~self.terminated) | rewards | (self.terminated != other.terminated)


@dataclass(kw_only=True)
class Dynamics(ABC):
    """One call repeats the action for `repeat` steps, or until the episode ends."""

    steps_simulator: ClassVar[bool] = False  # whether each row costs a real step
    is_exact: ClassVar[bool] = False  # whether it is known to be deterministic and thread-safe

    repeat: int = 1
    hidden_state: HiddenState | None = None

    def __call__(self, states: np.ndarray, action: Any) -> Outcomes:
        if self.repeat == 1:
            return self._step(states, action)
        states = np.array(states)
        rewards = np.zeros(len(states))
        ended = np.zeros(len(states), bool)
        going = np.arange(len(states))
        for _ in range(self.repeat):
            step = self._step(states[going], action)
            states[going] = step.next_states
            rewards[going] += step.rewards
            ended[going] = step.terminated
            going = going[~step.terminated]
            if not len(going):
                break
        return Outcomes(states, rewards, ended)

    @abstractmethod
    def _step(self, states: np.ndarray, action: Any) -> Outcomes: ...

    def sample(self, states: np.ndarray, action: Any, noise: Sequence[int], seed: int) -> Outcomes:
        """A call with common random numbers, one for each row, if the noise can be chosen."""
        return self(states, action)

    def fork(self, seed: int) -> Self:
        """For one job of a build, so that the model does not depend on who runs the jobs."""
        return self

    @property
    def drew_noise(self) -> bool:
        """Whether a call so far was seen to draw from a generator."""
        return False


@dataclass
class Physics(Dynamics):
    """Our own vectorised equations for one of Gymnasium's environments."""

    is_exact: ClassVar[bool] = True

    function: Callable[[np.ndarray, Any], Outcomes]

    def _step(self, states: np.ndarray, action: Any) -> Outcomes:
        return self.function(states, action)


@dataclass
class UserDynamics(Dynamics):
    """The function given as `dynamics=`. One reward or flag may serve for all states."""

    function: DynamicsFunction

    def _step(self, states: np.ndarray, action: Any) -> Outcomes:
        try:
            result = self.function(states.copy(order="K"), action)  # it may work in place
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(
                f"For action {action} and states of shape {states.shape}, dynamics raised "
                f"{type(error).__name__}: {brief(error)}. Fix that function; the traceback above "
                "shows where."
            ) from error
        try:
            next_states, rewards, terminated = result
            if np.ndim(rewards) > 1 or np.ndim(terminated) > 1:
                shapes = f"{np.shape(rewards)}, {np.shape(terminated)}"
                raise ValueError(f"the last two have shapes {shapes}")
            outcomes = Outcomes(
                np.asarray(next_states, dtype=float),
                np.broadcast_to(np.asarray(rewards, dtype=float), len(states)),
                np.broadcast_to(np.asarray(terminated, dtype=bool), len(states)),
            )
            if outcomes.next_states.shape != states.shape:
                raise ValueError(f"next_states has shape {outcomes.next_states.shape}")
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"For states of shape {states.shape}, dynamics must return (next_states, rewards, "
                f"terminated) of shapes {states.shape}, ({len(states)},), ({len(states)},): "
                f"{error}."
            ) from error
        return _require_finite(states, action, outcomes)


@dataclass
class SteppedDynamics(Dynamics):
    """Puts a simulator in each state, and steps it.

    `clearing` is how it undoes what the last step left behind, such as CartPole's "has fallen".
    Only a reset is sure to do that, and the other two ways are quicker.
    """

    steps_simulator: ClassVar[bool] = True

    simulator: Simulator
    discretizer: GridDiscretizer
    access: StateAccess | SetState
    clearing: Literal["reset", "snapshot", "reset after an end"] = "reset"
    drawn: frozenset[int] = frozenset()  # the generators that steps drew from

    def __call__(self, states: np.ndarray, action: Any, noise: SetNoise | None = None) -> Outcomes:
        if self.clearing == "snapshot":
            try:
                outcomes = self._by_snapshot(states, action, noise)
            except Exception:  # the sure way does not fail, or else it names the cause
                self.clearing = "reset"
        if self.clearing != "snapshot":
            outcomes = self._by_resets(states, action, noise)
        return _require_finite(states, action, outcomes)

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

    def _by_resets(self, states: np.ndarray, action: Any, noise: SetNoise | None) -> Outcomes:
        rows = []
        is_clear = False
        for row, state in enumerate(states):
            if is_clear:
                result = self._from_state(state, action, row, noise)
            if not is_clear or result[2]:  # with no reset, that end may be a time limit's
                self.simulator.reset()
                result = self._from_state(state, action, row, noise)
            rows.append(result)
            is_clear = self.clearing == "reset after an end" and not result[2]
        found, rewards, ends = map(np.array, zip(*rows, strict=True))
        if not isinstance(self.access, StateAccess):
            found = self.discretizer.points(found)
        return Outcomes(found, rewards, ends)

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
            return self.access.read(self._roots), reward, terminated or truncated
        return self._numbers_in(observation), reward, terminated or truncated

    def _repeat_action(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        total = 0.0
        for _ in range(self.repeat):
            observation, reward, terminated, truncated, info = self.simulator.step_env(action)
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
        step: Any = self.simulator.env.step if self.repeat == 1 else self._repeat_action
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
        self.simulator.reset()
        constants = Constants(self.simulator.env)
        return InPlaceSnapshots(constants).take(self.simulator.env), constants

    @cached_property
    def _roots(self) -> list[Any]:
        return parts(self.simulator.env)

    def _numbers_in(self, observation: Any) -> np.ndarray:
        return flatten(self.discretizer.observation_space, observation)


def outcomes_of(steps: Sequence[Step], discretizer: GridDiscretizer) -> Outcomes:
    """What real steps led to, going by their observations."""
    return Outcomes(
        discretizer.points(discretizer.stack([step.next_observation for step in steps])),
        np.array([step.reward for step in steps]),
        np.array([step.terminated for step in steps]),
    )


def _require_finite(states: np.ndarray, action: Any, outcomes: Outcomes) -> Outcomes:
    next_states, rewards, _ = outcomes
    if not (np.isfinite(next_states).all() and np.isfinite(rewards).all()):
        row = np.argmin(np.isfinite(next_states).all(axis=1) & np.isfinite(rewards))
        raise ModelError(
            f"From state {states[row]}, action {action} leads to {next_states[row]} with reward "
            f"{rewards[row]}. Both must be finite: choose bounds that leave this state out."
        )
    return outcomes
