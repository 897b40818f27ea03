"""The regions of a decision tree: a colour for each action, and a border around each leaf."""

import dataclasses
from typing import Any

import numpy as np

from qepi_agents.plotting.board import Board, draw_arrows, draw_board, draw_board_marks
from qepi_agents.plotting.chart import Chart, Lattice
from qepi_agents.plotting.figures import new_figure
from qepi_agents.plotting.line import draw_line_marks, draw_line_policy
from qepi_agents.plotting.marks import Marks
from qepi_agents.plotting.plane import Plane, Section, add_legend
from qepi_agents.trees.nodes import Node, actions_for, leaf_numbers

BORDERS = "borders of the tree's rules"
_PIXELS = 400  # per axis


def regions_on_plane(root: Node, chart: Chart, section: Section, marks: Marks) -> Any:
    figure, panel = new_figure(height=4.8)
    pixels, numbers = _pixels(chart, section)
    choices = actions_for(root, numbers).reshape([pixels.shape[axis] for axis in section.axes])
    plane = Plane(chart, pixels, section, np.zeros(choices.shape), choices)
    plane.draw_policy(panel)
    handles = [draw_borders(panel, root, chart, section), *plane.draw_episodes(panel, marks)]
    add_legend(figure, handles)
    return figure


def draw_borders(panel: Any, root: Node, chart: Chart, section: Section) -> Any:
    """Returns the line, for a legend."""
    pixels, numbers = _pixels(chart, section)
    ticks = [pixels.ticks(axis) for axis in section.axes]
    leaves = leaf_numbers(root, numbers).reshape(list(map(len, ticks)))
    half = np.array([each[1] - each[0] for each in ticks]) / 2
    pieces = []
    for across, along in (np.eye(2), np.eye(2)[::-1]):
        rows, columns = np.nonzero(np.diff(leaves, axis=across.argmax()))
        middles = np.column_stack([ticks[0][rows], ticks[1][columns]]) + half * across
        ends = middles - half * along, middles + half * along, middles * np.nan
        pieces.append(np.stack(ends, axis=1).reshape(-1, 2))
    panel.autoscale(False)
    return panel.plot(*np.concatenate(pieces).T, color="#5B2A86", linewidth=1.3, label=BORDERS)[0]


def regions_on_line(root: Node, chart: Chart, marks: Marks) -> Any:
    figure, panel = new_figure()
    ticks = dataclasses.replace(chart.grid, shape=(_PIXELS,)).ticks(0)
    numbers = chart.numbers(ticks[:, None])
    choices = actions_for(root, numbers)
    heights = draw_line_policy(panel, chart, choices, ticks)
    changes = np.flatnonzero(np.diff(leaf_numbers(root, numbers)))
    for number, place in enumerate((ticks[changes] + ticks[changes + 1]) / 2):
        panel.axvline(place, color="0.5", linestyle=":", label=None if number else BORDERS)
    draw_line_marks(panel, ticks, heights[choices], marks)
    return figure


def regions_on_board(root: Node, board: Board, marks: Marks) -> Any:
    states = np.arange(board.letters.size)[:, None]
    figure, panel = draw_board(board, leaf_numbers(root, states) + 1, "leaf", cmap="viridis")
    draw_board_marks(panel, board, marks)
    cells = np.flatnonzero(board.walkable)
    draw_arrows(
        panel, board, cells, actions_for(root, states)[cells], color="white", pivot="middle"
    )
    return figure


def _pixels(chart: Chart, section: Section) -> tuple[Any, np.ndarray]:
    """A grid to draw on, and the observation's numbers at each of its vertices in the section."""
    grid = chart.grid
    if not isinstance(chart, Lattice):
        grid = dataclasses.replace(grid, shape=(_PIXELS,) * grid.ndim)
    drawn = np.meshgrid(*map(grid.ticks, section.axes), indexing="ij")
    places = np.tile(section.point, (drawn[0].size, 1))
    places[:, list(section.axes)] = np.reshape(drawn, (2, -1)).T
    return grid, chart.numbers(places)
