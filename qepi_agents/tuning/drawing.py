"""The picture of a search: each trial's return against the size of its model."""

from collections.abc import Sequence
from typing import Any

from qepi_agents.plotting.figures import BLUE, ORANGE, RED, new_figure
from qepi_agents.tuning.trials import Trial


def plot_trials(trials: Sequence[Trial], winner: Trial) -> Any:
    """Agents with no model have no states, so they get a panel of their own, against steps."""
    finished = [trial for trial in trials if trial.evaluation]
    groups = {
        "states of the model": [trial for trial in finished if trial.states],
        "steps of learning": [trial for trial in finished if not trial.states],
    }
    groups = {label: group for label, group in groups.items() if group}
    figure, _ = new_figure(columns=len(groups))
    panels = figure.axes
    for panel, (label, group) in zip(panels, groups.items(), strict=True):
        _draw(panel, group, winner)
        panel.set(xscale="log", xlabel=label, title=group[0].algo)
        panel.grid(alpha=0.3)
        panel.legend()
    for panel in panels[1:]:
        panel.sharey(panels[0])
    panels[0].autoscale()
    panels[0].set_ylabel("mean return")
    return figure


def _draw(panel: Any, trials: list[Trial], winner: Trial) -> None:
    sizes = [trial.states or trial.options["total_timesteps"] for trial in trials]
    evaluations = [trial.evaluation for trial in trials if trial.evaluation]
    means = [each.mean for each in evaluations]
    margins = [each.interval[1] - each.mean for each in evaluations]
    panel.errorbar(sizes, means, margins, fmt="o", color=BLUE, label="real, with 95% interval")
    if trials[0].states:
        predicted = [trial.predicted for trial in trials]
        panel.plot(sizes, predicted, "x", color=ORANGE, label="predicted by the model")
    if winner in trials:
        place = trials.index(winner)
        panel.plot(
            sizes[place], means[place], "*", color=RED, markersize=15, label="best", zorder=3
        )
