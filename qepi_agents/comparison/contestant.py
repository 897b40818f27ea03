"""One entry of `compare`'s `agents`: how to make an untrained model, and how long it learns."""

import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from gymnasium import spaces

from qepi_agents.common.base import BaseAgent
from qepi_envs.errors import brief
from qepi_envs.simulation.runner import make_env


@dataclass(frozen=True)
class Contestant:
    """`maker` is a class, a `partial` of one, or a function of the environment and a seed."""

    label: str
    maker: Callable[..., Any]
    total_timesteps: int

    def __post_init__(self) -> None:
        if not isinstance(self.label, str):
            raise TypeError(f"The labels of agents must be strings, got {brief(self.label)}.")
        if not hasattr(self._class, "learn") and not _takes_env_and_seed(self.maker):
            raise TypeError(
                f"agents[{self.label!r}] must be an agent's class, or a function of (env, seed) "
                "that makes an untrained model, since each seed trains anew; got "
                f"{brief(self.maker)}. To score a policy that is ready, use evaluate."
            )

    def make(self, env: Any, seed: int) -> Any:
        kind = self._class
        if kind is None or not hasattr(kind, "learn"):
            return self.maker(env, seed)
        if issubclass(kind, BaseAgent) or not hasattr(kind, "policy_aliases"):
            return self.maker(env, seed=seed)
        # Given an id, Stable-Baselines3 asks for frames, which slows some environments down.
        env = make_env(env) if isinstance(env, str) else env
        if getattr(self.maker, "args", ()) or "policy" in getattr(self.maker, "keywords", ()):
            return self.maker(env=env, seed=seed)
        prefix = "MultiInput" if isinstance(env.observation_space, spaces.Dict) else "Mlp"
        policy = next(name for name in kind.policy_aliases if name.startswith(prefix))
        return self.maker(policy, env, seed=seed)

    def describe(self) -> dict[str, Any]:
        """What a file can keep of it. The body of a function is not a part of that."""
        function = getattr(self.maker, "func", self.maker)
        description = {
            "maker": getattr(function, "__name__", type(function).__name__),
            "options": getattr(self.maker, "keywords", {}),
            "total_timesteps": self.total_timesteps,
        }
        text = json.dumps(description, default=lambda value: type(value).__name__, skipkeys=True)
        return json.loads(text, parse_constant=str)

    @property
    def _class(self) -> Any:
        inner = self.maker.func if isinstance(self.maker, partial) else self.maker
        return inner if isinstance(inner, type) else None


def _takes_env_and_seed(function: Any) -> bool:
    try:
        inspect.signature(function).bind("env", "seed")
    except TypeError:
        return False
    return True
