"""`Tuning`: what `tune` found, and the evidence for it."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.tuning.candidate import written
from qepi_agents.tuning.drawing import plot_trials
from qepi_agents.tuning.trials import Trial

_COLUMNS = ("", "agent", "states", "steps", "seconds", "return", "predicted")


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` returns. It prints as a table of the trials.

    Attributes:
        agent: The best one, trained.
        options: Those that it was given.
        code: The line of Python that trains it again.
        evaluation: Its returns on fresh episodes, which had no part in choosing it.
        trials: Every agent that was tried, in order.
        settled: Whether finer models gained nothing, and the predicted return matches the real one.
        reason: Why it is settled, or why not.
    """

    agent: Any
    options: dict[str, Any]
    code: str
    evaluation: Evaluation
    trials: list[Trial]
    settled: bool
    reason: str
    _winner: int  # its place among the trials
    _fresh_seed: int | None  # the first, or None if no fresh episode could be finished

    def plot(self) -> Any:
        """A Matplotlib figure of each trial's return against its states. Needs the `plot` extra."""
        return plot_trials(self.trials, self.trials[self._winner])

    def __repr__(self) -> str:
        return "\n".join([*self._table(), "", *self._conclusion()])

    def _table(self) -> Iterator[str]:
        numbered = enumerate(self.trials)
        rows = [_COLUMNS, *(_cells(trial, number, self._winner) for number, trial in numbered)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row, note in zip(rows, ["options", *map(_note, self.trials)], strict=True):
            cells = (cell.rjust(width) for cell, width in zip(row, widths, strict=True))
            yield "  ".join([*cells, note])

    def _conclusion(self) -> Iterator[str]:
        count = len(self.evaluation.returns)
        episodes = f"{count} fresh episodes, from seed {self._fresh_seed}"
        if self._fresh_seed is None:
            episodes = f"the {count} episodes that chose it"
        yield (
            f"Trial {self._winner + 1} is the best. On {episodes}, it earns "
            f"{_with_margin(self.evaluation)} (95% interval)."
        )
        verdict = "Settled" if self.settled else "Not settled"
        yield from textwrap.wrap(f"{verdict}: {self.reason}.", 100)
        yield f"To train it again: {self.code}"


def _cells(trial: Trial, number: int, winner: int) -> tuple[str, ...]:
    return (
        f"{'*' * (number == winner)}{number + 1}",
        trial.algo,
        "" if trial.states is None else f"{trial.states:,}",
        f"{trial.steps:,}",
        f"{trial.seconds:.1f}",
        "failed" if trial.evaluation is None else _with_margin(trial.evaluation),
        "" if trial.predicted is None else f"{trial.predicted:.4g}",
    )


def _note(trial: Trial) -> str:
    options = (f"{name}={written(name, value)}" for name, value in trial.options.items())
    listed = ", ".join(options) or "defaults"
    return f"{listed}. {textwrap.shorten(trial.error, 150)}" if trial.error else listed


def _with_margin(evaluation: Evaluation) -> str:
    low, high = evaluation.interval
    margin = (high - low) / 2 if np.ptp(evaluation.returns) else 0  # and not a rounding error
    return f"{evaluation.mean:.4g} +- {margin:.2g}"
