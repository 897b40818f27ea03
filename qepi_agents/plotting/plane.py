"""The policy and values over two axes of the phase space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_agents.agents.planner import Planner, task_of
from qepi_agents.errors import import_extra
from qepi_agents.evaluation.naming import action_names
from qepi_agents.plotting.figures import BLUE, GREY, ORANGE, new_figure
from qepi_agents.plotting.layout import Lattice, Layout, layout_of
from qepi_envs.mdp.grid import Grid

_MOST_LABELS = 13
_MOST_PIXELS = 1500  # per axis; a finer grid is thinned


@dataclass(frozen=True)
class Plane:
    """An agent's tables on two axes of its grid. Rows follow `axes[0]`."""

    layout: Layout
    grid: Grid
    axes: tuple[int, int]
    note: str  # where the other axes are held
    values: np.ndarray  # NaN where there is no state
    choices: np.ndarray  # action numbers
    actions: np.ndarray
    action_names: tuple[str, ...]

    @classmethod
    def of(
        cls, agent: Planner, axes: tuple[int, int] = (0, 1), at: Mapping[int, float] | None = None
    ) -> "Plane":
        layout = layout_of(agent)
        if layout is None or layout.grid.ndim < 2:
            raise ValueError(
                "Only an agent on a grid of two or more axes has a phase space to plot."
            )
        return cls.through(layout, axes, at or {}, None)

    @classmethod
    def through(
        cls,
        layout: Layout,
        axes: tuple[int, int],
        at: Mapping[int, float],
        start: np.ndarray | None,
    ) -> "Plane":
        """Other axes are held at the vertex nearest to `at[axis]`, to `start` or to the middle."""
        grid = layout.grid
        check_axes(grid, axes, at)
        index: list[Any] = [slice(None, None, 1 + (n - 1) // _MOST_PIXELS) for n in grid.shape]
        notes = []
        for axis in sorted(set(range(grid.ndim)) - set(axes)):
            ticks = grid.ticks(axis)
            wanted = at.get(axis, (ticks[0] + ticks[-1]) / 2 if start is None else start[axis])
            if axis in grid.periodic and not ticks[0] <= wanted <= ticks[-1]:
                wanted = ticks[0] + (wanted - ticks[0]) % grid.span[axis]
            index[axis] = np.abs(ticks - wanted).argmin()
            notes.append(f"{layout.names[axis]} = {round(ticks[index[axis]], 6):.3g}")
        values, choices = layout.tables(index)
        if axes[0] > axes[1]:
            values = values.T
            choices = choices.T
        task = task_of(layout.agent)
        actions = task.discretizer.actions
        labels = action_names(task) or tuple(map(str, actions.tolist()))
        return cls(layout, grid, axes, ", ".join(notes), values, choices, actions, labels)

    def draw_policy(self, panel: Any, **style: Any) -> Any:
        """Returns the colours of the action numbers."""
        colours = import_extra("matplotlib.colors", "plot")
        count = len(self.actions)
        scale = colours.LinearSegmentedColormap.from_list("push", [BLUE, GREY, ORANGE], N=count)
        if self.actions.ndim > 1 and self.actions.size == count:  # one continuous action
            pushes = self.actions.ravel()
            limits = {"vmin": pushes.min(), "vmax": pushes.max()}
            bar = self._draw(panel, pushes[self.choices], cmap=scale, **limits, **style)
            bar.set_label("action")
            return scale(bar.norm(pushes))
        bar = self._draw(panel, self.choices, cmap=scale, vmin=-0.5, vmax=count - 0.5, **style)
        every = math.ceil(count / _MOST_LABELS)
        bar.set_ticks(range(0, count, every), labels=self.action_names[::every])
        return scale(np.arange(count))

    def draw_values(self, panel: Any, **limits: float) -> None:
        self._draw(panel, self.values, cmap="viridis", **limits).set_label("value")

    def trace(self, states: np.ndarray) -> np.ndarray:
        """The x and y of a line through these states, broken where it crosses a seam."""
        path = states[:, list(self.axes)]
        jumps = (np.abs(np.diff(path, axis=0)) > self.grid.span[list(self.axes)] / 2).any(axis=1)
        return np.insert(path, np.flatnonzero(jumps) + 1, np.nan, axis=0).T

    def draw_path(self, panel: Any, states: np.ndarray) -> None:
        x, y = self.trace(states)
        panel.autoscale(False)
        panel.plot(x, y, color="white", linewidth=2.6)
        panel.plot(x, y, color="black", linewidth=1.1, label="rollout")
        panel.plot(x[0], y[0], "o", color="black", markeredgecolor="white", label="start")

    def _draw(self, panel: Any, table: np.ndarray, **style: Any) -> Any:
        extent = []
        for axis in self.axes:  # a pixel is centred on its vertex
            half = self.grid.span[axis] / (self.grid.shape[axis] - 1) / 2
            extent += [self.grid.low[axis] - half, self.grid.high[axis] + half]
        shown = np.ma.masked_array(table, np.isnan(self.values)).T
        image = panel.imshow(
            shown, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style
        )
        names = self.layout.names
        panel.set(xlabel=names[self.axes[0]], ylabel=names[self.axes[1]])
        if isinstance(self.layout, Lattice):
            panel.locator_params(integer=True)
            panel.patch.set(hatch="xxx", edgecolor="0.7")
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


def plot_plane(plane: Plane, title: str, path: np.ndarray | None) -> Any:
    """The policy beside the values, with a rollout's states drawn over both."""
    figure, panels = new_figure(columns=2, height=4.2)
    plane.draw_policy(panels[0])
    plane.draw_values(panels[1])
    for panel, name in zip(panels, ("Policy", "Value"), strict=True):
        panel.set_title(name)
        if path is not None:
            plane.draw_path(panel, path)
    if path is not None:
        panels[1].legend(loc="lower right", framealpha=0.9)
    if np.isnan(plane.values).any():
        figure.supxlabel("Hatched cells are observations that never occurred.", size="small")
    projected = " (the rollout is projected onto this slice)" if path is not None else ""
    figure.suptitle(f"{title}\n{plane.note}{projected}" if plane.note else title)
    return figure
