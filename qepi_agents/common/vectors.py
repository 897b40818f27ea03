"""Any environment behind Stable-Baselines3's vector calls: batched, and resetting itself."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.errors import BrokenEnvError
from qepi_envs.mdp.observations import map_leaves, quick_copy
from qepi_envs.simulation.runner import checked

Info = dict[str, Any]
VectorStep = tuple[Any, np.ndarray, np.ndarray, list[Info]]  # observations, rewards, dones, infos


class EnvList:
    """Environments that are stepped in turn, as by `DummyVecEnv`, which would import torch."""

    def __init__(self, envs: Sequence[gym.Env]) -> None:
        self.envs = list(envs)
        self.num_envs = len(envs)
        self.observation_space = envs[0].observation_space
        self.action_space = envs[0].action_space
        self.reset_infos: list[Info] = [{} for _ in envs]
        self._seed: int | None = None

    def seed(self, seed: int | None = None) -> None:
        """For the next `reset`, where environment i gets `seed + i`."""
        self._seed = seed

    def reset(self) -> Any:
        seed = self._seed
        self._seed = None
        observations = [
            self._reset(index, None if seed is None else seed + index)
            for index in range(self.num_envs)
        ]
        return _stack(self.observation_space, observations)

    def step(self, actions: np.ndarray) -> VectorStep:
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

    def has_attr(self, name: str) -> bool:
        return self.envs[0].has_wrapper_attr(name)

    def env_method(self, name: str, *args: Any, **kwargs: Any) -> list[Any]:
        return [env.get_wrapper_attr(name)(*args, **kwargs) for env in self.envs]

    def render(self, mode: str | None = None) -> Any:
        return self.envs[0].render()

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _reset(self, index: int, seed: int | None) -> Any:
        result = self.envs[index].reset(seed=seed)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise BrokenEnvError("reset must return (observation, info), as Gymnasium's does.")
        observation, self.reset_infos[index] = result
        return observation


class GymnasiumVector:
    """One of Gymnasium's vector environments, in any of its three autoreset modes.

    In the default mode, an environment spends the step after its episode's end on the reset.
    `resetting` marks those for which the last step was such a one, and no transition.
    """

    def __init__(self, venv: gym.vector.VectorEnv) -> None:
        self.venv = venv
        self.num_envs = venv.num_envs
        self.observation_space = venv.single_observation_space
        self.action_space = venv.single_action_space
        self.reset_infos: list[Info] = [{} for _ in range(self.num_envs)]
        self.resetting = np.zeros(self.num_envs, bool)
        self.envs = getattr(venv.unwrapped, "envs", ())  # those that are in this process
        self._ended = np.zeros(self.num_envs, bool)
        self._seed: int | None = None
        # Environments of one class share their metadata, so the attribute is the better witness.
        listed = venv.metadata.get("autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP)
        self._mode = gym.vector.AutoresetMode(getattr(venv.unwrapped, "autoreset_mode", listed))

    def seed(self, seed: int | None = None) -> None:
        """For the next `reset`."""
        self._seed = seed

    def reset(self) -> Any:
        observations, info = self.venv.reset(seed=self._seed)
        self._seed = None
        self._ended = np.zeros(self.num_envs, bool)
        self.reset_infos = self._by_env(info)
        return observations

    def step(self, actions: np.ndarray) -> VectorStep:
        observations, rewards, terminated, truncated, info = self.venv.step(actions)
        dones = terminated | truncated
        infos = self._by_env(info)
        for index in np.flatnonzero(dones).tolist():
            self.reset_infos[index] = infos[index]
            if self._mode is gym.vector.AutoresetMode.SAME_STEP:
                final = infos[index].pop("final_obs")
                infos[index] = infos[index] | infos[index].pop("final_info", {})
            else:
                final = quick_copy(_item(self.observation_space, observations, index))
            infos[index]["terminal_observation"] = final
            infos[index]["TimeLimit.truncated"] = not terminated[index]
        if self._mode is gym.vector.AutoresetMode.NEXT_STEP:
            self.resetting = self._ended
            self._ended = dones
        elif self._mode is gym.vector.AutoresetMode.DISABLED and dones.any():
            observations, info = self.venv.reset(options={"reset_mask": dones})
            self.reset_infos = self._by_env(info)
        return observations, rewards, dones, infos

    def has_attr(self, name: str) -> bool:
        base = self.venv.unwrapped
        return hasattr(base, "call") and all(base.call("has_wrapper_attr", name))

    def env_method(self, name: str, *args: Any, **kwargs: Any) -> list[Any]:
        base: Any = self.venv.unwrapped
        return list(base.call(name, *args, **kwargs))

    def render(self, mode: str | None = None) -> Any:
        return self.venv.render()

    def close(self) -> None:
        self.venv.close()

    def _by_env(self, info: Info) -> list[Info]:
        return [_info_of(info, index) for index in range(self.num_envs)]


def _stack(space: spaces.Space, observations: list[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _stack(part, [o[key] for o in observations]) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_stack(part, [o[i] for o in observations]) for i, part in enumerate(space))
    return np.array(observations)


def _item(space: spaces.Space, batch: Any, index: int) -> Any:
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
