"""Tables for the terminal, and the look of the figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from qepi_agents.errors import import_extra

# Okabe and Ito's colour-blind-safe set. Each series also has a marker of its own.
_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^vP"

SAMPLER_NAMES = {
    "sa": "simulated annealing",
    "sqa": "path-integral annealing",
    "tabu": "tabu search",
    "descent": "steepest descent",
    "random": "random bits",
    "exact": "exact block solves",
    "none": "no sampler",
    "qpu": "D-Wave QPU",
    "hybrid": "Leap's hybrid solver",
}


def style(series: int, **more: Any) -> dict[str, Any]:
    return {"color": _COLOURS[series], "marker": _MARKERS[series], "markersize": 4, **more}


def save(figure: Any, path: Path) -> None:
    """Write a PNG with a palette, which takes a third of the space."""
    figure.savefig(path)
    image = import_extra("PIL.Image", "plot")
    with image.open(path) as full:
        full.convert("RGB").quantize(256, image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    click.echo(f"Saved {path}")


def print_table(title: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print the rows as a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [[name.replace("_", " ") for name in columns]]
    lines += [[_cell(row.get(name)) for name in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    click.echo(f"\n{title}\n")
    for line in lines:
        click.echo(f"| {' | '.join(map(str.ljust, line, widths))} |")


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return " to ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else str(value)
