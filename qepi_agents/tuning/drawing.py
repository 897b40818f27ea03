"""The picture of a search: each trial's return against the size of its model."""

from collections.abc import Sequence
from typing import Any

from qepi_agents.plotting.figures import BLUE, ORANGE, RED, new_figure
from qepi_agents.tuning.outcome import Trial


def plot_trials(trials: Sequence[Trial], winner: Trial) -> Any:
    """A panel for each class. An agent that steps has no states, so its panel shows its steps."""
    groups: dict[str, list[Trial]] = {}
    for trial in sorted(trials, key=lambda each: not each.states):
        if trial.evaluation:
            groups.setdefault(trial.algo, []).append(trial)
    figure, _ = new_figure(columns=len(groups))
    panels = figure.axes
    for panel, (algo, group) in zip(panels, groups.items(), strict=True):
        _draw(panel, group, winner)
        label = "states of the model" if group[0].states else "steps of learning"
        panel.set(xscale="log", xlabel=label, title=algo)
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
