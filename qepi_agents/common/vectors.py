"""Any environment behind Stable-Baselines3's vector calls: batched, and resetting itself."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from qepi_envs.errors import BrokenEnvError, brief
from qepi_envs.mdp.observations import map_leaves, quick_copy
from qepi_envs.simulation.runner import checked, make_env
from qepi_envs.simulation.vector import vector_layers
from qepi_envs.simulation.wrappers import layers
from qepi_envs.types import EnvLike, Observation, VecEnv

Info = dict[str, Any]
Indices = int | Iterable[int] | None
VecResult = tuple[Observation, np.ndarray, np.ndarray, list[Info]]  # with rewards, dones and infos


def as_vector(env: EnvLike, copies: int) -> VecEnv:
    """From an id, it makes so many `copies`."""
    if isinstance(env, str):
        return EnvList([make_env(env) for _ in range(copies)])
    if isinstance(env, gym.Env):
        return EnvList([env])
    if isinstance(env, gym.vector.VectorEnv):
        return GymnasiumVector(env)
    if hasattr(env, "env_method"):
        return env
    raise TypeError(
        "env must be a Gymnasium environment, its id, or a vector environment of Gymnasium or "
        f"Stable-Baselines3; got {brief(env)}. For an MDP or a table, use VI."
    )


class LookAlike(ABC):
    """It has the calls of Stable-Baselines3's `VecEnv`, whose import would load torch."""

    envs: list[gym.Env]  # those that are in this process

    def __init__(self, num_envs: int, observed: spaces.Space, acted: spaces.Space) -> None:
        self.num_envs = num_envs
        self.observation_space = observed
        self.action_space = acted
        self.reset_infos: list[Info] = [{} for _ in range(num_envs)]
        self._next_seed: int | None = None
        self._next_options: Any = None

    @abstractmethod
    def reset(self) -> Observation: ...

    @abstractmethod
    def step(self, actions: np.ndarray) -> VecResult: ...

    def join_sb3(self) -> None:
        """If the script has imported Stable-Baselines3, pass for one of its vectors from now on."""
        if sb3 := sys.modules.get("stable_baselines3"):
            sb3.common.vec_env.VecEnv.register(LookAlike)

    def seed(self, seed: int | None = None) -> None:
        """For the next `reset`, where environment i gets `seed + i`."""
        self._next_seed = seed

    def set_options(self, options: Any = None) -> None:
        """For the next `reset`."""
        self._next_options = options

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecResult:
        return self.step(self._actions)

    def has_attr(self, name: str) -> bool:
        return self.envs[0].has_wrapper_attr(name)

    def get_attr(self, name: str, indices: Indices = None) -> list[Any]:
        return [self.envs[index].get_wrapper_attr(name) for index in self._listed(indices)]

    def set_attr(self, name: str, value: Any, indices: Indices = None) -> None:
        for index in self._listed(indices):
            self.envs[index].set_wrapper_attr(name, value)

    def env_method(
        self, name: str, *args: Any, indices: Indices = None, **kwargs: Any
    ) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Indices = None) -> list[bool]:
        stacks = (layers(self.envs[i]) if self.envs else () for i in self._listed(indices))
        return [any(isinstance(layer, wrapper_class) for layer in stack) for stack in stacks]

    def get_images(self) -> list[Any]:
        return self.env_method("render")

    def getattr_depth_check(self, name: str, already_found: bool) -> str | None:
        return type(self).__name__ if already_found and hasattr(self, name) else None

    @property
    def unwrapped(self) -> Self:
        return self

    def _listed(self, indices: Indices) -> Iterable[int]:
        if indices is None:
            return range(self.num_envs)
        return indices if isinstance(indices, Iterable) else [indices]

    def _take_reset_arguments(self) -> tuple[int | None, Any]:
        arguments = self._next_seed, self._next_options
        self._next_seed = self._next_options = None
        return arguments


class CheckedSteps(gym.Wrapper):
    """It goes beneath a `Monitor`, which would fail on a bad result before we could name it."""

    def reset(self, **arguments: Any) -> Any:
        """The inherited one would pass `options`, which some environments do not take."""
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        return checked(self.env.step(action))


class EnvList(LookAlike):
    """Environments that are stepped in turn, as by `DummyVecEnv`."""

    def __init__(self, envs: Sequence[gym.Env]) -> None:
        super().__init__(len(envs), envs[0].observation_space, envs[0].action_space)
        self.envs = list(envs)
        self.render_mode = envs[0].render_mode
        self.metadata = envs[0].metadata
        self.has_added_monitors = False

    def join_sb3(self) -> None:
        """As PPO does, it also gives each environment a `Monitor`."""
        super().join_sb3()
        if sb3 := sys.modules.get("stable_baselines3"):
            sb3.common.vec_env.DummyVecEnv.register(EnvList)
            monitor = sb3.common.monitor.Monitor
            if not any(self.env_is_wrapped(monitor)):
                self.envs = [monitor(CheckedSteps(env)) for env in self.envs]
                self.set_attr("needs_reset", False)  # an episode may be under way
                self.has_added_monitors = True

    def reset(self) -> Observation:
        seed, options = self._take_reset_arguments()
        observations = []
        for index in range(self.num_envs):
            own = options[index] if isinstance(options, list) else options
            own_seed = None if seed is None else seed + index
            observations.append(self._reset(index, own_seed, **({"options": own} if own else {})))
        return _stack(self.observation_space, observations)

    def step(self, actions: np.ndarray) -> VecResult:
        observations = []
        rewards = []
        dones = []
        infos = []
        for index, env in enumerate(self.envs):
            observation, reward, terminated, truncated, info = checked(env.step(actions[index]))
            info = {**info, "TimeLimit.truncated": truncated and not terminated}
            if terminated or truncated:
                info["terminal_observation"] = quick_copy(observation)  # reset may reuse the array
                observation = self._reset(index, None)
            observations.append(observation)
            rewards.append(reward)
            dones.append(terminated or truncated)
            infos.append(info)
        batch = _stack(self.observation_space, observations)
        return batch, np.array(rewards), np.array(dones), infos

    def render(self, mode: str | None = None) -> Any:
        return self.envs[0].render()

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _reset(self, index: int, seed: int | None, **options: Any) -> Observation:
        result = self.envs[index].reset(seed=seed, **options)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise BrokenEnvError("reset must return (observation, info), as Gymnasium's does.")
        observation, self.reset_infos[index] = result
        return observation


class GymnasiumVector(LookAlike):
    """One of Gymnasium's vector environments, in any of its three autoreset modes.

    In the default mode, an environment spends the step after its episode's end on the reset.
    `will_reset` marks those for which the next step is such a one, and no transition.
    """

    def __init__(self, venv: gym.vector.VectorEnv) -> None:
        super().__init__(venv.num_envs, venv.single_observation_space, venv.single_action_space)
        self.venv = venv
        self.envs = list(getattr(venv.unwrapped, "envs", ()))
        self.render_mode = venv.render_mode
        self.metadata = venv.metadata
        self.will_reset = np.zeros(self.num_envs, bool)
        self._bare: Any = venv.unwrapped
        # Environments of one class share their metadata, so the attribute is the better witness.
        listed = venv.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(self._bare, "autoreset_mode", listed))
        # That wrapper takes the reset of one environment for that of all, and miscounts the others.
        recorder = gym.wrappers.vector.RecordEpisodeStatistics
        self._miscounts = self._mode is AutoresetMode.DISABLED and any(
            isinstance(layer, recorder) for layer in vector_layers(venv)
        )

    def reset(self) -> Observation:
        seed, options = self._take_reset_arguments()
        observations, info = self.venv.reset(seed=seed, **({"options": options} if options else {}))
        self.will_reset = np.zeros(self.num_envs, bool)
        self.reset_infos = self._by_env(info)
        return observations

    def step(self, actions: np.ndarray) -> VecResult:
        observations, rewards, terminated, truncated, info = self.venv.step(actions)
        dones = terminated | truncated
        infos = self._by_env(info)
        for index in np.flatnonzero(dones).tolist():
            self.reset_infos[index] = infos[index]
            if self._mode is AutoresetMode.SAME_STEP:
                final = infos[index].pop("final_obs")
                infos[index] = infos[index] | infos[index].pop("final_info", {})
            else:
                final = quick_copy(_item(self.observation_space, observations, index))
            infos[index]["terminal_observation"] = final
            infos[index]["TimeLimit.truncated"] = not terminated[index]
            if self._miscounts:
                infos[index].pop("episode", None)
        if self._mode is AutoresetMode.NEXT_STEP:
            self.will_reset = dones
        elif self._mode is AutoresetMode.DISABLED and dones.any():
            observations, info = self.venv.reset(options={"reset_mask": dones})
            self.reset_infos = self._by_env(info)
        return observations, rewards, dones, infos

    def has_attr(self, name: str) -> bool:
        return hasattr(self._bare, "call") and all(self._bare.call("has_wrapper_attr", name))

    def get_attr(self, name: str, indices: Indices = None) -> list[Any]:
        if self.envs:
            return super().get_attr(name, indices)
        if not hasattr(self._bare, "call"):  # it is batched natively, and is its own only member
            return [getattr(self._bare, name) for _ in self._listed(indices)]
        values = self._bare.get_attr(name)
        return [values[index] for index in self._listed(indices)]

    def set_attr(self, name: str, value: Any, indices: Indices = None) -> None:
        if self.envs:
            super().set_attr(name, value, indices)
        else:
            self._for_all(indices).set_attr(name, [value] * self.num_envs)

    def env_method(
        self, name: str, *args: Any, indices: Indices = None, **kwargs: Any
    ) -> list[Any]:
        if self.envs:
            return super().env_method(name, *args, indices=indices, **kwargs)
        return list(self._for_all(indices).call(name, *args, **kwargs))

    def render(self, mode: str | None = None) -> Any:
        return self.venv.render()

    def close(self) -> None:
        self.venv.close()

    def _for_all(self, indices: Indices) -> Any:
        if indices is not None:
            raise ValueError(f"{type(self._bare).__name__} takes no indices. Leave them out.")
        return self._bare

    def _by_env(self, info: Info | list[Info]) -> list[Info]:
        if isinstance(info, list):  # under DictInfoToList
            return info
        return [_info_of(info, index) if info else {} for index in range(self.num_envs)]


def _stack(space: spaces.Space, observations: list[Observation]) -> Observation:
    if isinstance(space, spaces.Dict):
        return {key: _stack(part, [o[key] for o in observations]) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_stack(part, [o[i] for o in observations]) for i, part in enumerate(space))
    return np.array(observations)


def with_rows(space: spaces.Space, batch: Observation, rows: dict[int, Observation]) -> Observation:
    """A copy of the batch, with these observations in place of those at their indices."""

    def merge(space: spaces.Space, old: Any, new: Any) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: merge(part, old[key], new[key]) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(map(merge, space, old, new))
        merged = old.astype(np.result_type(old, new))
        merged[list(rows)] = new
        return merged

    return merge(space, batch, _stack(space, list(rows.values())))


def _item(space: spaces.Space, batch: Observation, index: int) -> Observation:
    return map_leaves(lambda leaf: leaf[index], space, batch)


def _info_of(info: Info, index: int) -> Info:
    """Gymnasium has an array for each key, and under "_key" which environments gave it."""
    return {
        key: _info_of(value, index) if isinstance(value, dict) else value[index]
        for key, value in info.items()
        if isinstance(value, dict | np.ndarray)
        and not str(key).startswith("_")
        and (f"_{key}" not in info or info[f"_{key}"][index])
    }
