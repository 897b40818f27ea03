"""The route for an `MDPEnv`, which is a model already."""

import gymnasium as gym

from qepi_envs.handling.layers import active_layers
from qepi_envs.mdp.env import MDPEnv
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.interface import Interface
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan


def plan(env: gym.Env, options: Options) -> Plan | None:
    if not isinstance(env.unwrapped, MDPEnv) or active_layers(env):
        return None
    mdp = env.unwrapped.mdp
    idle = store_of(mdp).interface.idle_action
    return Plan(Interface.counting(mdp.n_states, mdp.n_actions, idle, mdp.grid), mdp)
