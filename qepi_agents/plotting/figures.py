"""What all pictures share."""

import io
from functools import partial
from typing import Any

from qepi_agents.errors import import_extra

# From Okabe and Ito's colour-blind-safe set.
BLUE, GREY, ORANGE, RED = "#0072B2", "#E8E8E8", "#E69F00", "#D55E00"


def new_figure(columns: int = 1, rows: int = 1, height: float = 3.8) -> tuple[Any, Any]:
    """A figure and its panels, made without pyplot, so that no window or backend is involved."""
    figure = import_extra("matplotlib.figure", "plot").Figure(
        figsize=(min(10, 2.5 + 4 * columns), height * rows), dpi=100, layout="constrained"
    )
    vars(figure)["_repr_png_"] = partial(_as_png, figure)  # how a notebook shows it
    return figure, figure.subplots(rows, columns)


def _as_png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
