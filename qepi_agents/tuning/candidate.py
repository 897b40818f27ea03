"""An agent that could be trained: its class and options, and the line of code that trains it."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Never

import gymnasium as gym
import numpy as np

from qepi_agents.agents.approx_base import OWN_ENVS, ApproxAgent
from qepi_agents.common.base import BaseAgent
from qepi_agents.common.stepping import SteppingAgent
from qepi_agents.common.vectors import EnvList
from qepi_envs import GridMDPWrapper
from qepi_envs.extraction.enumeration.budget import MAX_STATES
from qepi_envs.simulation.copying import CopyError
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.task import WithOptions
from qepi_envs.types import EnvLike

_WRAPPER_OPTIONS = inspect.signature(GridMDPWrapper).parameters.keys() - {"env", "executor"}
MODEL_OPTIONS = _WRAPPER_OPTIONS - {"seed"} | {"max_states"}
_AGENTS_TAKE = {"grid", "repeat"}
_OF_FINITE_MODELS = {"samples", "max_states"}


def options_taken_by(algo: type[BaseAgent]) -> set[str]:
    """A subclass that takes `**kwargs` is taken to pass them on to its parent."""
    names = {"total_timesteps"} if issubclass(algo, SteppingAgent) else set(MODEL_OPTIONS)
    for init in (vars(owner)["__init__"] for owner in algo.__mro__ if "__init__" in vars(owner)):
        _, *taken = inspect.signature(init).parameters.values()
        names |= {each.name for each in taken[1:] if each.kind is each.POSITIONAL_OR_KEYWORD}
        names |= {each.name for each in taken if each.kind is each.KEYWORD_ONLY}
        rest = [each for each in taken if each.kind is each.VAR_KEYWORD]
        if not rest or rest[0].annotation is Never:  # ours take them only to refuse them
            break
    return names - {"env"}


@dataclass(frozen=True, eq=False)
class Candidate:
    """`options` mixes those of the model, of the agent and of `learn`, whose names all differ."""

    algo: Any
    options: dict[str, Any]
    seed: int

    def changed(self, changes: dict[str, Any]) -> "Candidate":
        return replace(self, options=self.options | changes)

    @property
    def is_planner(self) -> bool:
        return not issubclass(self.algo, SteppingAgent)

    @property
    def n_envs(self) -> int:
        """That it learns on. Many copies share each product of an approximate agent's matrices."""
        return OWN_ENVS if issubclass(self.algo, ApproxAgent) else 1

    @property
    def model_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name in MODEL_OPTIONS}

    @property
    def agent_options(self) -> dict[str, Any]:
        elsewhere = {*MODEL_OPTIONS, "total_timesteps"}
        own = {name: value for name, value in self.options.items() if name not in elsewhere}
        return own | {"seed": self.seed}

    def make(self, env: EnvLike, **internal: Any) -> Any:
        """The agent, untrained. `internal` are fields of `Options` that no user can give."""
        if self.is_planner:
            # With a limit on the states, enumeration never looks at the clock.
            options = {"max_states": MAX_STATES} | self.model_options | internal
            if self.model_options.keys() - _AGENTS_TAKE - _OF_FINITE_MODELS:
                options["kind"] = "grid"
            env = WithOptions(env, options)
        return self.algo(env, **self.agent_options)

    @contextmanager
    def copies_of(self, env: gym.Env) -> Iterator[EnvList]:
        """For it to learn on, each with noise of its own."""
        with Simulator.open(env, np.zeros(0), self.seed, may_remake=False, timeless=False) as first:
            yield EnvList([first.fork(self.seed + number).env for number in range(self.n_envs)])

    def code(self, env: str, on_grid: bool) -> str:
        """The line that trains this agent. `env` is how the environment is written in it.

        >>> from qepi_agents import VI
        >>> Candidate(VI, {"samples": 64, "gamma": 0.9}, seed=0).code("env", on_grid=False)
        'VI(FiniteMDP.from_env(env, samples=64), gamma=0.9, seed=0).learn()'
        """
        model = self.model_options
        agent = self.agent_options
        if on_grid:
            model.pop("max_states", None)
        if model.keys() <= _AGENTS_TAKE:
            agent = model | agent
        else:
            env = env if env.isidentifier() else f"gym.make({env})"
            maker = "GridMDPWrapper" if on_grid else "FiniteMDP.from_env"
            env = _call(maker, env, model | ({"seed": self.seed} if self.seed else {}))
        steps = self.options.get("total_timesteps")
        return f"{_call(self.algo.__name__, env, agent)}.learn({f'{steps:_}' if steps else ''})"


@dataclass(frozen=True, eq=False)
class AgentMaker:
    """A function of `(env, seed)` that makes an untrained agent. It can go to another process."""

    algo: Any
    options: dict[str, Any]

    @property
    def total_timesteps(self) -> int | None:
        """How long it is to learn. None for a planner, which learns until it has converged."""
        return self.options.get("total_timesteps")

    def __call__(self, env: EnvLike, seed: int | None = 0) -> Any:
        candidate = Candidate(self.algo, self.options, seed or 0)
        if candidate.n_envs > 1 and isinstance(env, gym.Env):
            with suppress(CopyError), candidate.copies_of(env) as copies:
                env = copies
        return candidate.make(env)


def discount_for(steps: float) -> float:
    """A round `gamma` that looks about so many steps ahead.

    >>> discount_for(300)
    0.997
    """
    return round(1 - float(f"{1 / steps:.1g}"), 6)


def written(name: str, value: Any) -> str:
    """A value as Python source. An object that has none is written as a variable."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = ", ".join(written(name, item) for item in value)
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    return repr(value) if isinstance(value, int | float | str | dict | None) else name


def _call(function: str, first: str, options: dict[str, Any]) -> str:
    keywords = (f"{name}={written(name, value)}" for name, value in options.items())
    return f"{function}({', '.join([first, *keywords])})"
