"""`plot`: picks the picture that suits an agent, and draws an episode over it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents import rollouts
from qepi_agents.common.agent import Agent, snapshot
from qepi_agents.evaluation.regret import Match
from qepi_agents.naming import axis_names, points
from qepi_agents.plotting.board import board_of, plot_board
from qepi_agents.plotting.line import plot_line
from qepi_agents.plotting.losses import Losses, plot_losses
from qepi_agents.plotting.plane import Plane, plot_plane
from qepi_envs.errors import brief
from qepi_envs.simulation.copying import private_env
from qepi_envs.simulation.layers import time_limit
from qepi_envs.simulation.vector import find_normaliser

_EPISODES = 20  # of another policy


def plot(
    agent: Agent,
    env: Any = None,
    *,
    axes: tuple[int, int] = (0, 1),
    at: Mapping[int, float] | None = None,
    seed: int = 0,
    policy: Any = None,
) -> Any:
    """A Matplotlib figure of the agent's policy and values, with one episode drawn over them.

    It draws any grid, and the maps of FrozenLake and CliffWalking.

    Args:
        agent: One that has learned.
        env: Where to play the episode, on a copy. By default the agent's own, or the one that its
            file names. With neither, no episode is drawn.
        axes: The two axes to draw, of a grid that has more.
        at: Where to hold each other axis, by its number. By default, at its middle.
        seed: Resets the episode.
        policy: Another policy, as for `regret`. The figure then shows where that one loses
            against the agent, in 20 episodes.
    """
    if not isinstance(agent, Agent):
        raise TypeError(f"plot draws VI, SoftVI, PI or QEPI agents; got {brief(agent)}.")
    values, saved = agent.values, snapshot(agent)
    interface, stage = saved.task.interface, _stage(agent, env)
    grid = interface.grid
    board = board_of(stage) if grid is None else None
    if grid is None and (board is None or board.letters.size != values.size):
        instead = "read its values and greedy_actions" if policy is None else "print its regret"
        raise ValueError(
            "Only a grid, or the map of FrozenLake or CliffWalking, can be drawn. This agent's "
            f"states have no layout: {instead}."
        )
    plane = Plane.of(agent, axes, at) if grid is not None and grid.ndim > 1 else None
    title, path = f"{saved.algorithm}, {grid} grid" if grid else saved.algorithm, None
    if stage is not None and stage.spec:
        title += f", on {stage.spec.id}"
    if policy is not None:
        losses = _losses(policy, agent, stage, find_normaliser(env), seed)
        return plot_losses(losses, plane or board, title)
    if stage is not None:
        steps = list(rollouts.play(agent, private_env(stage), seed, _cap(stage)))
        seen = [*(step.observation for step in steps), steps[-1].successor]
        path = np.array(seen) if grid is None else points(interface, seen)
        title += f": return {sum(step.reward for step in steps):.1f}"
    if plane is not None:
        return plot_plane(plane, title, path)
    if board is not None:
        figure = plot_board(board, values, agent.greedy_actions, path)
    else:
        figure = plot_line(interface, axis_names(saved.task)[0], values, agent.greedy_actions, path)
    figure.suptitle(title)
    return figure


def _losses(policy: Any, agent: Agent, stage: gym.Env | None, offered: Any, seed: int) -> Losses:
    if stage is None:
        raise ValueError("The policy must be played, and this agent has no environment. Pass env.")
    seeds = rollouts.episode_seeds(_EPISODES, seed)
    match = Match.play(policy, agent, private_env(stage), seeds, _cap(stage), offered)
    name = type(policy).__name__ if hasattr(policy, "learn") else "the policy"
    return Losses(name, agent, match.played, match.result())


def _cap(env: gym.Env) -> int:
    return time_limit(env) or 1000


def _stage(agent: Agent, env: Any) -> gym.Env | None:
    task = snapshot(agent).task
    if env is not None or task.env is not None:
        return rollouts.single_env(task.env if env is None else env)
    with suppress(ValueError):
        return task.origin.remake()
    return None
