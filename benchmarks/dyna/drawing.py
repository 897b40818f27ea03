"""Return against real steps."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.reporting import save, style
from qepi_agents.errors import import_extra


def draw(curves: Mapping[str, Mapping[int, Sequence[float]]], path: Path) -> None:
    """For each agent and number of steps, there is a mean return for each seed."""
    figure = import_extra("matplotlib.figure", "plot").Figure((6.4, 3.7), 130, layout="constrained")
    axes = figure.subplots()
    for series, (name, curve) in enumerate(curves.items()):
        steps, returns = list(curve), np.array(list(curve.values()))
        seeds = returns.shape[1]
        label = f"{name}, {seeds} seed{'s' * (seeds > 1)}"
        (line,) = axes.plot(steps, np.median(returns, axis=1), label=label, **style(series))
        worst, best = returns.min(axis=1), returns.max(axis=1)
        axes.fill_between(steps, worst, best, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="Real steps", ylabel="Mean return of 100 episodes")
    axes.set_title("MountainCar: the median seed, and the range of seeds")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(curves), frameon=False)
    save(figure, path)
