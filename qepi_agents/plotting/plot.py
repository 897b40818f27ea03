"""`plot`: picks the picture that suits an agent, and draws an episode over it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents.agents.planner import Planner, task_of
from qepi_agents.common.base import saved_form
from qepi_agents.evaluation import rollouts
from qepi_agents.evaluation.naming import axis_names
from qepi_agents.evaluation.regret import RegretAccounts
from qepi_agents.plotting.board import board_of, plot_board
from qepi_agents.plotting.layout import layout_of
from qepi_agents.plotting.line import plot_line
from qepi_agents.plotting.losses import Losses, plot_losses
from qepi_agents.plotting.plane import Plane, plot_plane
from qepi_envs.errors import brief
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT, Simulator
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.simulation.wrappers import time_limit

_EPISODES = 20  # of another policy


def plot(
    agent: Planner,
    env: Any = None,
    *,
    axes: tuple[int, int] = (0, 1),
    at: Mapping[int, float] | None = None,
    seed: int = 0,
    policy: Any = None,
) -> Any:
    """A Matplotlib figure of the agent's policy and values, with one episode drawn over them.

    It draws any grid, observations of two to eight integers, and the maps of FrozenLake and
    CliffWalking.

    Args:
        agent: One that has learned.
        env: Where to run the episode, on a copy. By default the agent's own, or the one that its
            file names. With neither, no episode is drawn.
        axes: The two axes to draw, where there are more. A Dict's come by sorted key.
        at: Where to hold each other axis, by its number. By default, where the episode starts.
        seed: Resets the episode.
        policy: Another policy, as for `regret`. The figure then shows where that one loses
            against the agent, in 20 episodes.
    """
    if not isinstance(agent, Planner):
        raise TypeError(f"plot draws the tables of VI, SoftVI, PI or QEPI; got {brief(agent)}.")
    values = agent.values
    task = task_of(agent)
    grid = task.discretizer.grid
    single = _env_to_run(agent, env)
    layout = layout_of(agent)
    board = board_of(single) if layout is None else None
    if layout is None and (board is None or board.letters.size != values.size):
        instead = "read its values and greedy_actions" if policy is None else "print its regret"
        raise ValueError(
            "Only a grid, observations of two to eight integers, or the map of FrozenLake or "
            f"CliffWalking can be drawn. This agent's states have no layout: {instead}."
        )
    title = saved_form(agent).algorithm + (f", {grid} grid" if grid else "")
    if single is not None and single.spec:
        title += f", on {single.spec.id}"

    def plane_through(episode: Episode | None) -> Plane | None:
        if layout is None or layout.grid.ndim < 2:
            return None
        start = layout.points(episode.observations[:1])[0] if episode else None
        return Plane.through(layout, axes, at or {}, start)

    if policy is not None:
        policy = rollouts.as_agent(policy)
        comparison = _comparison(policy, agent, single, find_normaliser(env), seed)
        name = type(policy).__name__ if hasattr(policy, "learn") else "the policy"
        losses = Losses(name, agent, comparison.of_policy, comparison.result(), layout)
        return plot_losses(losses, plane_through(losses.episodes[0]) or board, title)
    episode = path = None
    if single is not None:
        seeds = rollouts.episode_seeds(1, seed)
        with Simulator.open(single, task.discretizer.actions) as simulator:
            (episode,) = rollouts.run_episodes(agent, simulator, seeds, _max_steps(single))
        seen = [*episode.observations, episode[-1].next_observation]
        path = np.array(seen) if layout is None else layout.points(seen)
        title += f": return {episode.total:.1f}"
    if plane := plane_through(episode):
        return plot_plane(plane, title, path)
    if board is not None:
        figure = plot_board(board, values, agent.greedy_actions, path)
    else:
        figure = plot_line(
            task.discretizer, axis_names(task)[0], values, agent.greedy_actions, path
        )
    figure.suptitle(title)
    return figure


def _comparison(
    policy: Any, agent: Planner, env: gym.Env | None, offered: Any, seed: int
) -> RegretAccounts:
    if env is None:
        raise ValueError("The policy must be run, and this agent has no environment. Pass env.")
    seeds = rollouts.episode_seeds(_EPISODES, seed)
    return RegretAccounts(policy, agent, env, seeds, _max_steps(env), offered, on_copy=True)


def _max_steps(env: gym.Env) -> int:
    return time_limit(env) or STEPS_WITHOUT_LIMIT


def _env_to_run(agent: Planner, env: Any) -> gym.Env | None:
    task = task_of(agent)
    if env is not None or task.env is not None:
        return rollouts.single_env(task.env if env is None else env)
    with suppress(ValueError):
        return task.origin.remake()
    return None
