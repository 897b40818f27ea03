"""`plot`: picks the picture that suits an agent, and draws an episode over it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents import rollouts
from qepi_agents.pictures.board import board_of, plot_board
from qepi_agents.pictures.line import plot_line
from qepi_agents.pictures.plane import Plane, plot_plane
from qepi_agents.shell.agent import Agent, snapshot
from qepi_envs.errors import brief
from qepi_envs.handling.copying import private_env
from qepi_envs.handling.layers import time_limit


def plot(
    agent: Agent,
    env: Any = None,
    *,
    axes: tuple[int, int] = (0, 1),
    at: Mapping[int, float] | None = None,
    seed: int = 0,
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
    """
    if not isinstance(agent, Agent):
        raise TypeError(f"plot draws VI, SoftVI, PI or QEPI agents; got {brief(agent)}.")
    values, saved = agent.values, snapshot(agent)
    interface, env = saved.task.interface, _stage(agent, env)
    grid, board = interface.grid, board_of(env)
    if grid is None and (board is None or board.letters.size != values.size):
        raise ValueError(
            "Only a grid, or the map of FrozenLake or CliffWalking, can be drawn. This agent's "
            "states have no layout: read its values and greedy_actions."
        )
    plane = Plane.of(agent, axes, at) if grid is not None and grid.ndim > 1 else None
    title, path = f"{saved.algorithm}, {grid} grid" if grid else saved.algorithm, None
    if env is not None:
        own = private_env(env)
        steps = list(rollouts.play(agent, own, seed, time_limit(env) or 1000))
        path = np.array([*(step.observation for step in steps), steps[-1].successor])
        if grid is not None:
            numbered = isinstance(env.observation_space, gym.spaces.Discrete)
            path = grid.vertices()[path] if numbered else interface.states(path)
        name = f", on {env.spec.id}" if env.spec else ""
        title += f"{name}: return {sum(step.reward for step in steps):.1f}"
    if plane is not None:
        return plot_plane(plane, title, path)
    if board is not None and grid is None:
        figure = plot_board(board, values, agent.greedy_actions, path)
    else:
        figure = plot_line(interface, values, agent.greedy_actions, path)
    figure.suptitle(title)
    return figure


def _stage(agent: Agent, env: Any) -> gym.Env | None:
    task = snapshot(agent).task
    if env is not None or task.env is not None:
        return rollouts.single_env(task.env if env is None else env)
    with suppress(ValueError):
        return task.origin.remake()
    return None
