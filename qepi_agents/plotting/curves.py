"""Learning curves, against steps and against seconds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qepi_agents.plotting.figures import BLUE, ORANGE, RED, new_figure

_COLOURS = (BLUE, "#009E73", RED, "#CC79A7", ORANGE, "#56B4E9", "black")  # Okabe and Ito's
_MARKERS = "osD^vPX*"

Curve = Sequence[Sequence[float]]  # of steps, seconds and a mean return


def plot_curves(curves: Mapping[str, Sequence[Curve]], title: str, n_episodes: int) -> Any:
    """A line for each run, in the colour of its label, with a marker at its end."""
    figure, (by_steps, by_seconds) = new_figure(columns=2, height=4.2)
    by_seconds.sharey(by_steps)
    for series, (label, runs) in enumerate(curves.items()):
        look = {
            "color": _COLOURS[series % len(_COLOURS)],
            "marker": _MARKERS[series % len(_MARKERS)],
            "markevery": [-1],
            "markersize": 8,
            "markeredgecolor": "white",
            "linewidth": 1.3,
        }
        for number, curve in enumerate(runs):
            steps, seconds, returns = np.transpose(curve)
            by_seconds.plot(seconds, returns, label=None if number else label, **look)
            if steps[0] < steps[-1]:
                by_steps.plot(steps, returns, **look)
                continue
            # A planner takes all its steps before it learns, and none if it reads a table.
            by_steps.axhline(returns[-1], color=look["color"], linewidth=0.8, linestyle=":")
            if steps[-1]:
                by_steps.plot(steps[-1:], returns[-1:], **look)
    by_steps.set(xlabel="steps of the environment", ylabel=f"mean return of {n_episodes} episodes")
    by_seconds.set(xlabel="seconds of training, with building any model")
    for panel in (by_steps, by_seconds):
        panel.set_xscale("log")
        panel.grid(alpha=0.25)
    if any(curves.values()):
        figure.legend(loc="outside right center")
    figure.suptitle(title)
    return figure
