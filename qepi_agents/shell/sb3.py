"""What Stable-Baselines3's scripts expect of a model, provided without importing it."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import brief
from qepi_envs.handling.vector import is_vector
from qepi_envs.mdp.catalogue import map_leaves


class Callbacks:
    """Drives None, a callback, a function of (locals, globals), or a list of those."""

    def __init__(self, callback: Any, scope: dict[str, Any]) -> None:
        given = callback if isinstance(callback, list | tuple) else [callback]
        given = [item for item in given if item is not None]
        self._objects = [item for item in given if hasattr(item, "init_callback")]
        self._functions = [item for item in given if not hasattr(item, "init_callback")]
        self._scope = scope
        if not all(map(callable, self._functions)) or any(isinstance(i, type) for i in given):
            raise TypeError(
                "callback must be an instance of a Stable-Baselines3 callback, a function of "
                f"(locals, globals), or a list of those; got {brief(callback)}."
            )

    def tell(self, event: str, *args: Any) -> None:
        for item in self._objects:
            getattr(item, event)(*args)

    def start(self, agent: Any) -> None:
        self.tell("init_callback", agent)
        self.tell("on_training_start", self._scope, {})

    def step(self, record: dict[str, Any]) -> bool:
        """Report one sweep or policy update, and return whether to go on."""
        self._scope["record"] = record
        self.tell("on_rollout_start")
        self.tell("update_locals", self._scope)
        answers = [item.on_step() for item in self._objects]
        answers += [function(self._scope, {}) for function in self._functions]
        self.tell("on_rollout_end")
        return all(answer is None or answer for answer in answers)


class Logger:
    """Stands in until `set_logger`. It prints only at verbose=2."""

    def __init__(self, verbose: int) -> None:
        self.name_to_value: dict[str, Any] = {}
        self._verbose = verbose

    def record(self, key: str, value: Any, exclude: Any = None) -> None:
        self.name_to_value[key] = value

    def dump(self, step: int = 0) -> None:
        if self._verbose >= 2:
            print(*(f"{key}={value}" for key, value in self.name_to_value.items()))
        self.name_to_value.clear()

    def get_dir(self) -> None:
        return None


def as_vec_env(env: Any) -> Any:
    """A real DummyVecEnv where the script has imported Stable-Baselines3, else a look-alike."""
    if is_vector(env):
        return env
    sb3 = sys.modules.get("stable_baselines3")
    if sb3 is None:
        return OneEnv(env)
    if not sb3.common.env_util.is_wrapped(env, sb3.common.monitor.Monitor):
        env = sb3.common.monitor.Monitor(env)
    return sb3.common.vec_env.DummyVecEnv([lambda: env])


class OneEnv:
    """One environment behind Stable-Baselines3's vector calls: batched, and resetting itself."""

    num_envs = 1

    def __init__(self, env: gym.Env) -> None:
        self.envs = [env]
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self) -> Any:
        return self._batched(self.envs[0].reset()[0])

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict]]:
        observation, reward, terminated, truncated, info = self.envs[0].step(actions[0])
        done = terminated or truncated
        info = {**info, "TimeLimit.truncated": truncated and not terminated}
        if done:
            info["terminal_observation"] = observation
        observations = self.reset() if done else self._batched(observation)
        return observations, np.array([reward], np.float32), np.array([done]), [info]

    def _batched(self, observation: Any) -> Any:
        return map_leaves(lambda leaf: np.array([leaf]), self.observation_space, observation)

    def render(self, mode: str | None = None) -> Any:
        return self.envs[0].render()

    def close(self) -> None:
        self.envs[0].close()
