"""What `compare` returns: its table and its picture."""

import textwrap
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qepi_agents.comparison import files
from qepi_agents.comparison.run import CURVE_EPISODES, Run
from qepi_agents.comparison.statistics import Row
from qepi_agents.evaluation.result import figure
from qepi_agents.plotting.curves import plot_curves
from qepi_agents.storage.paths import writing


@dataclass(frozen=True, eq=False)
class Comparison:
    """Print it for a table.

    Attributes:
        rows: A `Row` for each label.
        finished: False if Ctrl-C left some runs undone.
    """

    _settings: dict[str, Any]  # that all runs share
    _labels: list[str]
    _seeds: list[int]
    _runs: files.Runs  # a folder may hold others too
    _n_resumed: int

    @property
    def rows(self) -> dict[str, Row]:
        return {label: Row.of(self._runs_of(label)) for label in self._labels}

    @property
    def finished(self) -> bool:
        return all(len(self._runs_of(label)) == len(self._seeds) for label in self._labels)

    def plot(self) -> Any:
        """A Matplotlib figure of each run's learning curve, against steps and against seconds."""
        curves = {
            label: [run.curve for run in self._runs_of(label) if not run.error]
            for label in self._labels
        }
        n_episodes = min(CURVE_EPISODES, self._settings["n_episodes"])
        return plot_curves(curves, self._settings["env"]["name"], n_episodes)

    def save(self, folder: files.Folder) -> None:
        """Write compare.json, and compare.png if Matplotlib is installed.

        Args:
            folder: It is made if need be. `compare(..., folder=folder)` goes on from it.
        """
        files.write_runs(folder, self._settings, self._runs, self.rows)
        try:
            picture = self.plot()
        except ImportError as error:
            warnings.warn(f"Only {files.NAME} was written, and no picture. {error}", stacklevel=2)
            return
        with writing(Path(folder, "compare.png"), ".png") as file:
            picture.savefig(file, format="png")

    def __repr__(self) -> str:
        lines = [["", "return", "95% interval", "worst seed", "seeds", "steps", "seconds"]]
        lines += [[label, *_cells(row)] for label, row in self.rows.items()]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        table = (
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in lines
        )
        last = self._settings["n_episodes"] - 1
        title = f"{self._settings['env']['name']}, on episodes 0 to {last}"
        notes = (textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes())
        return "\n".join([title, *table, *notes])

    def _runs_of(self, label: str) -> list[Run]:
        return [self._runs[label, seed] for seed in self._seeds if (label, seed) in self._runs]

    def _notes(self) -> Iterator[str]:
        for label in self._labels:
            seeds_by_remark = defaultdict(list)
            for run in self._runs_of(label):
                remarks = [("warned", each) for each in run.warnings]
                for remark in remarks + [("failed", run.error)] * bool(run.error):
                    seeds_by_remark[remark].append(str(run.seed))
            for (verb, text), seeds in seeds_by_remark.items():
                plural = "s" * (len(seeds) > 1)
                yield f"{label} {verb} on seed{plural} {', '.join(seeds)}: {text}"
        if self._n_resumed:
            yield f"{self._n_resumed} of these runs were read from the folder, and not run again."
        if not self.finished:
            yield "Some runs are missing, because the comparison was interrupted."


def _cells(row: Row) -> list[str]:
    if not row.returns.size:
        return ["failed" if row.errors else "", "", "", "0", "", ""]
    return [
        figure(row.mean),
        " to ".join(map(figure, row.interval)),
        figure(row.returns.mean(axis=1).min()),
        str(len(row.returns)),
        f"{row.steps:,}",
        figure(row.seconds),
    ]
