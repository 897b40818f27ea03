"""Batched dynamics, `(states, action) -> (next_states, rewards, terminated)`, in three kinds.

The third, which steps the environment itself, is in `stepped_dynamics.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.step_counter import BATCHED_PER_STEP, count_steps

DynamicsFunction = Callable[[np.ndarray, Any], tuple[Any, Any, Any]]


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

    def masked(self, grid: Grid) -> np.ndarray | None:
        """For each vertex and action, whether a mask rules it out. None where none is known."""
        return None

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
        count_steps(0, other_work=len(states) // BATCHED_PER_STEP)
        return self.function(states, action)


@dataclass
class UserDynamics(Dynamics):
    """The function given as `dynamics=`. One reward or flag may serve for all states."""

    function: DynamicsFunction

    def _step(self, states: np.ndarray, action: Any) -> Outcomes:
        count_steps(0, other_work=len(states) // BATCHED_PER_STEP)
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
        return require_finite(states, action, outcomes)


def outcomes_of(steps: Sequence[Step], discretizer: GridDiscretizer) -> Outcomes:
    """What real steps led to, going by their observations."""
    return Outcomes(
        discretizer.points_of([step.next_observation for step in steps]),
        np.array([step.reward for step in steps]),
        np.array([step.terminated for step in steps]),
    )


def require_finite(states: np.ndarray, action: Any, outcomes: Outcomes) -> Outcomes:
    next_states, rewards, _ = outcomes
    if not (np.isfinite(next_states).all() and np.isfinite(rewards).all()):
        row = np.argmin(np.isfinite(next_states).all(axis=1) & np.isfinite(rewards))
        raise not_finite(states[row], action, next_states[row], rewards[row])
    return outcomes


def not_finite(state: np.ndarray, action: Any, next_state: np.ndarray, reward: float) -> ModelError:
    return ModelError(
        f"From state {state}, action {action} leads to {next_state} with reward {reward}. Both "
        "must be finite: choose bounds that leave this state out."
    )
