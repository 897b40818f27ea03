"""Where another policy loses against a planner: on a plane, along a line, or on a map."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qepi_agents.evaluation.naming import name_action
from qepi_agents.evaluation.result import Mistake, Regret, figure
from qepi_agents.planning.plan import Plan
from qepi_agents.plotting.board import Board, by_cell, draw_arrows, draw_board
from qepi_agents.plotting.chart import Chart
from qepi_agents.plotting.figures import BLUE, RED, new_figure
from qepi_agents.plotting.line import draw_line_policy
from qepi_agents.plotting.plane import Plane
from qepi_agents.plotting.regions import draw_borders
from qepi_agents.trees.nodes import Node
from qepi_envs.mdp.actions import action_weights
from qepi_envs.simulation.runner import Episode

_BINS = 32  # per axis
_LARGEST_DOT = 220  # in square points
_SHADE = "loss per episode"


@dataclass(frozen=True)
class Losses:
    name: str  # of the policy
    plan: Plan
    episodes: list[Episode]
    result: Regret
    chart: Chart | None  # None on a map
    is_noisy: bool
    tree: Node | None  # if the policy is one

    @cached_property
    def mistakes(self) -> list[Mistake]:
        return [each for each in self.result.mistakes if np.isfinite(each.loss)]

    @cached_property
    def shares(self) -> np.ndarray:
        """What each mistake adds to the loss of the mean episode."""
        return np.array([each.loss for each in self.mistakes]) / len(self.episodes)

    @cached_property
    def places(self) -> np.ndarray:
        assert self.chart is not None
        if not self.mistakes:
            return np.empty((0, self.chart.grid.ndim))
        return self.chart.points([each.observation for each in self.mistakes])

    @cached_property
    def taken(self) -> np.ndarray:
        """The number of the planner's action that is nearest to each mistake's."""
        actions = np.array([each.action for each in self.mistakes], float)
        if not self.mistakes:
            return np.empty(0, int)
        return action_weights(self.plan.discretizer.actions, actions).argmax(axis=1)


def plot_losses(losses: Losses, surface: Plane | Board | None, planner: str) -> Any:
    """With no `surface`, the grid has one axis."""
    notes: list[str] = []
    if isinstance(surface, Board):
        picture = _on_board(losses, surface)
    else:
        picture, notes = _on_line(losses) if surface is None else _on_plane(losses, surface)
    result = losses.result
    gap = result.gap
    earns = f"{losses.name} earns {figure(abs(gap))} {'less' if gap >= 0 else 'more'} per episode"
    picture.suptitle(f"{earns[0].upper()}{earns[1:]} than the planner\n({planner})")
    notes += result.notes
    if notes:
        width = int(14 * picture.get_figwidth())
        picture.supxlabel(textwrap.fill(" ".join(notes), width), size="small")
    return picture


def _on_plane(losses: Losses, plane: Plane) -> tuple[Any, list[str]]:
    """The picture, and sentences that explain its marks."""
    picture, (where, what) = new_figure(columns=2, height=4.9)
    x, y = losses.places[:, plane.axes].T
    colours = plane.draw_policy(what, alpha=0.45)
    what.autoscale(False)
    _draw_dots(what, losses, x, y, colours[losses.taken])

    limits = what.get_xlim(), what.get_ylim()
    notes = ["A dot's area is the loss of a mistake, and its colour the action that was taken."]
    paths = [plane.chart.points(episode.observations) for episode in losses.episodes]
    if losses.is_noisy:
        rings = plane.draw_time(where, np.concatenate(paths), "0.35")
        rings.set_zorder(2)
        notes.append(f"Grey rings show the {rings.get_label()}.")
    else:
        for path in paths:
            where.plot(*plane.trace(path), color="0.55", linewidth=0.5, alpha=0.6, zorder=0)
        notes.append("Grey lines are the episodes.")
    if losses.tree is not None:
        borders = draw_borders(what, losses.tree, plane.chart, plane.section)
        notes.append(f"Purple lines are the {borders.get_label()}.")
    if np.isnan(plane.values).any():
        notes.append("Hatched cells are observations that never occurred.")
    if held := plane.section.note:
        notes.append(f"Steps are projected. The planner's actions are those at {held}.")
    x = np.clip(x, *limits[0])
    y = np.clip(y, *limits[1])
    bins = np.minimum(plane.values.shape, _BINS)
    sums, xs, ys = np.histogram2d(x, y, bins, limits, weights=losses.shares)
    shown = np.ma.masked_array(sums, sums <= sums.max() / 50).T
    mesh = where.pcolormesh(xs, ys, shown, cmap="Reds", vmin=0, vmax=sums.max() or 1, alpha=0.9)
    picture.colorbar(mesh, ax=where, label=_SHADE)
    where.set(xlim=limits[0], ylim=limits[1], xlabel=what.get_xlabel(), ylabel=what.get_ylabel())
    where.set_title(f"Where it loses, in {len(losses.episodes)} episodes", size="medium")
    if losses.mistakes:
        across, up = np.unravel_index(sums.argmax(), sums.shape)
        inside = (xs[across] <= x) & (x <= xs[across + 1]) & (ys[up] <= y) & (y <= ys[up + 1])
        worst = int(inside.argmax())  # they come costliest first
        _point_out(where, losses, losses.mistakes[worst], (x[worst], y[worst]))
        notes.append("The arrow points to the worst mistake in the costliest cell.")
    return picture, notes


def _draw_dots(panel: Any, losses: Losses, x: np.ndarray, y: np.ndarray, colours: Any) -> None:
    panel.set_title(f"Best actions, and {losses.name}'s mistakes as dots", size="medium")
    if losses.mistakes:
        scale = losses.shares / losses.shares.max()
        rims = 0.7 * np.sqrt(scale)  # or small dots would be all rim
        panel.scatter(x, y, _LARGEST_DOT * scale, colours, edgecolors="black", linewidths=rims)


def _point_out(panel: Any, losses: Losses, mistake: Mistake, place: tuple[float, float]) -> None:
    did, better = (name_action(losses.plan.task, each) for each in (mistake.action, mistake.better))
    low = place[1] < np.mean(panel.get_ylim())
    left = place[0] < np.mean(panel.get_xlim())
    panel.annotate(
        f"{losses.name}: {did}\nthe planner: {better}",
        place,
        (0.03 if left else 0.97, 0.97 if low else 0.03),  # in the other half, so as not to hide it
        textcoords="axes fraction",
        ha="left" if left else "right",
        va="top" if low else "bottom",
        bbox={"facecolor": "white", "edgecolor": "0.3", "boxstyle": "round"},
        arrowprops={"arrowstyle": "->", "shrinkB": 4},
    )


def _on_line(losses: Losses) -> tuple[Any, list[str]]:
    picture, (where, what) = new_figure(columns=2, height=4.2)
    chart = losses.chart
    assert chart is not None
    x = losses.places[:, 0]
    ticks = chart.grid.ticks(0)
    ends = ticks[0], ticks[-1]
    where.hist(np.clip(x, *ends), _BINS, range=ends, weights=losses.shares, color=RED)
    where.set(xlabel=chart.names[0], ylabel=_SHADE)
    where.set_title(f"Where it loses, in {len(losses.episodes)} episodes", size="medium")
    heights = draw_line_policy(what, chart, losses.plan.greedy_actions(), ticks)
    _draw_dots(what, losses, x, heights[losses.taken], RED)
    return picture, ["The line is the planner's policy. A dot's area is the loss of a mistake."]


def _on_board(losses: Losses, board: Board) -> Any:
    cells = np.array([each.observation for each in losses.mistakes], int)
    sums = np.bincount(cells, losses.shares, board.letters.size)
    picture, panel = draw_board(board, sums, _SHADE, cmap="Reds", vmin=0, vmax=sums.max() or 1)
    fine = np.setdiff1d(np.flatnonzero(board.walkable), cells)
    faint = {"color": "0.75", "edgecolor": "none", "pivot": "middle", "scale": 2.6, "width": 0.05}
    draw_arrows(panel, board, fine, by_cell(board, losses.plan)[1][fine], **faint)
    wrong, worst = np.unique(cells, return_index=True)
    better = np.array([losses.mistakes[each].better for each in worst], int)
    draw_arrows(panel, board, wrong, better, color=BLUE, edgecolor="white", scale=2.2)
    draw_arrows(
        panel, board, wrong, losses.taken[worst], color="black", edgecolor="white", scale=2.2
    )
    panel.set_xlabel(
        f"Black arrows are {losses.name}'s mistakes, and blue ones what the planner does instead.\n"
        f"Grey ones are the planner's elsewhere. {panel.get_xlabel()}",
        size="small",
    )
    return picture
