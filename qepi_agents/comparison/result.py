"""What `compare` returns: its rows, its picture, and how it is saved."""

import io
import math
from typing import TYPE_CHECKING, Any

from qepi_agents.comparison.contest import Contest
from qepi_agents.comparison.contestant import Model
from qepi_agents.comparison.folder import Folder, FolderName
from qepi_agents.comparison.models import KeptModel
from qepi_agents.comparison.record import Key, RunRecord
from qepi_agents.comparison.report import Report
from qepi_agents.comparison.run import CURVE_EPISODES
from qepi_agents.comparison.statistics import Difference, Row
from qepi_agents.plotting.curves import plot_curves
from qepi_envs.errors import warn
from qepi_envs.simulation.copying import Portable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """Print it for a table.

    Attributes:
        rows: A `Row` for each label.
        finished: False if Ctrl-C left some runs undone.
    """

    def __init__(
        self, contest: Contest, runs: dict[Key, tuple[RunRecord, KeptModel]], remarks: list[str]
    ) -> None:
        self._contest = contest
        self._models = {key: model for key, (_, model) in runs.items()}
        self._runs = {
            each.label: [runs[key][0] for key in contest.keys_of(each) if key in runs]
            for each in contest.contestants
        }
        self.finished = len(runs) == sum(len(contest.keys_of(x)) for x in contest.contestants)
        self.rows = {label: Row.of(each, self._model_of) for label, each in self._runs.items()}
        self._remarks = remarks

    def __getstate__(self) -> Portable[tuple[Any, ...]]:
        """So that it can be pickled, though a contestant is a lambda."""
        runs = {x.key: (x, self._models[x.key]) for each in self._runs.values() for x in each}
        return Portable((self._contest, runs, self._remarks))

    def __setstate__(self, state: Portable[tuple[Any, ...]]) -> None:
        Comparison.__init__(self, *state.value)

    def difference(self, a: str, b: str) -> Difference:
        """How much more one contestant earns than another, with a `mean` and a 95% `interval`.

        Both ran the same episodes, so this is often far surer than their own intervals suggest.

        Args:
            a, b: Their labels. The mean is that of `a` less that of `b`.
        """
        for label in (a, b):
            if label not in self._runs:
                raise KeyError(f"There is no row {label!r}. The labels are {list(self._runs)}.")
            if not self._finished(label):
                raise ValueError(f"No run of {label} has finished, so it has no return.")
        return Difference.of(self._finished(a), self._finished(b))

    def plot(self) -> "Figure":
        """A Matplotlib figure of each run's learning curve, against steps and against seconds."""
        curves = {label: [run.curve for run in self._finished(label)] for label in self._runs}
        n_episodes = min(CURVE_EPISODES, self._contest.n_episodes)
        return plot_curves(curves, self._contest.env.name, n_episodes)

    def save(self, folder: FolderName) -> None:
        """Write compare.json, compare.md and the models, and compare.png if Matplotlib is there.

        Args:
            folder: It is made if need be. Any runs in it are kept, and must have the same settings.
                `compare(..., folder=folder)` goes on from it.
        """
        runs = [run for each in self._runs.values() for run in each]
        with Folder.open(folder, self._contest) as opened:
            opened.refuse_to_replace(runs)
            for run in runs:
                opened.add(run, self._models[run.key])
            write_tables(self, opened)
            try:
                self.plot().savefig(picture := io.BytesIO(), format="png")
            except ImportError as error:
                warn(f"The results were written, but no picture. {error}")
            else:
                opened.write_file("compare.png", picture.getvalue())

    def __repr__(self) -> str:
        return self._report().text()

    def _report(self) -> Report:
        missing = "Some runs are missing, because the comparison was interrupted."
        remarks = self._remarks if self.finished else [*self._remarks, missing]
        return Report(self._contest, self.rows, self._runs, remarks)

    def _finished(self, label: str) -> list[RunRecord]:
        return [run for run in self._runs[label] if not run.error]

    def _model_of(self, run: RunRecord) -> Model:
        return self._models[run.key].get(self._contest.env)


def write_tables(result: Comparison, folder: Folder) -> None:
    folder.write({label: _summary(row) for label, row in result.rows.items()})
    folder.write_file("compare.md", result._report().markdown().encode())  # noqa: SLF001  # kept off the result


def _summary(row: Row) -> dict[str, object]:
    def finite(number: float) -> float | None:  # JSON has neither NaN nor infinity
        return number if math.isfinite(number) else None

    names = "mean", "reward_per_step", "steps", "seconds"
    figures = {name: finite(getattr(row, name)) for name in names}
    return {**figures, "interval": list(map(finite, row.interval)), "errors": row.errors}
