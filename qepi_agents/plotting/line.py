"""The policy and values along a grid of one axis."""

from typing import Any

import numpy as np

from qepi_agents.planning.plan import Plan
from qepi_agents.plotting.chart import Chart
from qepi_agents.plotting.figures import BLUE, RED, new_figure
from qepi_agents.plotting.marks import REAL_STEPS, Marks, draw_rings

_MOST_RINGS = 32


def plot_line(plan: Plan, chart: Chart, marks: Marks) -> Any:
    figure, (policy, value) = new_figure(columns=2)
    ticks = chart.grid.ticks(0)
    draw_line_policy(policy, chart, plan.greedy_actions(), ticks)
    value.plot(ticks, plan.values, color=BLUE)
    value.set(title="Value", xlabel=chart.names[0], ylabel="value")
    draw_line_marks(value, ticks, plan.values, marks)
    return figure


def draw_line_policy(
    panel: Any, chart: Chart, choices: np.ndarray, ticks: np.ndarray
) -> np.ndarray:
    """Returns the height of each action number."""
    actions = chart.task.discretizer.actions
    heights = actions.ravel() if actions.size == len(actions) else np.arange(len(actions))
    panel.step(ticks, heights[choices], where="mid", color=BLUE)
    panel.set(title="Policy", xlabel=chart.names[0], ylabel="action")
    if len(actions) <= 12:
        labels = [", ".join(f"{x:.3g}" for x in np.ravel(action)) for action in actions]
        panel.set_yticks(heights, labels)
    return heights


def draw_line_marks(panel: Any, ticks: np.ndarray, curve: np.ndarray, marks: Marks) -> None:
    """On a curve that is drawn already, and with a legend."""

    def on_curve(states: np.ndarray) -> np.ndarray:
        return np.column_stack([states, np.interp(states, ticks, curve)])

    if marks.path is not None:
        x, y = on_curve(marks.path[:, 0]).T
        panel.plot(x, y, ".", color="black", markersize=4, label="one episode")
        panel.plot(x[0], y[0], "o", color="black", markeredgecolor="white", label="its start")
    if marks.visited is not None:
        places = np.linspace(ticks[0], ticks[-1], min(len(ticks), _MOST_RINGS))
        draw_rings(panel, on_curve(places[np.abs(marks.visited - places).argmin(axis=1)]), 14)
    if marks.real is not None:
        rug = {"color": RED, "alpha": 0.3, "transform": panel.get_xaxis_transform()}
        panel.plot(marks.real[:, 0], np.full(len(marks.real), 0.02), "|", label=REAL_STEPS, **rug)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small")
