"""Stepping one environment, and the one rollout loop."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from qepi_envs.errors import BrokenEnvError, brief
from qepi_envs.mdp.observations import quick_copy
from qepi_envs.simulation.masks import Masks
from qepi_envs.simulation.step_counter import count_steps
from qepi_envs.simulation.wrappers import time_limit


class Step(NamedTuple):
    """One transition. Its arrays are copies, since environments and policies may reuse theirs."""

    t: int  # the steps of the episode before this one
    observation: Any
    action: Any
    reward: float
    next_observation: Any
    terminated: bool
    truncated: bool
    terminal: bool  # the state ended the episode, under either flag, and the time limit did not


class Episode(list[Step]):
    @cached_property
    def total(self) -> float:
        """The return, not discounted."""
        return sum(step.reward for step in self)

    @property
    def at_stake(self) -> float:
        """The sum of the absolute rewards, which gives a scale even to a return near 0."""
        return sum(abs(step.reward) for step in self)

    @property
    def observations(self) -> list[Any]:
        """Those for which an action was chosen."""
        return [step.observation for step in self]


class Runner:
    """Steps the very environment that it is given. A `Simulator` steps a private copy.

    A policy is a function of the runner, whose `observation`, `t` and `action_mask()` it may read.
    """

    def __init__(self, env: gym.Env, n_actions: int | None = None) -> None:
        """`n_actions` is for an action space that shrinks, and may have done so already."""
        self.env = env
        self.masks = Masks(env, n_actions)
        self.observation: Any = None
        self.info: Any = {}
        self.t = 0

    @property
    def has_time_limit(self) -> bool:
        return time_limit(self.env) is not None

    def reset(self, seed: int | None = None) -> None:
        observation, self.info = self._reset(seed)
        self.observation = quick_copy(observation)
        self.t = 0

    def step(self, action: Any) -> Step:
        t = self.t
        before = self.observation
        taken = quick_copy(action)
        observation, reward, terminated, truncated, self.info = self.step_env(action)
        self.observation = quick_copy(observation)
        self.t = t + 1
        flags = self._flags(terminated, truncated)
        return Step(t, before, taken, reward, self.observation, *flags)

    def action_mask(self) -> np.ndarray | None:
        """The mask that the environment shows now, if it has one."""
        return self.masks.shown(self.env, self.observation, self.info)

    def rollout(
        self, policy: Callable[[Self], Any], seed: int | None = None, max_steps: int | None = None
    ) -> Iterator[Step]:
        """Reset, and then yield the steps of one episode."""
        self.reset(seed)
        while self.t != max_steps:
            step = self.step(policy(self))
            yield step
            if step.terminated or step.truncated:
                return

    def steps(
        self, policy: Callable[[Self], Any], count: int, max_steps: int | None = None
    ) -> Iterator[Step]:
        """`count` steps, from as many rollouts of at most `max_steps` as that takes."""
        rollouts = (self.rollout(policy, max_steps=max_steps) for _ in itertools.count())
        return itertools.islice(itertools.chain.from_iterable(rollouts), count)

    def _reset(self, seed: int | None) -> tuple[Any, Any]:
        return self.env.reset(seed=seed)

    def step_env(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        """`env.step` alone, for loops that keep track of no episode."""
        count_steps(1)
        try:
            result = self.env.step(action)
        except Exception as error:
            error.add_note(f"predict gave the action {action!r}, for {self.env.action_space}.")
            raise
        return checked(result)

    def _flags(self, terminated: bool, truncated: bool) -> tuple[bool, bool, bool]:
        """A step's `terminated`, `truncated` and `terminal`."""
        return terminated, truncated, terminated


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """`gym.make`, with the id in any letter case."""
    known = {name.lower(): name for name in gym.registry}
    env_id = env_id if env_id in gym.registry else known.get(env_id.lower(), env_id)
    try:
        return gym.make(env_id, **kwargs)
    except (gym.error.NameNotFound, gym.error.NamespaceNotFound) as error:
        hint = f"If a package registers it, name that too, as module:id: some_package:{env_id}"
        raise error if ":" in env_id else type(error)(f"{error} {hint}") from None


def checked(result: Any) -> tuple[Any, float, bool, bool, Any]:
    """What `env.step` returned, with the reward and the flags in plain types."""
    if len(result) != 5:
        raise BrokenEnvError(
            f"step returned {len(result)} values. Gymnasium's returns (observation, reward, "
            "terminated, truncated, info)."
        )
    observation, reward, terminated, truncated, info = result
    if type(reward) is not float:
        reward = as_float(reward)
    return observation, reward, bool(terminated), bool(truncated), info


def as_float(reward: Any) -> float:
    try:
        return float(reward.item() if isinstance(reward, np.ndarray) else reward)
    except (TypeError, ValueError):
        raise BrokenEnvError(
            f"The reward must be one number, and is {brief(reward)}. Turn a vector of rewards into "
            "one with a wrapper, such as TransformReward or mo-gymnasium's LinearReward."
        ) from None
