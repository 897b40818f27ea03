"""What `get_env` returns."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.mdp.observations import map_leaves
from qepi_envs.simulation.vector import first_env, is_vector


def as_vec_env(env: Any) -> Any:
    """A real VecEnv where the script has imported Stable-Baselines3, else a look-alike."""
    sb3 = sys.modules.get("stable_baselines3")
    if is_vector(env):
        if sb3 is None or not isinstance(env, gym.vector.VectorEnv):
            return env
        env = first_env(env)  # Stable-Baselines3 cannot step Gymnasium's kind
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
        self.observation_space = env.observation_space
        self.action_space = env.action_space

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
