"""The policy and values over two axes of the phase space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.common.view import plan_of
from qepi_agents.errors import import_extra
from qepi_agents.evaluation.naming import action_names
from qepi_agents.planning.plan import Plan
from qepi_agents.plotting.chart import Chart, Index, Lattice, chart_of
from qepi_agents.plotting.figures import BLUE, GREY, ORANGE, RED, new_figure
from qepi_agents.plotting.marks import REAL_STEPS, Marks, draw_rings
from qepi_envs.mdp.grid import Grid
from qepi_envs.types import Predicts

_MOST_LABELS = 13
_MOST_PIXELS = 1500  # per axis; a finer grid is thinned
_MOST_RINGS = 32  # per axis
_PANEL = 250  # points across, roughly
_HATCH = {"hatch": "xxx", "edgecolor": "0.7", "facecolor": "white"}


class Section(NamedTuple):
    """The two axes that are drawn, and where the others are held."""

    axes: tuple[int, int]
    slices: Index
    point: np.ndarray  # with 0 for the axes that are drawn
    note: str

    @classmethod
    def of(
        cls, chart: Chart, axes: tuple[int, int], at: Mapping[int, float], start: np.ndarray | None
    ) -> "Section":
        """Other axes are held at the vertex nearest to `at[axis]`, to `start` or to the middle."""
        grid = chart.grid
        check_axes(grid, axes, at)
        index: list[Any] = [slice(None, None, 1 + (n - 1) // _MOST_PIXELS) for n in grid.shape]
        point = np.zeros(grid.ndim)
        notes = []
        for axis in sorted(set(range(grid.ndim)) - set(axes)):
            ticks = grid.ticks(axis)
            wanted = at.get(axis, (ticks[0] + ticks[-1]) / 2 if start is None else start[axis])
            if axis in grid.periodic and not ticks[0] <= wanted <= ticks[-1]:
                wanted = ticks[0] + (wanted - ticks[0]) % grid.span[axis]
            index[axis] = np.abs(ticks - wanted).argmin()
            point[axis] = ticks[index[axis]]
            notes.append(f"{chart.names[axis]} = {round(point[axis], 6):.3g}")
        return cls(axes, index, point, ", ".join(notes))


@dataclass(frozen=True)
class Plane:
    """Tables on two axes of a grid. Rows follow the first of the section's axes."""

    chart: Chart
    grid: Grid
    section: Section
    values: np.ndarray  # NaN where there is no state
    choices: np.ndarray  # action numbers

    @classmethod
    def of(
        cls, agent: Predicts, axes: tuple[int, int] = (0, 1), at: Mapping[int, float] | None = None
    ) -> "Plane":
        plan = plan_of(agent)
        chart = chart_of(plan.task) if plan else None
        if plan is None or chart is None or chart.grid.ndim < 2:
            raise ValueError(
                "Only an agent on a grid of two or more axes has a phase space to plot."
            )
        return cls.through(plan, chart, Section.of(chart, axes, at or {}, None))

    @classmethod
    def through(cls, plan: Plan, chart: Chart, section: Section) -> "Plane":
        values, choices = chart.tables(plan, section.slices)
        if section.axes[0] > section.axes[1]:
            values, choices = values.T, choices.T
        return cls(chart, chart.grid, section, values, choices)

    @property
    def axes(self) -> list[int]:
        return list(self.section.axes)

    def draw_policy(self, panel: Any, **style: Any) -> Any:
        """Returns the colours of the action numbers."""
        colours = import_extra("matplotlib.colors", "plot")
        actions = self.chart.task.discretizer.actions
        count = len(actions)
        scale = colours.LinearSegmentedColormap.from_list("push", [BLUE, GREY, ORANGE], N=count)
        if actions.ndim > 1 and actions.size == count:  # one continuous action
            pushes = actions.ravel()
            limits = {"vmin": pushes.min(), "vmax": pushes.max()}
            bar = self._draw(panel, pushes[self.choices], cmap=scale, **limits, **style)
            bar.set_label("action")
            return scale(bar.norm(pushes))
        bar = self._draw(panel, self.choices, cmap=scale, vmin=-0.5, vmax=count - 0.5, **style)
        every = math.ceil(count / _MOST_LABELS)
        names = action_names(self.chart.task)
        bar.set_ticks(range(0, count, every), labels=(names or actions.tolist())[::every])
        bar.set_label("" if names else "action")
        return scale(np.arange(count))

    def draw_values(self, panel: Any, **limits: float) -> None:
        self._draw(panel, self.values, cmap="viridis", **limits).set_label("value")

    def trace(self, states: np.ndarray) -> np.ndarray:
        """The x and y of a line through these states, broken where it crosses a seam."""
        path = states[:, self.axes]
        jumps = (np.abs(np.diff(path, axis=0)) > self.grid.span[self.axes] / 2).any(axis=1)
        return np.insert(path, np.flatnonzero(jumps) + 1, np.nan, axis=0).T

    def draw_episodes(self, panel: Any, marks: Marks, colour: str = "black") -> list[Any]:
        """Returns what a legend must explain. `colour` is that of the rings."""
        panel.autoscale(False)
        if marks.visited is not None:
            return [self.draw_time(panel, marks.visited, colour)]
        if marks.path is None:
            return []
        x, y = self.trace(marks.path)
        panel.plot(x, y, color="white", linewidth=2.6)
        return [
            *panel.plot(x, y, color="black", linewidth=1.1, label="one episode"),
            *panel.plot(x[0], y[0], "o", color="black", markeredgecolor="white", label="its start"),
        ]

    def draw_time(self, panel: Any, states: np.ndarray, colour: str) -> Any:
        """Rings at the vertices, or on a fine grid at fewer places."""
        low = np.take(self.grid.low, self.axes)
        cells = np.minimum(np.take(self.grid.shape, self.axes), _MOST_RINGS) - 1
        step = self.grid.span[self.axes] / cells
        places = low + step * np.rint((states[:, self.axes] - low) / step).clip(0, cells)
        return draw_rings(panel, places, min(22, 1.3 * _PANEL / (cells.max() + 1)), colour)

    def _draw(self, panel: Any, table: np.ndarray, **style: Any) -> Any:
        extent = []
        for axis in self.axes:  # a pixel is centred on its vertex
            half = self.grid.span[axis] / (self.grid.shape[axis] - 1) / 2
            extent += [self.grid.low[axis] - half, self.grid.high[axis] + half]
        shown = np.ma.masked_array(table, np.isnan(self.values)).T
        placing = {
            "origin": "lower",
            "extent": extent,
            "aspect": "auto",
            "interpolation": "nearest",
        }
        image = panel.imshow(shown, **placing, **style)
        names = self.chart.names
        panel.set(xlabel=names[self.axes[0]], ylabel=names[self.axes[1]])
        if isinstance(self.chart, Lattice):
            panel.locator_params(integer=True)
            panel.patch.set(**_HATCH)
            if "alpha" in style:  # or the hatching would show through everywhere
                panel.imshow(0 * shown, "Greys", vmin=0, vmax=1, zorder=-1, **placing)
        return panel.figure.colorbar(image, ax=panel)


def check_axes(grid: Grid, axes: tuple[int, int], at: Mapping[int, float]) -> None:
    others = set(range(grid.ndim)) - set(axes)
    if len(axes) != 2 or len(others) != grid.ndim - 2 or not set(at) <= others:
        raise ValueError(
            f"Draw two different axes, from 0 to {grid.ndim - 1}, and hold only others. "
            f"Those drawn are {axes}."
        )
    for axis, wanted in at.items():
        low, high = grid.low[axis], grid.high[axis]
        if not low <= wanted <= high:
            raise ValueError(f"Axis {axis} runs from {low:g} to {high:g}, not {wanted}.")


def plot_plane(plane: Plane, marks: Marks) -> Any:
    """The policy beside the values, with the episodes drawn over both."""
    figure, (policy, value) = new_figure(columns=2, height=4.5)
    plane.draw_policy(policy)
    plane.draw_values(value)
    policy.set_title("Policy")
    value.set_title("Value")
    handles = plane.draw_episodes(policy, marks)
    plane.draw_episodes(value, marks)
    if marks.real is not None:
        dots = {"color": RED, "markersize": 2, "markeredgewidth": 0, "zorder": 0.5}
        handles += value.plot(*marks.real[:, plane.axes].T, "o", label=REAL_STEPS, **dots)
    if np.isnan(plane.values).any():
        patches = import_extra("matplotlib.patches", "plot")
        handles.append(patches.Patch(label="observations that never occurred", **_HATCH))
    add_legend(figure, handles)
    return figure


def add_legend(figure: Any, handles: list[Any]) -> None:
    if handles:
        look = {"ncols": 4, "frameon": False, "fontsize": "small"}
        figure.legend(handles=handles, loc="outside lower center", **look)
