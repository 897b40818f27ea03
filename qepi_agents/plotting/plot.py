"""`plot`: picks the picture that suits an agent, and draws its episodes over it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from qepi_agents.common.view import view_of
from qepi_agents.evaluation import rollouts
from qepi_agents.evaluation.own_env import name_episodes, own_env, require_plan
from qepi_agents.evaluation.regret import RegretAccounts
from qepi_agents.evaluation.result import figure as rounded
from qepi_agents.planning.plan import Plan
from qepi_agents.plotting import regions
from qepi_agents.plotting.board import Board, board_of, plot_board
from qepi_agents.plotting.chart import Chart, chart_of
from qepi_agents.plotting.labels import keep_captions_plain
from qepi_agents.plotting.line import plot_line
from qepi_agents.plotting.losses import Losses, plot_losses
from qepi_agents.plotting.marks import Marks, is_noisy
from qepi_agents.plotting.plane import Plane, Section, plot_plane
from qepi_agents.trees.tree import DecisionTree
from qepi_envs.mdp.observations import unbatch
from qepi_envs.simulation.evaluator import returns_of
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT, Simulator
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.simulation.wrappers import time_limit
from qepi_envs.task import Task
from qepi_envs.types import EnvLike, Observation, PolicyLike, Predicts, VecEnv

_EPISODES = 20  # of another policy, or where steps are noisy


def plot(
    agent: Predicts,
    env: EnvLike | None = None,
    *,
    axes: tuple[int, int] = (0, 1),
    at: Mapping[int, float] | None = None,
    seed: int = 0,
    policy: PolicyLike | None = None,
) -> Any:
    """A Matplotlib figure of the agent's policy and values, with one episode drawn over them.

    Where steps are noisy, it shows instead where 20 episodes spend their time. It draws any grid,
    observations of two to eight integers, and the maps of FrozenLake and CliffWalking.

    Args:
        agent: A planner that has learned. Or a Dyna that plans with one, whose real steps are shown
            too. Or a tree from `simplify`, whose regions are drawn.
        env: Where to run the episodes, on a copy. By default the agent's own, which for a Dyna is
            the learned one, or the one that its file names. With neither, no episode is drawn.
        axes: The two axes to draw, where there are more. A Dict's come by sorted key.
        at: Where to hold each other axis, by its number. By default, where the episode starts.
        seed: Resets the first episode.
        policy: Another policy, as for `regret`. The figure then shows where that one loses
            against the agent, in 20 episodes.
    """
    if isinstance(agent, DecisionTree) and policy is None:
        plan, task = None, agent.task
    else:
        plan = require_plan(agent, "plot")
        plan.values  # noqa: B018  # fails if it has learned nothing
        task = plan.task
    single = own_env(task) if env is None else rollouts.single_env(env)
    surface = _surface(agent, task, single, policy)
    if isinstance(agent, DecisionTree) and isinstance(surface, Chart):
        surface = surface.renamed(agent.names)
    scene = _Scene(agent, task, single, surface, axes, at or {}, seed)
    if plan is None:
        figure = scene.of_tree()
    elif policy is None:
        figure = scene.of_plan(plan)
    else:
        figure = scene.of_losses(plan, rollouts.as_agent(policy), find_normaliser(env))
    keep_captions_plain(figure)
    return figure


def _surface(
    agent: Any, task: Task, env: gym.Env | None, policy: PolicyLike | None
) -> Chart | Board:
    if chart := chart_of(task):
        return chart
    # A learned environment has no map, but the real one's can be read with no step.
    board = board_of(env) or board_of(own_env(Task(task.discretizer, view_of(agent).origin)))
    if board is not None and task.discretizer.observation_space == Discrete(board.letters.size):
        return board
    instead = "read its values and greedy_actions" if policy is None else "print its regret"
    raise ValueError(
        "Only a grid, observations of two to eight integers, or the map of FrozenLake or "
        f"CliffWalking can be drawn. This agent's states have no layout: {instead}."
    )


@dataclass(frozen=True)
class _Scene:
    """What the three kinds of picture share."""

    agent: Any
    task: Task
    env: gym.Env | None
    surface: Chart | Board
    axes: tuple[int, int]
    at: Mapping[int, float]
    seed: int

    def of_plan(self, plan: Plan) -> Any:
        episodes, surface = self._episodes(), self.surface
        marks, section = self._marks(episodes), self._section(episodes)
        if isinstance(surface, Board):
            figure = plot_board(surface, plan, marks)
        elif section is None:
            figure = plot_line(plan, surface, marks)
        else:
            figure = plot_plane(Plane.through(plan, surface, section), marks)
        figure.suptitle(self._heading(self._title, episodes, section), wrap=True)
        return figure

    def of_tree(self) -> Any:
        tree = self.agent
        episodes, surface = self._episodes(), self.surface
        marks, section = self._marks(episodes), self._section(episodes)
        if isinstance(surface, Board):
            figure = regions.regions_on_board(tree.root, surface, marks)
        elif section is None:
            figure = regions.regions_on_line(tree.root, surface, marks)
        else:
            figure = regions.regions_on_plane(tree.root, surface, section, marks)
        title = f"A {tree.n_leaves}-leaf tree" + " before masks" * view_of(tree).needs_masks
        figure.suptitle(self._heading(title, episodes, section), wrap=True)
        return figure

    def of_losses(self, plan: Plan, policy: Any, offered: VecEnv | None) -> Any:
        env, surface = self.env, self.surface
        if env is None:
            raise ValueError("The policy must be run, and this agent has no environment. Pass env.")
        seeds = rollouts.episode_seeds(_EPISODES, self.seed)
        accounts = RegretAccounts(policy, self.agent, env, seeds, _cap(env), offered, on_copy=True)
        episodes = accounts.of_policy
        with Simulator.open(env, plan.discretizer.actions) as simulator:
            noisy = is_noisy(simulator, episodes[0], self.seed)
        tree = policy.root if isinstance(policy, DecisionTree) else None
        other = "the policy" if tree is None else "the tree"
        name = type(policy).__name__ if hasattr(policy, "learn") else other
        chart = surface if isinstance(surface, Chart) else None
        losses = Losses(name, plan, episodes, accounts.result(), chart, noisy, tree)
        title = f"{self._title}, on {name_episodes(episodes, env)}"
        if isinstance(surface, Board):
            return plot_losses(losses, surface, title)
        section = self._section(episodes)
        return plot_losses(losses, section and Plane.through(plan, surface, section), title)

    @property
    def _title(self) -> str:
        grid = self.task.discretizer.grid
        return view_of(self.agent).algorithm + (f", {grid} grid" if grid else "")

    def _episodes(self) -> list[Episode]:
        """One, or where steps are noisy, many."""
        if self.env is None:
            return []
        seeds, cap = rollouts.episode_seeds(_EPISODES, self.seed), _cap(self.env)
        with Simulator.open(self.env, self.task.discretizer.actions) as simulator:
            episodes = list(rollouts.run_episodes(self.agent, simulator, seeds[:1], cap))
            if is_noisy(simulator, episodes[0], self.seed):
                episodes += rollouts.run_episodes(self.agent, simulator, seeds[1:], cap)
        return episodes

    def _marks(self, episodes: list[Episode]) -> Marks:
        real = None
        if hasattr(self.agent, "transitions"):
            space = self.task.discretizer.observation_space
            real = self._places(unbatch(space, self.agent.transitions["observations"]) or [])
        seen = [observation for episode in episodes for observation in episode.observations]
        if len(episodes) == 1:
            return Marks(path=self._places([*seen, episodes[0][-1].next_observation]), real=real)
        return Marks(visited=self._places(seen) if seen else None, real=real)

    def _places(self, observations: Sequence[Observation]) -> np.ndarray:
        surface = self.surface
        return (
            np.array(observations) if isinstance(surface, Board) else surface.points(observations)
        )

    def _section(self, episodes: list[Episode]) -> Section | None:
        """None on a map, and on a line."""
        if isinstance(self.surface, Board) or self.surface.grid.ndim < 2:
            return None
        start = self._places(episodes[0].observations[:1])[0] if episodes else None
        return Section.of(self.surface, self.axes, self.at, start)

    def _heading(self, title: str, episodes: list[Episode], section: Section | None) -> str:
        if self.env is not None:
            mean = rounded(returns_of(episodes).mean())
            many = f"mean return {mean} in {len(episodes)} episodes"
            title += f", on {name_episodes(episodes, self.env)}: "
            title += many if len(episodes) > 1 else f"return {mean}"
        if section and section.note:
            title += f"\n{section.note}" + " (steps are projected onto this slice)" * bool(episodes)
        return title


def _cap(env: gym.Env) -> int:
    return time_limit(env) or STEPS_WITHOUT_LIMIT
