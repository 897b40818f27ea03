"""What Stable-Baselines3's scripts expect of a model. Nothing here depends on tables or a grid."""

import copy
import inspect
import sys
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.common.logger import Logger, check_verbose, tensorboard_logger
from qepi_agents.common.normalising import Denormaliser
from qepi_agents.common.vec_env import as_vec_env
from qepi_agents.common.vectors import EnvList
from qepi_agents.common.view import Viewable
from qepi_agents.errors import LoadError
from qepi_envs.errors import brief, check_integer
from qepi_envs.origin import Origin
from qepi_envs.simulation.vector import find_normaliser

Record = dict[str, Any]  # one entry of `history`


class BaseAgent(Viewable):
    """The logger, the environment, the seed and the files of any agent.

    A subclass supplies the algorithm, in `learn` and `predict`, and the abstract methods that say
    what it has learned and where.
    """

    _counters: ClassVar[tuple[str, ...]] = ("num_timesteps",)  # the attributes that files keep
    _load_options: ClassVar[tuple[str, ...]] = ()  # that `load` takes, and the constructor does not

    def __init__(self, seed: int | None, verbose: int, tensorboard_log: str | None) -> None:
        self.seed = None if seed is None else check_integer("seed", seed, least=0)
        self.verbose = check_verbose(verbose)
        self.tensorboard_log = tensorboard_log
        self.num_timesteps = 0
        self.history: list[Record] = []
        self.ep_info_buffer: deque[dict[str, float]] = deque(maxlen=100)
        self.logger: Any = Logger(self.verbose)
        self._has_users_logger = False
        self._rng = np.random.default_rng(self.seed)
        self._vec_env: Any = None
        self._denormaliser: Denormaliser | None = None
        self._learn_began = time.perf_counter()
        self._timesteps_before_learn = 0

    @classmethod
    def _env_among(cls, first: Any, env: Any, unsupported: Mapping[str, Any]) -> Any:
        """The environment in `Agent(env)`, `Agent(env=env)` or `Agent("MlpPolicy", env)`."""
        name = cls.__name__
        is_policy = isinstance(first, type) or (isinstance(first, str) and first.endswith("Policy"))
        given = [each for each in (None if is_policy else first, env) if each is not None]
        if not given and isinstance(first, type) and issubclass(first, gym.Env):
            raise TypeError(
                f"{name} takes an environment, and not its class. Write {name}({first.__name__}())."
            )
        if len(given) != 1:
            raise TypeError(
                f"{name} takes one environment, and its options by keyword. Write {name}(env), "
                f'{name}("MlpPolicy", env) or {name}(env, gamma=0.9).'
            )
        if unsupported:
            raise TypeError(
                f"{name} has no option {', '.join(map(repr, unsupported))}. It trains no network, "
                f"so PPO's options do not apply. It takes: {', '.join(cls._option_names())}."
            )
        return given[0]

    @classmethod
    def _option_names(cls) -> list[str]:
        """Of this class and its bases, since a user's subclass may pass options on unnamed."""
        constructors = (vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base))
        parameters = (
            p for each in constructors for p in inspect.signature(each).parameters.values()
        )
        return list(dict.fromkeys(p.name for p in parameters if p.kind is p.KEYWORD_ONLY))

    @abstractmethod
    def learn(self, *args: Any, **options: Any) -> Self:
        """It calls `_begin_learning` first."""

    @abstractmethod
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        action_masks: Any = None,
    ) -> tuple[Any, Any]: ...

    # The environment

    @property
    @abstractmethod
    def observation_space(self) -> spaces.Space: ...

    @property
    @abstractmethod
    def action_space(self) -> spaces.Space: ...

    @property
    @abstractmethod
    def _given_env(self) -> Any:
        """The environment or vector environment as the user gave it, or None."""

    @abstractmethod
    def _adopt_env(self, env: Any) -> None:
        """Refuse an environment that does not fit, or else make it the `_given_env`."""

    def _make_vec_env(self) -> Any:
        return None if self._given_env is None else as_vec_env(self._given_env)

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
        is_look_alike = isinstance(self._vec_env, EnvList | gym.vector.VectorEnv)
        if self._vec_env is None or (is_look_alike and "stable_baselines3" in sys.modules):
            self._vec_env = self._make_vec_env()
        return self._vec_env

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Learn on another environment from now on, starting from what has been learned.

        Args:
            env: An environment with the same spaces, in any form that the constructor takes.
            force_reset: Unused.
        """
        self._adopt_env(env)
        self._vec_env = None

    def get_vec_normalize_env(self) -> Any:
        """The `VecNormalize` around the environment, or None."""
        return find_normaliser(self._given_env)

    @property
    def n_envs(self) -> int:
        is_sb3 = hasattr(self._given_env, "env_method")
        return self._given_env.num_envs if is_sb3 else 1

    @property
    def device(self) -> Any:
        torch = sys.modules.get("torch")
        return torch.device("cpu") if torch else "cpu"

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the agent, its action space and its vector environment.

        Args:
            seed: With None, nothing changes.
        """
        if seed is None:
            return
        self.seed = check_integer("seed", seed, least=0)
        self._rng = np.random.default_rng(self.seed)
        self.action_space.seed(self.seed)
        if sb3 := sys.modules.get("stable_baselines3"):
            sb3.common.utils.set_random_seed(self.seed)
            if self.env is not None:
                self.env.seed(self.seed)

    # The logger

    def set_logger(self, logger: Any) -> None:
        """Write records to this logger from now on.

        Args:
            logger: One of Stable-Baselines3's. It takes the place of `tensorboard_log`.
        """
        self.logger = logger
        self._has_users_logger = True

    def dump_logs(self) -> None:
        """Write the mean return and length of the latest episodes, and the pace of learning."""
        if self.ep_info_buffer:
            for name, key in (("ep_rew_mean", "r"), ("ep_len_mean", "l")):
                mean = np.mean([episode[key] for episode in self.ep_info_buffer])
                self.logger.record(f"rollout/{name}", float(mean))
        seconds = time.perf_counter() - self._learn_began
        timesteps = self.num_timesteps - self._timesteps_before_learn
        self.logger.record("time/fps", int(timesteps / seconds))
        self.logger.record("time/time_elapsed", int(seconds), exclude="tensorboard")
        self._log({})

    def _begin_learning(self, run_name: str, reset_num_timesteps: bool, began: float) -> None:
        """Start the counts, and open TensorBoard's log. `began` is by `time.perf_counter`."""
        if reset_num_timesteps:
            self.num_timesteps = 0
        self._learn_began = began
        self._timesteps_before_learn = self.num_timesteps
        is_new_run = self.num_timesteps == 0
        needs_log = is_new_run or isinstance(self.logger, Logger)
        if self.tensorboard_log and needs_log and not self._has_users_logger:
            self.logger = (
                tensorboard_logger(self.tensorboard_log, run_name, is_new_run) or self.logger
            )

    def _note_episode(self, total: float, length: int) -> None:
        seconds = time.perf_counter() - self._learn_began
        self.ep_info_buffer.append({"r": total, "l": length, "t": seconds})

    def _log(self, record: Record) -> None:
        for key, value in record.items():
            self.logger.record(f"train/{key}", value)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    # Parameters and files

    @abstractmethod
    def _parameters(self) -> dict[str, np.ndarray]:
        """The arrays that the agent has learned; none before it has."""

    @abstractmethod
    def _adopt_parameters(self, arrays: Any) -> None:
        """Refuse arrays that do not fit, or else take copies of them."""

    @abstractmethod
    def _description(self) -> tuple[Origin, storage.Details]:
        """Where its environment came from, and the fields that only this kind of agent saves."""

    @classmethod
    @abstractmethod
    def _saved_env(cls, saved: storage.Saved, **load_options: Any) -> Any:
        """What the constructor takes in place of an environment, when the agent is loaded."""

    def _options(self) -> dict[str, Any]:
        """The constructor's options that a file keeps."""
        return {"seed": self.seed, "verbose": self.verbose}

    def _restore(self, saved: storage.Saved) -> None:
        """Go on from a saved agent. A subclass adds the arrays and the normaliser's scales."""
        for name in self._counters:
            setattr(self, name, saved.counters.get(name, 0))
        self.history = saved.history
        if self.seed == saved.options.get("seed"):
            self._rng = saved.rng

    def get_parameters(self) -> dict[str, dict[str, np.ndarray]]:
        """Copies of the agent's arrays, under "policy". There are none before it has learned."""
        return {"policy": {name: array.copy() for name, array in self._parameters().items()}}

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto"
    ) -> None:
        """Take over the arrays of another agent with the same states and actions.

        Args:
            load_path_or_dict: What `get_parameters` returned, or a saved agent.
            exact_match, device: Unused.
        """
        if isinstance(load_path_or_dict, Mapping):
            self._adopt_parameters(load_path_or_dict.get("policy"))
        else:
            self._adopt_parameters(storage.read(load_path_or_dict).arrays)

    def save(self, path: storage.Target, exclude: Any = None, include: Any = None) -> None:
        """Write the agent as a zip of JSON and arrays.

        Args:
            path: A path or a binary buffer. `.zip` is added to a path with no suffix.
            exclude, include: Unused.
        """
        storage.write(path, self._as_saved())

    def _as_saved(self) -> storage.Saved:
        origin, details = self._description()
        return storage.Saved(
            algorithm=self._algorithm(),
            options=self._options(),
            observation_space=self.observation_space,
            action_space=self.action_space,
            origin=origin,
            counters={name: getattr(self, name) for name in self._counters},
            history=self.history,
            rng=self._rng,
            scales=self._denormaliser.scales if self._denormaliser else {},
            details=details,
            arrays=self._parameters(),
            tensorboard_log=str(self.tensorboard_log) if self.tensorboard_log else None,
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
        """Open a saved agent.

        Args:
            path: A path or a binary buffer. The path is also tried with `.zip`.
            env: The agent predicts without one, and needs one to go on learning.
            custom_objects: As `kwargs`, but entries that are no options are ignored.
            device, print_system_info, force_reset: Unused.
            kwargs: Options that replace the saved ones. A planner also takes `to_state`.
        """
        saved = storage.read(path)
        if saved.algorithm != cls._algorithm():
            raise LoadError(
                f"The file holds a {saved.algorithm} agent. Open it with {saved.algorithm}.load."
            )
        known = {*saved.options, *cls._option_names(), *cls._load_options}
        changes = {name: value for name, value in (custom_objects or {}).items() if name in known}
        agent = cls._from_saved(saved, changes | kwargs)
        if env is not None:
            agent.set_env(env)
        return agent

    @classmethod
    def _from_saved(cls, saved: storage.Saved, changes: dict[str, Any]) -> Self:
        for_load = {name: changes.pop(name) for name in cls._load_options if name in changes}
        saved_env = cls._saved_env(saved, **for_load)
        construct: Callable[..., Self] = cls
        try:
            agent = construct(saved_env, **saved.options)
        except (TypeError, ValueError) as error:
            raise LoadError(f"The saved agent is inconsistent: {error}") from error
        if changes:  # only now, so that an error in them is not blamed on the file
            agent = construct(saved_env, **saved.options | changes)
        agent._restore(saved)  # noqa: SLF001  # a new instance of this very class
        if "tensorboard_log" not in changes:
            agent.tensorboard_log = agent.tensorboard_log or saved.tensorboard_log
        return agent

    @classmethod
    def _algorithm(cls) -> str:
        """The name in saved files. A user's subclass saves as the agent that it extends."""
        names = (base.__name__ for base in cls.__mro__)
        return next((name for name in names if name in storage.ALGORITHMS), cls.__name__)

    def __getstate__(self) -> dict[str, Any]:
        _require_portable("environment", self._given_env)
        _require_portable("logger", self.logger)
        return vars(self)

    def __copy__(self) -> Self:
        """It shares the environment, which therefore need not be portable."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def from_saved(kind: type[BaseAgent], saved: storage.Saved) -> BaseAgent:
    """The inverse of `saved_form`."""
    return kind._from_saved(saved, {})  # noqa: SLF001  # for this package alone


def saved_form(agent: BaseAgent) -> storage.Saved:
    """All that an agent knows, as a plain record."""
    return agent._as_saved()  # noqa: SLF001  # for this package alone


def _require_portable(name: str, part: Any) -> None:
    """Refuses only what neither cloudpickle nor `deepcopy` could take."""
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
