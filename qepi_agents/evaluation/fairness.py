"""Checks that a policy and a planner mean the same by an environment's numbers."""

from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents.common.agent import Agent, predictor_of, snapshot
from qepi_agents.rollouts import Episode
from qepi_envs.errors import brief
from qepi_envs.simulation.layers import active_layers

_ASPECTS = ("shape", "start", "n", "low", "high")
_ADVICE = (
    "Pass the environment that the planner learned on. If the policy was trained under a wrapper "
    "that changes observations or actions, do the same within its predict."
)


def check_planner(planner: Any, env: gym.Env) -> None:
    if not isinstance(planner, Agent):
        raise TypeError(
            f"planner must be a VI, SoftVI, PI or QEPI agent; got {brief(planner)}. The order is "
            "regret(policy, planner, env), and RegretCallback(planner, env)."
        )
    predictor_of(planner)  # fails if it has learned nothing
    for name in ("observation_space", "action_space"):
        if difference := _difference("planner", planner, env, name):
            raise ValueError(difference)


def check_setting(policy: Any, planner: Agent, env: gym.Env) -> list[str]:
    """Refuses what must be wrong, and returns sentences on what may be."""
    if not hasattr(policy, "predict"):
        raise TypeError(
            f"policy must have a predict that returns (action, state); got {brief(policy)}. "
            "For a function, write SimpleNamespace(predict=lambda obs: (rule(obs), None))."
        )
    if difference := _difference("policy", policy, env, "action_space"):
        raise ValueError(difference)
    doubts = [_difference("policy", policy, env, "observation_space")]
    if (learned := snapshot(planner).task.single) is not None:
        then, now = ({type(x).__name__ for x in active_layers(each)} for each in (learned, env))
        if odd := " or ".join(sorted(then ^ now)):
            doubts.append(f"Only one of env and the planner's own has {odd}. {_ADVICE}")
    return list(filter(None, doubts))


def check_actions(episodes: list[Episode], space: gym.Space) -> None:
    for step in (step for episode in episodes for step in episode):
        if np.size(step.action) != np.prod(space.shape or 1) or np.isnan(step.action).any():
            raise ValueError(f"predict gave the action {brief(step.action)}, for {space}.")


def trains_on(policy: Any, env: gym.Env) -> bool:
    """Whether to play there would cut into the episodes of its training."""
    if isinstance(policy, Agent) or not hasattr(policy, "get_env"):  # ours never step theirs
        return False
    return any(each.unwrapped is env.unwrapped for each in getattr(policy.get_env(), "envs", ()))


def _difference(role: str, agent: Any, env: gym.Env, name: str) -> str:
    """Bounds count too, since they show a wrapper that rescales."""
    learned, given = getattr(agent, name, None), getattr(env, name)
    if not isinstance(learned, gym.Space) or all(
        np.array_equal(getattr(learned, each, 0), getattr(given, each, 0)) for each in _ASPECTS
    ):
        return ""
    return f"The {role}'s {name} is {learned}, but this environment's is {given}. {_ADVICE}"
