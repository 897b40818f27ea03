"""A saved agent, and the environment that its file names."""

import re
from typing import Any

import gymnasium as gym

from qepi_agents import storage
from qepi_agents.cli.environments import spelling_of
from qepi_agents.cli.options import AGENTS
from qepi_agents.common.base import BaseAgent
from qepi_agents.common.view import view_of
from qepi_envs.mdp.spaces import same_space
from qepi_envs.simulation.runner import make_env


def load_agent(file: str) -> BaseAgent:
    agent = AGENTS[storage.read(file, with_arrays=False).algorithm.lower()].load(file)
    view = view_of(agent)
    if not view.has_learned:
        raise ValueError(f"{file} holds an agent that has not learned anything yet.")
    if "to_state" in view.origin.hooks:
        raise ValueError(f"{file} needs your to_state function. Load it from Python.")
    return agent


def open_env(env_id: str, **kwargs: Any) -> gym.Env:
    try:
        return make_env(env_id, **kwargs)
    except TypeError as error:  # such as an argument that the environment does not take
        raise ValueError(str(error)) from error


def env_for(agent: BaseAgent, env_id: str | None, **kwargs: Any) -> gym.Env:
    """An `env_id` that only says where the saved one is from gets the saved arguments too."""
    origin = view_of(agent).origin
    saved_id = origin.env_id
    is_unknown = env_id is None and saved_id not in gym.registry
    if is_unknown and saved_id and (spelling := spelling_of(saved_id)):
        raise ValueError(
            f"{saved_id} is not registered, and a saved agent imports no module by itself. "
            f"Add --env {spelling}"
        )
    is_saved_one = re.search("[:/]", env_id or "") and str(env_id).split(":")[-1] == saved_id
    if env_id is None or (is_saved_one and not origin.changed_by):
        try:
            env = origin.remake(**kwargs)
        except TypeError as error:  # such as --render, where the environment draws nothing
            raise ValueError(str(error)) from error
    else:
        env = open_env(env_id, **kwargs)
    pairs = (env.observation_space, agent.observation_space), (env.action_space, agent.action_space)
    if not all(same_space(*pair) for pair in pairs):
        name = env_id or saved_id
        raise ValueError(f"{name} has other observations or actions than the agent learned with.")
    return env
