"""A new environment for every run and every evaluation, in the form that the user gave."""

import json
import pickle
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from qepi_agents.common.vec_env import as_vec_env
from qepi_agents.common.vectors import EnvList
from qepi_agents.comparison.description import Description, checksum
from qepi_agents.errors import import_extra
from qepi_agents.evaluation.rollouts import single_env
from qepi_envs.errors import ModelError, brief
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.origin import origin_of_env
from qepi_envs.simulation.copying import IN_A_COPY, pack_env, private_env, unpack_env
from qepi_envs.simulation.runner import make_env
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.traversal import held_by, parts
from qepi_envs.simulation.vector import all_envs, find_normaliser, is_vector
from qepi_envs.simulation.wrappers import NORMALISERS, layers, time_limit, wrapper_names
from qepi_envs.task import wrapper_options
from qepi_envs.types import Action, EnvLike, VecEnv

_NO_SETTINGS = {*IN_A_COPY, "spec", "metadata", "_np_random", "_np_random_seed"}
_OF_VEC_NORMALIZE = ("norm_obs", "norm_reward", "clip_obs", "clip_reward", "gamma", "training")
_TRIAL_STEPS = 300  # that show which attributes an episode changes


class EnvFactory:
    """It can be sent to another process, and never steps what it was made from."""

    def __init__(self, env: EnvLike | Callable[[], gym.Env]) -> None:
        self._id: str | None = None
        self._spec: EnvSpec | None = None
        self._function: Callable[[], gym.Env] | None = None
        self._templates: list[gym.Env] = []
        self._is_vector = is_vector(env)
        normaliser = find_normaliser(env)
        self._normaliser = normaliser and pickle.dumps(normaliser)  # all but its environments
        if isinstance(env, str):
            with make_env(env) as made:
                assert made.spec is not None
                self._spec = gym.spec(made.spec.id)
                self._id = env if ":" in env else made.spec.id
        elif self._is_vector:
            self._templates = list(map(private_env, _members(env)))
        elif callable(env):
            self._function = env
            with self.single() as first, self.single() as second:
                if first.unwrapped is second.unwrapped:  # as from `lambda: env`
                    self._function, self._templates = None, [private_env(first)]
        else:
            self._templates = [private_env(single_env(env))]
        with self.single() as sample:
            _refuse_running_statistics(sample)
            self.name = sample.spec.id if sample.spec else type(sample.unwrapped).__name__
            self.summary = self._summarise(sample)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_templates": list(map(pack_env, self._templates))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _templates=list(map(unpack_env, state["_templates"])))

    def for_training(self) -> EnvLike:
        if self._id is not None:
            self._register()
            return self._id
        return self.vector(self.normaliser()) if self._is_vector else self.single()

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

    def normaliser(self) -> VecEnv | None:
        """A copy of the user's VecNormalize, around no environment."""
        return self._normaliser and pickle.loads(self._normaliser)

    def vector(self, normaliser: VecEnv | None) -> VecEnv:
        """`normaliser` is around no environment yet."""
        venv = as_vec_env(EnvList(list(map(private_env, self._templates)) or [self.single()]))
        if normaliser is None:
            return venv
        learned, given = (list(leaf_spaces(each.observation_space)) for each in (normaliser, venv))
        if [x.shape for x in learned] != [x.shape for x in given]:  # it had the channels first
            venv = import_extra("stable_baselines3", "sb3").common.vec_env.VecTransposeImage(venv)
        normaliser.set_venv(venv)
        return normaliser

    def describe(self) -> Description:
        """All that it holds after a seeded reset, but what differs each time that it is made."""
        first = self._read()
        varying = [] if self._templates else first.changes(self._read())
        return Description(
            *({k: v for k, v in each.items() if k not in varying} for each in vars(first).values())
        )

    def changed_by_episodes(self) -> list[str]:
        """The names in its description that are state, such as a count of steps."""
        return self._read().changes(self._read(_TRIAL_STEPS))

    def _read(self, steps: int = 0) -> Description:
        held: dict[str, object] = {}
        for number in range(len(self._templates) or 1):
            with private_env(self._templates[number]) if number else self.single() as env:
                found = _attributes_after(env, steps)
            held |= {f"{name} (environment {number})" if number else name: x for name, x in found}
        if normaliser := self.normaliser():
            held |= {f"VecNormalize.{name}": vars(normaliser)[name] for name in _OF_VEC_NORMALIZE}
        description = Description.of(held)
        for name, text in description.firm.items():  # the user's data stays out of the folder
            if not isinstance(held[name], int | float | np.number | None):
                description.firm[name] = checksum(text)
        return description

    def _register(self) -> None:
        """A worker process has not run the lines of the script that registered the id."""
        assert self._spec is not None
        gym.registry.setdefault(self._spec.id, self._spec)

    def _summarise(self, sample: gym.Env) -> dict[str, Any]:
        """What a reader needs to make it again, as far as JSON can say."""
        summary = {
            "name": self.name,
            "arguments": origin_of_env(sample, None, on_grid=False).env_kwargs,
            "wrappers": wrapper_names(sample) + ["VecNormalize"] * (self._normaliser is not None),
            "time_limit": time_limit(sample),
            "n_envs": len(self._templates) or 1,
        }
        return json.loads(json.dumps(summary), parse_constant=str)


def _attributes_after(env: gym.Env, steps: int) -> list[tuple[str, object]]:
    """After so many random steps and a reset, all of whose noise is seeded."""
    options = wrapper_options(env)
    found: dict[str, object] = {
        f"GridMDPWrapper.{name}": value
        for name, value in (vars(options) if options else {}).items()
    }
    found.pop("GridMDPWrapper.executor", None)
    # One that cannot be copied or reset is read as it is. A run will name any fault.
    with suppress(ModelError), Simulator.open(env, np.zeros(0), may_remake=False) as simulator:
        with suppress(ModelError):
            deque(simulator.steps(_random_action, steps), maxlen=0)
        simulator.reset(0)
        env = simulator.env
    for part in parts(env):
        owner = type(part).__name__
        while owner in found:  # the same wrapper twice
            owner += "'"
        found[owner] = type(part)
        found |= {f"{owner}.{name}": x for name, x in held_by(part) if name not in _NO_SETTINGS}
    return list(found.items())


def _random_action(simulator: Simulator) -> Action:
    space = simulator.env.action_space
    legal = simulator.legal_actions()
    if legal and isinstance(space, gym.spaces.Discrete):
        return space.start + space.np_random.choice(legal)
    return space.sample()


def _members(venv: VecEnv) -> list[gym.Env]:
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
                "evaluation. Remove it, and pass normalize=True."
            )
