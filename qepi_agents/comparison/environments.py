"""A new environment for every run, in the form in which the user gave theirs."""

import json
import pickle
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from qepi_agents.common.vec_env import as_vec_env
from qepi_agents.common.vectors import EnvList
from qepi_agents.evaluation.rollouts import single_env
from qepi_envs.errors import ModelError, brief
from qepi_envs.origin import origin_of_env
from qepi_envs.simulation.copying import pack_env, private_env, unpack_env
from qepi_envs.simulation.runner import make_env
from qepi_envs.simulation.vector import all_envs, find_normaliser, is_vector
from qepi_envs.simulation.wrappers import NORMALISERS, layers, time_limit, wrapper_names


class EnvFactory:
    """It can be sent to another process, and never steps what it was made from."""

    def __init__(self, env: Any) -> None:
        self._id: str | None = None
        self._spec: Any = None
        self._function: Callable[[], Any] | None = None
        self._templates: list[gym.Env] = []
        self._is_vector = is_vector(env)
        normaliser = find_normaliser(env)
        self._normaliser = normaliser and pickle.dumps(normaliser)  # all but its environments
        if isinstance(env, str):
            with make_env(env) as made:
                assert made.spec is not None
                self._spec = gym.spec(made.spec.id)
            self._id = env if ":" in env else self._spec.id
        elif self._is_vector:
            self._templates = _members(env)
        elif callable(env):
            self._function = env
        else:
            self._templates = [single_env(env)]
        with self.single() as sample:
            _refuse_running_statistics(sample)
            self.name = sample.spec.id if sample.spec else type(sample.unwrapped).__name__
            self.description = self._describe(sample)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_templates": list(map(pack_env, self._templates))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _templates=list(map(unpack_env, state["_templates"])))

    def for_training(self) -> Any:
        if self._id is not None:
            self._register()
            return self._id
        if not self._is_vector:
            return self.single()
        venv = as_vec_env(EnvList(list(map(private_env, self._templates))))
        if self._normaliser is None:
            return venv
        normaliser = pickle.loads(self._normaliser)
        normaliser.set_venv(venv)
        return normaliser

    def single(self) -> gym.Env:
        if self._id is not None:
            self._register()
            return make_env(self._id)
        if self._function is None:
            return private_env(self._templates[0])
        made = self._function()
        if not isinstance(made, gym.Env):
            raise TypeError(
                f"A function given as env must return one environment; got {brief(made)}."
            )
        return made

    def _register(self) -> None:
        """A worker process has not run the lines of the script that registered the id."""
        gym.registry.setdefault(self._spec.id, self._spec)

    def _describe(self, sample: gym.Env) -> dict[str, Any]:
        """As far as JSON can tell one environment from another."""
        description = {
            "name": self.name,
            "arguments": origin_of_env(sample, None, on_grid=False).env_kwargs,
            "wrappers": wrapper_names(sample) + ["VecNormalize"] * (self._normaliser is not None),
            "time_limit": time_limit(sample),
            "n_envs": len(self._templates) or 1,
        }
        return json.loads(json.dumps(description))


def _members(venv: Any) -> list[gym.Env]:
    try:
        return all_envs(venv)
    except ModelError as error:
        raise ValueError(
            f"Every run needs a copy of the environment, and this {type(venv).__name__} cannot be "
            "copied. Pass one environment, with Gymnasium's wrappers in place of vector ones."
        ) from error


def _refuse_running_statistics(env: gym.Env) -> None:
    for layer in layers(env):
        if isinstance(layer, NORMALISERS) and layer.update_running_mean:
            raise ValueError(
                f"{type(layer).__name__} has statistics that would differ between training and "
                "evaluation. Remove it, and give VecNormalize to the models that need it."
            )
