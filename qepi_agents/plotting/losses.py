"""Where another policy loses against a planner: on a plane, along a line, or on a map."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qepi_agents.agents.planner import Planner, task_of
from qepi_agents.evaluation.naming import axis_names, name_action
from qepi_agents.evaluation.result import Mistake, Regret, figure
from qepi_agents.plotting.board import Board, draw_arrows, draw_board
from qepi_agents.plotting.figures import BLUE, RED, new_figure
from qepi_agents.plotting.layout import Layout
from qepi_agents.plotting.line import draw_line_policy, ticks_of
from qepi_agents.plotting.plane import Plane
from qepi_envs.mdp.actions import action_weights
from qepi_envs.simulation.runner import Episode
from qepi_envs.task import Task

_BINS = 32  # per axis
_LARGEST_DOT = 220  # in square points
_SHADE = "loss per episode"


@dataclass(frozen=True)
class Losses:
    name: str  # of the policy
    planner: Planner
    episodes: list[Episode]
    result: Regret
    layout: Layout | None  # None on a map

    @cached_property
    def task(self) -> Task:
        return task_of(self.planner)

    @cached_property
    def mistakes(self) -> list[Mistake]:
        return [each for each in self.result.mistakes if np.isfinite(each.loss)]

    @cached_property
    def shares(self) -> np.ndarray:
        """What each mistake adds to the loss of the mean episode."""
        return np.array([each.loss for each in self.mistakes]) / len(self.episodes)

    @cached_property
    def places(self) -> np.ndarray:
        assert self.layout is not None
        if not self.mistakes:
            return np.empty((0, self.layout.grid.ndim))
        return self.layout.points([each.observation for each in self.mistakes])

    @cached_property
    def taken(self) -> np.ndarray:
        """The number of the planner's action that is nearest to each mistake's."""
        actions = np.array([each.action for each in self.mistakes], float)
        if not self.mistakes:
            return np.empty(0, int)
        return action_weights(self.task.discretizer.actions, actions).argmax(axis=1)


def plot_losses(losses: Losses, layout: Plane | Board | None, planner: str) -> Any:
    """With no `layout`, the grid has one axis."""
    if isinstance(layout, Board):
        picture = _on_board(losses, layout)
    else:
        picture = _on_line(losses) if layout is None else _on_plane(losses, layout)
    result = losses.result
    gap = result.gap
    earns = f"{losses.name} earns {figure(abs(gap))} {'less' if gap >= 0 else 'more'} per episode"
    picture.suptitle(f"{earns[0].upper()}{earns[1:]} than the planner\n({planner})")
    notes = list(result.notes)
    if isinstance(layout, Plane) and layout.note:
        notes.append(f"Steps are projected. The planner's actions are those at {layout.note}.")
    if notes:
        width = int(14 * picture.get_figwidth())
        picture.supxlabel(textwrap.fill(" ".join(notes), width), size="small")
    return picture


def _on_plane(losses: Losses, plane: Plane) -> Any:
    picture, (where, what) = new_figure(columns=2, height=4.6)
    x, y = losses.places[:, list(plane.axes)].T
    colours = plane.draw_policy(what, alpha=0.45)
    what.autoscale(False)
    _draw_dots(what, losses, x, y, colours[losses.taken])

    limits = what.get_xlim(), what.get_ylim()
    for episode in losses.episodes:
        path = plane.layout.points(episode.observations)
        where.plot(*plane.trace(path), color="0.55", linewidth=0.5, alpha=0.6, zorder=0)
    x = np.clip(x, *limits[0])
    y = np.clip(y, *limits[1])
    sums, xs, ys = np.histogram2d(x, y, _BINS, limits, weights=losses.shares)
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
    return picture


def _draw_dots(panel: Any, losses: Losses, x: np.ndarray, y: np.ndarray, colours: Any) -> None:
    panel.set_title(f"Best actions, and {losses.name}'s mistakes as dots", size="medium")
    if losses.mistakes:
        scale = losses.shares / losses.shares.max()
        rims = 0.7 * np.sqrt(scale)  # or small dots would be all rim
        panel.scatter(x, y, _LARGEST_DOT * scale, colours, edgecolors="black", linewidths=rims)


def _point_out(panel: Any, losses: Losses, mistake: Mistake, place: tuple[float, float]) -> None:
    did, better = (name_action(losses.task, each) for each in (mistake.action, mistake.better))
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


def _on_line(losses: Losses) -> Any:
    picture, (where, what) = new_figure(columns=2, height=4.2)
    discretizer = losses.task.discretizer
    x = losses.places[:, 0]
    ends = tuple(ticks_of(discretizer)[[0, -1]])
    where.hist(np.clip(x, *ends), _BINS, range=ends, weights=losses.shares, color=RED)
    where.set(xlabel=axis_names(losses.task)[0], ylabel=_SHADE)
    where.set_title(f"Where it loses, in {len(losses.episodes)} episodes", size="medium")
    heights = draw_line_policy(what, discretizer, where.get_xlabel(), losses.planner.greedy_actions)
    _draw_dots(what, losses, x, heights[losses.taken], RED)
    return picture


def _on_board(losses: Losses, board: Board) -> Any:
    cells = np.array([each.observation for each in losses.mistakes], int)
    sums = np.bincount(cells, losses.shares, board.letters.size)
    picture, panel = draw_board(board, sums, _SHADE, cmap="Reds", vmin=0, vmax=sums.max() or 1)
    fine = np.setdiff1d(np.flatnonzero(board.walkable), cells)
    faint = {"color": "0.75", "edgecolor": "none", "pivot": "middle", "scale": 2.6, "width": 0.05}
    draw_arrows(panel, board, fine, losses.planner.greedy_actions[fine], **faint)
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
