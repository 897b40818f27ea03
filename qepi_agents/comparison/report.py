"""A comparison in words: its table, its notes, and the page of Markdown that a folder gets."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from qepi_agents.common.view import Access
from qepi_agents.comparison.contest import Contest
from qepi_agents.comparison.contestant import Contestant
from qepi_agents.comparison.record import RunRecord
from qepi_agents.comparison.statistics import Difference, Row
from qepi_agents.evaluation.result import figure

_HEADINGS = (
    *("", "return", "95% interval", "worst seed", "per step", "seeds"),
    *("steps", "seconds", "eval steps", "access"),
)
_HELP = {
    Access.SIMULATOR: "put a copy of the environment into states of its choice",
    Access.PHYSICS: "planned on our batched physics, and took steps only for checks",
    Access.DYNAMICS: "planned on the given dynamics, and took steps only for checks",
    Access.TABLE: "read the table of transitions, and took steps only for checks",
}
_METHOD = (
    "Steps are calls of the environment's `step` in training. They and the seconds are medians "
    "over the seeds. Eval steps went into the curves and the final episodes of all seeds, and are "
    "no part of either. Intervals are from Student's t, over seeds and episodes."
)


class Report:
    """`runs` are by label, and `remarks` are on the comparison as a whole."""

    def __init__(
        self,
        contest: Contest,
        rows: Mapping[str, Row],
        runs: Mapping[str, list[RunRecord]],
        remarks: list[str],
    ) -> None:
        self._contest = contest
        self._rows = rows
        self._runs = runs
        self._finished = {label: [run for run in runs[label] if not run.error] for label in runs}
        self._title = f"{contest.env.name}, on episodes 0 to {contest.n_episodes - 1}"
        self._table = [list(_HEADINGS), *map(self._cells, rows)]
        self._notes = [*self._leads(), *self._fairness(), *self._troubles(), *remarks]

    def text(self) -> str:
        first, *widths, _ = (max(map(len, column)) for column in zip(*self._table, strict=True))
        table = (
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths), access]).rstrip()
            for label, *cells, access in self._table
        )
        notes = (textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes)
        return "\n".join([self._title, *table, *notes])

    def markdown(self) -> str:
        table = [f"| {' | '.join(map(_escaped, line))} |" for line in self._table]
        table.insert(1, f"|---|{'--:|' * (len(_HEADINGS) - 2)}---|")
        sections = [
            [f"# {_escaped(self._title)}"],
            table,
            [f"- {_escaped(note)}" for note in self._notes],
            [_METHOD],
            ["## Settings"],
            [f"- {_escaped(line)}" for line in self._settings()],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"

    def _cells(self, label: str) -> list[str]:
        row = self._rows[label]
        runs = self._finished[label]
        if not runs:
            return [label, "failed" if row.errors else "", "", "", "", "0", "", "", "", ""]
        is_ready = runs[0].seed is None
        evaluation_steps = sum(run.evaluation_steps or math.nan for run in runs)
        return [
            label,
            figure(row.mean),
            " to ".join(map(figure, row.interval)),
            "-" if is_ready else figure(row.returns.mean(axis=1).min()),
            "-" if math.isnan(row.reward_per_step) else figure(row.reward_per_step),
            "-" if is_ready else str(len(runs)),
            f"{row.steps:,}",
            "-" if is_ready else figure(row.seconds),
            "-" if math.isnan(evaluation_steps) else f"{evaluation_steps:,}",
            ", ".join(dict.fromkeys(run.access or "-" for run in runs)),
        ]

    def _leads(self) -> Iterator[str]:
        """The best over each of the others."""
        ranked = [label for label, runs in self._finished.items() if runs]
        ranked.sort(key=lambda label: -self._rows[label].mean)
        for other in ranked[1:]:
            lead = Difference.of(self._finished[ranked[0]], self._finished[other])
            if lead.interval == (0, 0):
                yield f"{ranked[0]} and {other} earn the same."
            else:
                yield f"{ranked[0]} leads {other} by {lead}."
        alone = [
            x for x, runs in self._finished.items() if len(runs) == 1 and runs[0].seed is not None
        ]
        if alone and len(ranked) > 1:
            yield f"With one seed of {', '.join(alone)}, intervals say nothing of other seeds."

    def _fairness(self) -> Iterator[str]:
        finished = [run for runs in self._finished.values() for run in runs]
        if any(run.access == Access.STEPS for run in finished):
            for access, did in _HELP.items():
                if labels := _labels(run for run in finished if run.access == access):
                    yield f'{labels} {did}. An agent with "{Access.STEPS}" has no such help.'
        if raw := [run for run in finished if run.badly_scaled]:
            has_control = any(run.normalized for run in finished)
            advice = "" if has_control else " For a fair contest, pass normalize=True."
            yield (
                f"{_labels(raw)} had no normalization, and this task is badly scaled for a "
                f"network, with {' and '.join(raw[0].badly_scaled)}.{advice}"
            )
        if labels := _labels(run for run in finished if run.seed is None and run.access):
            yield f"{labels} came trained, so the steps are the model's own count."

    def _troubles(self) -> Iterator[str]:
        for label, runs in self._runs.items():
            seeds_by_remark = defaultdict(list)
            for run in runs:
                remarks = [("warned", each) for each in run.warnings]
                for remark in remarks + [("failed", run.error)] * bool(run.error):
                    seeds_by_remark[remark].append(run.seed)
            for (verb, text), seeds in seeds_by_remark.items():
                yield f"{label} {verb}{on_seeds(seeds)}: {text}"

    def _settings(self) -> Iterator[str]:
        contest = self._contest
        yield f"Environment: {_listed(contest.env.summary)}"
        yield f"Training seeds: {', '.join(map(str, contest.seeds))}"
        for each in contest.contestants:
            if isinstance(each, Contestant):
                yield f"{each.label}: {_listed(each.description.firm)}"
            else:
                name = getattr(each.policy, "__name__", type(each.policy).__name__)
                yield f"{each.label}: {name}, as it was given"
        runs = (run for runs in self._finished.values() for run in runs)
        for versions in dict.fromkeys(_listed(run.versions) for run in runs):
            yield f"Versions: {versions or 'not recorded for some runs'}"


def on_seeds(seeds: list[int | None]) -> str:
    """
    >>> on_seeds([None]), on_seeds([4]), on_seeds([0, 1])
    ('', ' on seed 4', ' on seeds 0, 1')
    """
    plural = "s" * (len(seeds) > 1)
    return "" if seeds == [None] else f" on seed{plural} {', '.join(map(str, seeds))}"


def _labels(runs: Iterable[RunRecord]) -> str:
    return ", ".join(dict.fromkeys(run.label for run in runs))


def _listed(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())


def _escaped(text: str) -> str:
    r"""So that it stays text, and stays in its cell.

    >>> print(_escaped("_a|b\n$5 for n_steps"))
    \_a\|b \$5 for n_steps
    """
    marks = r"[\\`*\[\]<>|$~&#]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(marks, r"\\\g<0>", " ".join(text.split()))
