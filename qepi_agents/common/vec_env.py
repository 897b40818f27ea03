"""What `get_env` returns."""

import sys
from functools import partial
from typing import Any

import gymnasium as gym

from qepi_agents.common.vectors import EnvList
from qepi_envs.simulation.vector import first_env, is_vector


def as_vec_env(env: Any) -> Any:
    """A real VecEnv where the script has imported Stable-Baselines3, else a look-alike."""
    sb3 = sys.modules.get("stable_baselines3")
    if sb3 is not None and isinstance(env, gym.vector.VectorEnv):
        env = first_env(env)  # Stable-Baselines3 cannot step Gymnasium's kind
    if not is_vector(env):
        env = EnvList([env])
    if sb3 is None or not isinstance(env, EnvList):
        return env

    def monitored(single: gym.Env) -> gym.Env:
        monitor = sb3.common.monitor.Monitor
        return single if sb3.common.env_util.is_wrapped(single, monitor) else monitor(single)

    try:
        return sb3.common.vec_env.DummyVecEnv([partial(monitored, single) for single in env.envs])
    except NotImplementedError:  # its vectors cannot hold a Dict or a Tuple within another
        return env
