"""The policy and values over two axes of the phase space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_agents.agents.planner import Planner, options_of, task_of
from qepi_agents.errors import import_extra
from qepi_agents.evaluation.naming import action_names, axis_names
from qepi_agents.plotting.figures import BLUE, GREY, ORANGE, new_figure
from qepi_envs.mdp.grid import Grid

_MOST_LABELS = 13
_MOST_PIXELS = 1500  # per axis; a finer grid is thinned


@dataclass(frozen=True)
class Plane:
    """An agent's tables on two axes of its grid. Rows follow `axes[0]`."""

    grid: Grid
    axes: tuple[int, int]
    names: tuple[str, ...]
    note: str  # where the other axes are held
    values: np.ndarray
    choices: np.ndarray  # action numbers
    actions: np.ndarray
    action_names: tuple[str, ...]

    @classmethod
    def of(
        cls, agent: Planner, axes: tuple[int, int] = (0, 1), at: Mapping[int, float] | None = None
    ) -> "Plane":
        """Other axes are held at the vertex nearest to `at[axis]`, or to their middle."""
        at = at or {}
        task = task_of(agent)
        discretizer = task.discretizer
        grid = discretizer.grid
        if grid is None or grid.ndim < 2:
            raise ValueError(
                "Only an agent on a grid of two or more axes has a phase space to plot."
            )
        others = [axis for axis in range(grid.ndim) if axis not in axes]
        if len(axes) != 2 or len(others) != grid.ndim - 2 or not set(at) <= set(others):
            raise ValueError(
                f"Draw two different axes, from 0 to {grid.ndim - 1}, and hold only others. "
                f"Those drawn are {axes}."
            )
        names = axis_names(task)
        index: list[Any] = [slice(None, None, 1 + n // _MOST_PIXELS) for n in grid.shape]
        notes = []
        for axis in others:
            ticks = grid.ticks(axis)
            wanted = at.get(axis, (ticks[0] + ticks[-1]) / 2)
            if not ticks[0] <= wanted <= ticks[-1]:
                raise ValueError(
                    f"Axis {axis} runs from {ticks[0]:g} to {ticks[-1]:g}, not {wanted}."
                )
            index[axis] = np.abs(ticks - wanted).argmin()
            notes.append(f"{names[axis]} = {round(ticks[index[axis]], 6):.3g}")
        values = agent.values[*index]
        q = agent.q_values[*index]
        choices = discretizer.greedy(q.reshape(values.size, -1)).reshape(values.shape)
        if "horizon" in options_of(agent):  # with a horizon, ties go to finishing sooner
            choices = agent.greedy_actions[*index]
        if axes[0] > axes[1]:
            values = values.T
            choices = choices.T
        labels = action_names(task) or tuple(map(str, discretizer.actions.tolist()))
        return cls(
            grid, axes, names, ", ".join(notes), values.copy(), choices, discretizer.actions, labels
        )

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
        image = panel.imshow(
            table.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style
        )
        panel.set(xlabel=self.names[self.axes[0]], ylabel=self.names[self.axes[1]])
        return panel.figure.colorbar(image, ax=panel)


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
    projected = " (the rollout is projected onto this slice)" if path is not None else ""
    figure.suptitle(f"{title}\n{plane.note}{projected}" if plane.note else title)
    return figure
