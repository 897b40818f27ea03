"""`View`: all that the tools know of an agent of ours. They never ask for its class."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import overload

from qepi_agents.linear.model import ActorCritic
from qepi_agents.planning.plan import Plan
from qepi_envs.origin import Origin
from qepi_envs.types import Observation


class Access(StrEnum):
    """What an agent may do with its environment. PPO has the first."""

    STEPS = "reset and step"
    SIMULATOR = "sets the state"
    PHYSICS = "built-in physics"
    DYNAMICS = "given dynamics"
    TABLE = "reads the table"


@dataclass(frozen=True)
class View:
    """An agent's policy, and what that cost. It is cheap to make, and true until the agent learns.

    Attributes:
        algorithm, origin: As in a saved agent.
        has_learned: Whether there is a policy to act on.
        normalise: From the environment's own observations to those that `predict` takes, or None
            if they are the same.
        real_steps: Its calls of the environment's `step` so far, checks included.
        access: With `Access.STEPS`, `total_timesteps` counts real steps. With any other, `learn`
            goes on until it has converged.
        policy: What acts, on the environment's own observations. None if only `predict` knows.
        needs_masks: Whether it acts legally only when it is given the action masks.
    """

    algorithm: str
    origin: Origin
    has_learned: bool
    normalise: Callable[[Observation], Observation] | None
    real_steps: int
    access: Access = Access.STEPS
    policy: Plan | ActorCritic | None = None
    needs_masks: bool = False

    @property
    def plan(self) -> Plan | None:
        """The model and the action values, if the policy is made of those."""
        return self.policy if isinstance(self.policy, Plan) else None


class Viewable(ABC):
    """An agent of ours, or a policy that one of our tools made."""

    @abstractmethod
    def _view(self) -> View: ...


@overload
def view_of(agent: Viewable) -> View: ...
@overload
def view_of(agent: object) -> View | None: ...
def view_of(agent: object) -> View | None:
    """None for a rule, or for a model of another library."""
    return agent._view() if isinstance(agent, Viewable) else None  # noqa: SLF001  # for the tools


def plan_of(agent: object) -> Plan | None:
    """None also for an agent of ours that has no tables."""
    view = view_of(agent)
    return view.plan if view else None
