"""Where a model came from, as far as JSON can say. It is saved with the agent."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from qepi_envs.classic_control import BUILT_INS, BuiltIn, find_builtin
from qepi_envs.errors import looks_secret
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer
from qepi_envs.mdp.state_map import StateMap
from qepi_envs.options import HOOKS, Options
from qepi_envs.simulation.wrappers import time_limit, wrapper_names


@dataclass(frozen=True)
class Origin:
    env_id: str | None = None
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    max_episode_steps: int | None = None
    changed_by: list[str] = field(default_factory=list)  # what making `env_id` would not restore
    builtin: str | None = None
    hooks: list[str] = field(default_factory=list)  # the user's functions, by option name
    wrapper_options: dict[str, Any] = field(default_factory=dict)

    def remake(self, **kwargs: Any) -> gym.Env:
        """Only from a registered id: one written module:id would have a file import code."""
        if self.env_id is None:
            raise ValueError("The file names no environment. Pass one with --env.")
        if self.env_id not in gym.registry:
            raise ValueError(
                f"{self.env_id} is not registered until its package is imported. Name that too: "
                f"--env module:{self.env_id}"
            )
        if self.changed_by:
            raise ValueError(
                f"The agent learned {self.env_id} with {', '.join(self.changed_by)}, which a file "
                f"cannot hold. Evaluate it from Python. If that changed no observation or action, "
                f"--env {self.env_id} evaluates without it."
            )
        saved = {"max_episode_steps": self.max_episode_steps, **self.env_kwargs}
        return gym.make(self.env_id, **saved | kwargs)

    def is_made_like(self, env: gym.Env) -> bool:
        other = _from_spec(env)
        return (self.env_id, self.env_kwargs) == (other.env_id, other.env_kwargs)

    def find_builtin(self) -> BuiltIn | None:
        return next((known for known in BUILT_INS if known.name == self.builtin), None)


def origin_of_model(discretizer: Discretizer) -> Origin:
    if not isinstance(discretizer, GridDiscretizer) or isinstance(
        discretizer.to_state, StateMap | None
    ):
        return Origin()
    names = [known.name for known in BUILT_INS if known.to_state is discretizer.to_state]
    return Origin(builtin=names[0]) if names else Origin(hooks=["to_state"])


def origin_of_env(env: gym.Env, options: Options | None, on_grid: bool) -> Origin:
    if options is None:
        return _from_spec(env)
    if not on_grid:
        kept = {name: getattr(options, name) for name in ("samples", "seed", "max_states")}
        return dataclasses.replace(_from_spec(env), wrapper_options=kept)
    builtin = find_builtin(env)
    return dataclasses.replace(
        _from_spec(env),
        builtin=builtin.name if builtin else None,
        hooks=[name for name in HOOKS if not isinstance(getattr(options, name), StateMap | None)],
        wrapper_options={name: getattr(options, name) for name in ("hopping", "samples", "seed")},
    )


def _from_spec(env: gym.Env) -> Origin:
    spec = env.unwrapped.spec
    if spec is None:
        return Origin(max_episode_steps=time_limit(env))
    changed_by = wrapper_names(env)
    kwargs = {}
    for name, value in spec.kwargs.items():
        try:
            if name != "render_mode" and not looks_secret(name):
                kwargs[name] = json.loads(json.dumps(value))
        except (TypeError, ValueError):
            changed_by.append(f"the argument {name}")
    return Origin(spec.id, kwargs, time_limit(env), changed_by)
