"""The policy and values along a grid of one axis."""

from typing import Any

import numpy as np

from qepi_agents.plotting.figures import BLUE, new_figure
from qepi_envs.mdp.discretizer import Discretizer


def ticks_of(discretizer: Discretizer) -> np.ndarray:
    assert discretizer.grid is not None
    return discretizer.grid.ticks(0)


def plot_line(
    discretizer: Discretizer,
    name: str,
    values: np.ndarray,
    choices: np.ndarray,
    path: np.ndarray | None,
) -> Any:
    figure, (policy, value) = new_figure(columns=2)
    ticks = ticks_of(discretizer)
    draw_line_policy(policy, discretizer, name, choices)
    value.plot(ticks, values, color=BLUE)
    value.set(title="Value", xlabel=name, ylabel="value")
    if path is not None:
        along = np.interp(path[:, 0], ticks, values)
        value.plot(path[:, 0], along, ".", color="black", markersize=4, label="rollout")
        value.plot(path[0, 0], along[0], "o", color="black", markeredgecolor="white", label="start")
        value.legend()
    return figure


def draw_line_policy(
    panel: Any, discretizer: Discretizer, name: str, choices: np.ndarray
) -> np.ndarray:
    """Returns the height of each action number."""
    actions = discretizer.actions
    heights = actions.ravel() if actions.size == len(actions) else np.arange(len(actions))
    panel.step(ticks_of(discretizer), heights[choices], where="mid", color=BLUE)
    panel.set(title="Policy", xlabel=name, ylabel="action")
    if len(actions) <= 12:
        labels = [", ".join(f"{x:.3g}" for x in np.ravel(action)) for action in actions]
        panel.set_yticks(heights, labels)
    return heights
