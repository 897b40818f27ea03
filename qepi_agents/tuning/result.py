"""`Tuning`: what `tune` found, and the evidence for it."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.tuning.candidate import AgentMaker, written
from qepi_agents.tuning.drawing import plot_trials
from qepi_agents.tuning.outcome import Trial

_COLUMNS = ("", "agent", "states", "steps", "seconds", "return", "predicted")


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` returns. It prints as a table of the trials.

    Attributes:
        agent: The best one, trained.
        options: Those that it was given.
        build: A function of `(env, seed)` that makes it untrained, as `compare` takes it. Its
            `total_timesteps` is how long the winner learned, or None for a planner.
        code: The line of Python that trains it again.
        evaluation: Its returns on fresh episodes, which had no part in choosing it.
        trials: Every agent that was tried, in order.
        settled: Whether finer models gained nothing, and the predicted return matches the real one.
        reason: Why it is settled, or why not.
    """

    agent: Any
    options: dict[str, Any]
    build: AgentMaker
    code: str
    evaluation: Evaluation
    trials: list[Trial]
    settled: bool
    reason: str
    _winner: int  # its place among the trials
    _fresh_seed: int | None  # the first, or None if no fresh episode could be finished
    _n_episodes: int  # that were asked for
    _cut: int | None  # the step at which the winner's episodes were cut, for want of a time limit

    def plot(self) -> Any:
        """A Matplotlib figure of each trial's return against its states. Needs the `plot` extra."""
        return plot_trials(self.trials, self.trials[self._winner])

    def __repr__(self) -> str:
        lines = (textwrap.fill(each, 100) for each in self._conclusion())
        return "\n".join([*self._table(), "", *lines, f"To train it again: {self.code}"])

    def _table(self) -> Iterator[str]:
        numbered = enumerate(self.trials)
        rows = [_COLUMNS, *(_cells(trial, number, self._winner) for number, trial in numbered)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row, note in zip(rows, ["options", *map(_note, self.trials)], strict=True):
            cells = (cell.rjust(width) for cell, width in zip(row, widths, strict=True))
            yield "  ".join([*cells, note])

    def _conclusion(self) -> Iterator[str]:
        shared = {len(each.evaluation.returns) for each in self.trials if each.evaluation}
        least, most = min(shared), max(shared)
        which = f"the same {most}" if least == most else f"the first {least} to {most} of the same"
        fewer = f" The budget had no room for {self._n_episodes}." * (least < self._n_episodes)
        yield f"Each +- is a 95% interval. The trials ran {which} episodes.{fewer}"
        if self._cut:
            yield f"For want of a time limit, episodes were cut after {self._cut:,} steps."

        winner = self.trials[self._winner]
        tied = [
            str(number)
            for number, each in enumerate(self.trials, 1)
            if each.evaluation and each is not winner and not winner.is_clearly_above(each)
        ]
        standing = "is the best"
        if tied:
            others = f"trial{'s' * (len(tied) > 1)} {', '.join(tied)}"
            standing = f"is chosen from a tie with {others}, which it does not beat beyond noise"
        yield f"Trial {self._winner + 1} {standing}."

        count = len(self.evaluation.returns)
        episodes = f"{count} fresh episodes, from seed {self._fresh_seed}"
        if self._fresh_seed is None:
            episodes = f"the {count} episodes that chose it"
        yield f"On {episodes}, it earns {_with_margin(self.evaluation)} (95% interval)."
        yield f"{'Settled' if self.settled else 'Not settled'}: {self.reason}."


def _cells(trial: Trial, number: int, winner: int) -> tuple[str, ...]:
    return (
        f"{'*' * (number == winner)}{number + 1}",
        trial.algo,
        "" if trial.states is None else f"{trial.states:,}",
        f"{trial.steps:,}",
        f"{trial.seconds:.1f}",
        "failed" if trial.evaluation is None else _with_margin(trial.evaluation),
        "" if trial.predicted is None else _rounded(trial.predicted, 4),
    )


def _note(trial: Trial) -> str:
    options = (f"{name}={written(name, value)}" for name, value in trial.options.items())
    listed = ", ".join(options) or "defaults"
    return f"{listed}. {textwrap.shorten(trial.error, 150)}" if trial.error else listed


def _with_margin(evaluation: Evaluation) -> str:
    low, high = evaluation.interval
    are_equal = len(evaluation.returns) > 1 and not np.ptp(evaluation.returns)
    margin = 0 if are_equal else (high - low) / 2  # and not a rounding error
    return f"{_rounded(evaluation.mean, 4)} +- {_rounded(margin, 2)}"


def _rounded(value: float, digits: int) -> str:
    """To so many digits, but with no exponent in a return of thousands."""
    is_whole = min(10**digits, 1000) <= round(abs(value), 0) < 1e12
    return f"{value:,.0f}" if is_whole else f"{value:.{digits}g}"
