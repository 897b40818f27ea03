"""What `assess_sampler` returns, and how it reads."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

_LINE = "{:<7}{:>9}{:>11}{:>13}{:>10}{:>9}"


@dataclass(frozen=True)
class SamplerRow:
    """One run of the refinement.

    Attributes:
        rounds: The policy updates that it made.
        converged, error_bound: As for an agent.
        seconds: The wall time in which blocks became corrections. For a sampler, that is writing
            the QUBOs, sampling them, and checking the answers.
        calls: The QUBOs that were answered.
        charged_seconds: The paid time.
        stalled: Whether it stopped because its answers gained almost nothing.
        shortfall: Why it stopped without converging, or "".
    """

    rounds: int
    converged: bool
    error_bound: float
    seconds: float
    calls: int
    charged_seconds: float
    stalled: bool
    shortfall: str


@dataclass(frozen=True, eq=False)
class Assessment:
    """Print it for a table and a verdict.

    Attributes:
        rows: A `SamplerRow` for each of "sampler", "exact", "descent", "none" and "random".
    """

    rows: dict[str, SamplerRow]
    _setting: str

    @property
    def better_than_none(self) -> bool | None:
        """Whether it converged in fewer rounds than no sampler. None if a limit hides that."""
        own, none = self.rows["sampler"], self.rows["none"]
        if own.converged:
            return not none.converged or own.rounds < none.rounds
        if own.stalled or (none.converged and own.rounds + 1 >= none.rounds):
            return False
        return None

    def __repr__(self) -> str:
        lines = [_LINE.format("", "rounds", "converged", "error bound", "seconds", "calls")]
        lines += [_LINE.format(label, *_cells(row)) for label, row in self.rows.items()]
        notes = (textwrap.fill(note, 100) for note in self._notes())
        return "\n".join([self._setting, *lines, *notes])

    def _notes(self) -> Iterator[str]:
        own, none, descent = (self.rows[label] for label in ("sampler", "none", "descent"))
        verdict = {
            True: "The sampler did better than none",
            False: "The sampler did no better than none",
            None: "It is not known whether the sampler does better than none",
        }[self.better_than_none]
        if own.converged:
            needed = f"{'' if none.converged else 'over '}{none.rounds:,}"
            yield f"{verdict}: it took {own.rounds:,} rounds, against {needed}."
        else:
            yield f"{verdict}. It did not converge: {own.shortfall}"
        if self.better_than_none:
            if descent.converged and descent.rounds <= own.rounds:
                yield "But steepest descent did as well, with no annealing."
            if own.seconds > none.seconds:
                yield "That is a saving of rounds, and not of time."
        if self.rows["random"].converged:
            yield "Random bits converged too, so this run says little about the sampler."
        if own.charged_seconds:
            yield f"It was charged {own.charged_seconds:.4g} seconds."


def _cells(row: SamplerRow) -> list[str]:
    converged = "yes" if row.converged else "stalled" if row.stalled else "no"
    figures = f"{row.error_bound:.3g}", f"{row.seconds:.3f}"
    return [f"{row.rounds:,}", converged, *figures, f"{row.calls:,}"]
