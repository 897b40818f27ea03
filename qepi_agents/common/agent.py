"""The rest of what Stable-Baselines3's scripts expect of a model: its call, its env, its files."""

import copy
import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.common.learner import Learner
from qepi_agents.common.normalising import Denormaliser
from qepi_agents.common.predictor import Predictor
from qepi_agents.common.vec_env import OneEnv, as_vec_env
from qepi_agents.errors import LoadError
from qepi_envs.errors import brief, check_integer
from qepi_envs.simulation.vector import find_normaliser


class Agent(Learner):
    """Solves the MDP of an environment, and acts greedily on the solution.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment, a `FiniteMDP` or a
            table `P`. A policy's name may come first, as in Stable-Baselines3, and is unused.
        grid: Vertices per axis, where `env` has continuous states and no grid yet.
        repeat: On a grid, the model holds each action for this many real steps before it hops.
            `predict` still decides at every step.
        gamma: The discount for each real step: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        seed: Seeds the agent's own generator.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused.
    """

    def __init__(
        self,
        *args: Any,
        env: Any = None,
        grid: Any = None,
        repeat: int = 1,
        gamma: float | None = None,
        tol: float | None = None,
        seed: int | None = None,
        verbose: int = 0,
        policy: Any = None,
        device: Any = None,
        tensorboard_log: str | None = None,
        **unknown: Any,
    ) -> None:
        name, given = type(self).__name__, [*args, *([] if env is None else [env])]
        if given and _is_policy(given[0]):
            del given[0]
        if len(given) != 1:
            raise TypeError(
                f"{name} takes one environment, and its options by keyword. Write {name}(env), "
                f'{name}("MlpPolicy", env) or {name}(env, grid=64).'
            )
        if unknown:
            raise TypeError(
                f"{name} has no option {', '.join(map(repr, unknown))}. It trains no network, so "
                f"PPO's options do not apply. It takes: {', '.join(self._option_names())}."
            )
        self._vec_env: Any = None
        super().__init__(given[0], grid, repeat, gamma, tol, seed, verbose, tensorboard_log)

    @classmethod
    def _option_names(cls) -> list[str]:
        signatures = (
            inspect.signature(vars(base)["__init__"])
            for base in cls.__mro__[:-1]
            if "__init__" in vars(base)
        )
        parameters = (each for signature in signatures for each in signature.parameters.values())
        return [
            each.name
            for each in parameters
            if each.kind is each.KEYWORD_ONLY and each.name != "env"
        ]

    @property
    def observation_space(self) -> spaces.Space:
        return self._task.interface.observation_space

    @property
    def action_space(self) -> spaces.Space:
        return self._task.interface.action_space

    @property
    def env(self) -> Any:
        return self.get_env()

    @env.setter
    def env(self, env: Any) -> None:
        raise AttributeError("env cannot be assigned. Call set_env(env), and then learn().")

    @env.deleter
    def env(self) -> None:
        self._vec_env = None

    def get_env(self) -> Any:
        """The environment as a vector environment, or None if the agent was loaded without one."""
        stale = "stable_baselines3" in sys.modules and (
            isinstance(self._vec_env, OneEnv | gym.vector.VectorEnv)
        )
        if self._task.plan is not None and (self._vec_env is None or stale):
            self._vec_env = as_vec_env(self._task)
        return self._vec_env

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        super().set_env(env)
        self._vec_env = None

    def get_vec_normalize_env(self) -> Any:
        return find_normaliser(self._task.env)

    @property
    def n_envs(self) -> int:
        is_sb3 = hasattr(self._task.env, "env_method")
        return self._task.env.num_envs if is_sb3 else 1

    @property
    def device(self) -> Any:
        torch = sys.modules.get("torch")
        return torch.device("cpu") if torch else "cpu"

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the agent, its action space and its vector environment. Its model stays as it is."""
        if seed is None:
            return
        self.seed = check_integer("seed", seed, least=0)
        self._rng = np.random.default_rng(self.seed)
        self.action_space.seed(self.seed)
        if sb3 := sys.modules.get("stable_baselines3"):
            sb3.common.utils.set_random_seed(self.seed)
            if self.env is not None:
                self.env.seed(self.seed)

    def get_parameters(self) -> dict[str, dict[str, np.ndarray]]:
        """Copies of the agent's tables, under "policy"; none before it has learned."""
        tables = {} if self._learned_values is None else self._tables()
        return {"policy": {name: table.copy() for name, table in tables.items()}}

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto"
    ) -> None:
        """Take the tables of `get_parameters`, or of a saved agent with the same states."""
        given = load_path_or_dict
        tables = given.get("policy") if isinstance(given, Mapping) else storage.read(given).arrays
        horizon = self._options().get("horizon")
        tables = storage.check_tables(tables, self._task.interface, horizon)
        self._learned_values, self._policy, self._derived = None, None, {}
        self._take(tables)

    def _options(self) -> dict[str, Any]:
        """The constructor's options that a saved file keeps."""
        return {
            "gamma": self.gamma,
            "tol": self._given_tol,
            "seed": self.seed,
            "verbose": self.verbose,
        }

    def save(self, path: storage.Target, exclude: Any = None, include: Any = None) -> None:
        """Write a zip of JSON and arrays to a buffer or a path; `.zip` is added if no suffix."""
        storage.write(path, self._snapshot())

    def __getstate__(self) -> dict[str, Any]:
        _require_portable("environment", self._task.env)
        _require_portable("logger", self.logger)
        return vars(self)

    def __copy__(self) -> Self:
        """It shares the environment, which therefore need not be portable."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _tables(self) -> dict[str, np.ndarray]:
        policy = {} if self._policy is None else {"policy": self._policy}
        return {"values": self._values, "q_values": self._q, **policy}

    def _snapshot(self) -> storage.Saved:
        counters = {name: getattr(self, name) for name in self._counters}
        return storage.Saved(
            self._algorithm(),
            self._options(),
            self._task,
            counters,
            self.error_bound,
            self.converged,
            self.history,
            self._rng,
            self._denormaliser.scales if self._denormaliser else {},
            {} if self._learned_values is None else self._tables(),
        )

    @classmethod
    def load(
        cls,
        path: storage.Target,
        env: Any = None,
        device: Any = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Open a saved agent. It predicts as it is, and needs `env` to go on learning.

        `kwargs` replace saved options, and may supply `to_state`. So may `custom_objects`, whose
        other entries are ignored, as Stable-Baselines3 ignores them.
        """
        saved = storage.read(path)
        if saved.algorithm != cls._algorithm():
            raise LoadError(
                f"The file holds a {saved.algorithm} agent. Open it with {saved.algorithm}.load."
            )
        known = {"to_state", *saved.options, *cls._option_names()}
        changes = {name: value for name, value in (custom_objects or {}).items() if name in known}
        changes |= kwargs
        task = saved.task.with_to_state(changes.pop("to_state", None))
        try:
            unchanged = cls(task, **saved.options)
        except (TypeError, ValueError) as error:
            raise LoadError(f"The saved agent is inconsistent: {error}") from error
        agent = cls(task, **saved.options | changes) if changes else unchanged
        agent._resume(saved)  # noqa: SLF001  # a new instance of this very class
        if env is not None:
            agent.set_env(env)
        return agent

    def _resume(self, saved: storage.Saved) -> None:
        for name in self._counters:
            setattr(self, name, saved.counters.get(name, 0))
        self.history, options = saved.history, self._options()
        if self.seed == saved.options.get("seed"):
            self._rng = saved.rng
        if saved.scales:
            self._denormaliser = Denormaliser(
                saved.scales, self._task.interface.catalogue is not None
            )
        self._take(saved.arrays)
        same = {name for name, value in options.items() if saved.options.get(name) == value}
        if saved.arrays and same >= {"gamma", "sigma", "truncate"} & options.keys():
            self._derived["_bound"] = saved.error_bound
            if "tol" in same:
                self._derived["_settled"] = saved.converged

    def _take(self, tables: dict[str, np.ndarray]) -> None:
        if tables:
            self._learned_values, self._policy = tables["values"], tables.get("policy")
            self._derived["_q"] = tables["q_values"]

    @classmethod
    def _algorithm(cls) -> str:
        """The name in saved files. A user's subclass saves as the agent that it extends."""
        return next(base.__name__ for base in cls.__mro__ if base.__name__ in storage.ALGORITHMS)


def _is_policy(value: Any) -> bool:
    return isinstance(value, type) or (isinstance(value, str) and value.endswith("Policy"))


def _require_portable(name: str, part: Any) -> None:
    """Refuses only what neither the most able pickler nor `deepcopy` could take."""
    with suppress(Exception):  # any attribute's own __reduce__ may raise anything
        cloudpickle.dumps(part)
        return
    try:
        copy.deepcopy(part)
    except Exception as error:
        raise TypeError(
            f"This agent cannot be pickled or copied, because its {name} cannot ({brief(error)}). "
            "Use save and load, which leave that out. Both take a path or an io.BytesIO."
        ) from error


def snapshot(agent: Agent) -> storage.Saved:
    """All that an agent knows, as a plain record: for pictures and the command line."""
    return agent._snapshot()  # noqa: SLF001  # the one door behind the public face


def predictor_of(agent: Agent) -> Predictor:
    """It takes the environment's own observations, even under VecNormalize."""
    return agent._predictor  # noqa: SLF001  # regret asks about the steps of other policies


def normalised_for(agent: Agent) -> Callable[[Any], Any] | None:
    """From the environment's own observations to those that `predict` takes, if they differ."""
    denormaliser = agent._denormaliser  # noqa: SLF001  # rollouts play the raw environment
    return denormaliser and denormaliser.normalise
