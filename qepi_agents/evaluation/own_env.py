"""The environment in which a tool runs a planner's episodes, when the user passes none."""

import math
from contextlib import suppress
from typing import Any

import gymnasium as gym

from qepi_agents.common.view import view_of
from qepi_agents.evaluation.rollouts import single_env
from qepi_agents.planning.plan import Plan
from qepi_envs.errors import brief
from qepi_envs.finite import mdp_of
from qepi_envs.learned.env import LearnedEnv, fit_of
from qepi_envs.mdp.env import MDPEnv
from qepi_envs.simulation.copying import CopyError, private_env
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT
from qepi_envs.simulation.wrappers import time_limit
from qepi_envs.task import Task


def require_plan(planner: Any, tool: str) -> Plan:
    """A Dyna that was loaded gets its learned environment back, and with that its model."""
    view = view_of(planner)
    if view and view.policy is None and not view.has_learned:
        raise RuntimeError("The agent has not learned anything yet. Call learn() first.")
    if view is None or view.plan is None:
        is_dyna = view is not None and view.algorithm == "Dyna"
        advice = " For tables of its model, use VI(dyna.learned_env).learn()." * is_dyna
        raise TypeError(
            f"{tool} needs the tables of a planner: VI, SoftVI, PI, QEPI, or a Dyna that plans "
            f"with one of those. Got {brief(planner)}.{advice}"
        )
    if view.plan.task.model is None and hasattr(planner, "learned_env"):
        planner.planner.set_env(planner.learned_env)
    return view.plan


def own_env(task: Task) -> gym.Env | None:
    """One to copy: the one that was modelled, the bare MDP, or the one that a file names."""
    if task.single is not None:
        with suppress(CopyError):  # a model from dynamics= needs no copy
            private_env(task.single)
            return task.single
        return None
    if task.env is not None:
        return single_env(task.env)
    with suppress(TypeError, ValueError):  # an MDP on a grid has none, and a file may name none
        return task.origin.remake() if task.model is None else single_env(mdp_of(task.model))
    return None


def episode_cap(plan: Plan, env: gym.Env) -> int:
    """The steps after which an episode is cut."""
    model = plan.task.model
    own = model.get().limits.own if model and model.is_built else math.inf
    return time_limit(env) or (int(own) if own < math.inf else plan.horizon or STEPS_WITHOUT_LIMIT)


def name_episodes(episodes: list[Episode], env: gym.Env) -> str:
    """Where they ran, and whether we cut them."""
    name = env.spec.id if env.spec else type(env.unwrapped).__name__
    if isinstance(env.unwrapped, MDPEnv):
        name = "the MDP"
    elif isinstance(env.unwrapped, LearnedEnv):  # its episodes say nothing of other starts
        starts = int(fit_of(env.unwrapped).log.starts.sum())
        name = f"the learned environment ({starts:,} logged start{'s' * (starts != 1)})"
    cut = [len(each) for each in episodes if not (each[-1].terminated or each[-1].truncated)]
    return f"{name}, cut at {cut[0]:,} steps" if cut else name
