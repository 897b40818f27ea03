"""A saved agent, and the environment that its file names."""

from typing import Any

import gymnasium as gym

from qepi_agents import storage
from qepi_agents.cli.options import AGENTS
from qepi_agents.common.base import BaseAgent, saved_form
from qepi_envs.mdp.spaces import same_space
from qepi_envs.simulation.runner import make_env


def load_agent(file: str) -> BaseAgent:
    agent = AGENTS[storage.read(file, with_arrays=False).algorithm.lower()].load(file)
    saved = saved_form(agent)
    if not saved.arrays:
        raise ValueError(f"{file} holds an agent that has not learned anything yet.")
    if "to_state" in saved.origin.hooks:
        raise ValueError(f"{file} needs your to_state function. Load it from Python.")
    return agent


def env_for(agent: BaseAgent, env_id: str | None, **kwargs: Any) -> gym.Env:
    try:
        origin = saved_form(agent).origin
        env = origin.remake(**kwargs) if env_id is None else make_env(env_id, **kwargs)
    except TypeError as error:  # such as --render, where the environment draws nothing
        raise ValueError(str(error)) from error
    pairs = (env.observation_space, agent.observation_space), (env.action_space, agent.action_space)
    if not all(same_space(*pair) for pair in pairs):
        name = env_id or origin.env_id
        raise ValueError(f"{name} has other observations or actions than the agent learned with.")
    return env
