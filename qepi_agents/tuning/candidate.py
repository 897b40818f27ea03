"""An agent that could be trained: its class and options, and the line of code that trains it."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qepi_agents.agents.approx_base import ApproxAgent
from qepi_agents.common.base import BaseAgent
from qepi_envs import GridMDPWrapper

_WRAPPER_OPTIONS = inspect.signature(GridMDPWrapper).parameters.keys() - {"env", "executor"}
MODEL_OPTIONS = _WRAPPER_OPTIONS - {"seed"} | {"max_states"}
_AGENTS_TAKE = {"grid", "repeat"}
_OF_FINITE_MODELS = {"samples", "max_states"}


def options_taken_by(algo: type[BaseAgent]) -> set[str]:
    parameters = inspect.signature(algo).parameters.values()
    own = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
    return own | ({"total_timesteps"} if issubclass(algo, ApproxAgent) else MODEL_OPTIONS)


@dataclass(frozen=True, eq=False)
class Candidate:
    """`options` mixes those of the model, of the agent and of `learn`, whose names all differ."""

    algo: Any
    options: dict[str, Any]
    seed: int

    def changed(self, changes: dict[str, Any]) -> "Candidate":
        return replace(self, options=self.options | changes)

    @property
    def model_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name in MODEL_OPTIONS}

    @property
    def agent_options(self) -> dict[str, Any]:
        elsewhere = {*MODEL_OPTIONS, "total_timesteps"}
        own = {name: value for name, value in self.options.items() if name not in elsewhere}
        return own | {"seed": self.seed}

    @property
    def needs_wrapper(self) -> bool:
        """Whether it has an option that only `GridMDPWrapper` takes."""
        return bool(self.model_options.keys() - _AGENTS_TAKE - _OF_FINITE_MODELS)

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
