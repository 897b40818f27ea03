"""Learning curves, against steps and against seconds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qepi_agents.plotting.figures import BLUE, ORANGE, RED, new_figure
from qepi_agents.plotting.labels import keep_plain, plain_legend

_COLOURS = (BLUE, "#009E73", RED, "#CC79A7", ORANGE, "#56B4E9", "black")  # Okabe and Ito's
_MARKERS = "osD^vPX*"

Curve = Sequence[Sequence[float]]  # of steps, seconds and a mean return


def plot_curves(curves: Mapping[str, Sequence[Curve]], title: str, n_episodes: int) -> Any:
    """A line for each run, in the colour of its label, with a marker at its end."""
    figure, (by_steps, by_seconds) = new_figure(columns=2, height=4.2)
    by_seconds.sharey(by_steps)
    handles = {}
    for series, (label, runs) in enumerate(curves.items()):
        look = {
            "color": _COLOURS[series % len(_COLOURS)],
            "marker": _MARKERS[series % len(_MARKERS)],
            "markevery": [-1],
            "markersize": 8,
            "markeredgecolor": "white",
            "linewidth": 1.3,
        }
        level = {"color": look["color"], "linewidth": 1, "linestyle": ":"}
        for curve in runs:
            steps, seconds, returns = np.transpose(curve)
            if seconds[-1]:
                (handles[label],) = by_seconds.plot(seconds, returns, **look)
            else:  # it came ready to act
                handles[label] = by_seconds.axhline(returns[-1], **level)
            if steps[0] < steps[:-1].max(initial=0):
                by_steps.plot(steps, returns, **look)
                continue
            # A planner takes its steps before it learns, but for its checks, and may take none.
            by_steps.axhline(returns[-1], **level)
            if steps[-1]:
                by_steps.plot(steps[-1:], returns[-1:], **look)
    by_steps.set(xlabel="steps of the environment", ylabel=f"mean return of {n_episodes} episodes")
    by_seconds.set(xlabel="seconds of training, with building any model")
    for panel in (by_steps, by_seconds):
        panel.set_xscale("log")
        panel.grid(alpha=0.25)
    if handles:
        plain_legend(figure, list(handles.values()), list(handles), loc="outside right center")
    keep_plain(figure.suptitle(title))
    return figure
