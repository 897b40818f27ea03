"""The route for an `MDPEnv`, which is a model already."""

import gymnasium as gym

from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.env import MDPEnv
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.interface import Interface
from qepi_envs.simulation.layers import active_layers


def applies(env: gym.Env) -> bool:
    return isinstance(env.unwrapped, MDPEnv) and not active_layers(env)


def plan(subject: Subject) -> Plan | None:
    if not applies(subject.env):
        return None
    mdp = subject.env.unwrapped.mdp  # type: ignore[attr-defined]
    idle = store_of(mdp).interface.idle_action
    return Plan.of(mdp, Interface.counting(mdp.n_states, mdp.n_actions, idle, mdp.grid))
