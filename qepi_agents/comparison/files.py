"""compare.json, which is written after every run, and resumed only under the same settings."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from qepi_agents.comparison.contestant import Contestant
from qepi_agents.comparison.run import Run
from qepi_agents.comparison.statistics import Row
from qepi_agents.storage.paths import prepare_path, writing

NAME = "compare.json"
_ADVICE = "Choose another folder, or delete that file to start again."

Folder = str | os.PathLike[str]
Runs = dict[tuple[str, int], Run]  # by label and seed


def read_runs(folder: Folder, settings: dict[str, Any], contestants: list[Contestant]) -> Runs:
    """The runs that succeeded. A folder that cannot be written to is refused now, and not later."""
    path = prepare_path(Path(folder, NAME))
    if not path.exists():
        return {}
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        runs = [run for run in map(Run.parse, content["runs"]) if not run.error]
        earlier = {name: content["settings"][name] for name in settings}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} holds no results of compare. {_ADVICE}") from error
    _require_same(path, "", earlier, settings)
    described = {each.label: each.describe() for each in contestants}
    for run in runs:
        _require_same(path, f" for {run.label}", run.settings, described.get(run.label, {}))
    return {(run.label, run.seed): run for run in runs}


def write_runs(
    folder: Folder, settings: dict[str, Any], runs: Runs, rows: Mapping[str, Row]
) -> None:
    content = {
        "settings": settings,
        "rows": {label: _summary(row) for label, row in rows.items()},
        "runs": list(map(asdict, runs.values())),
    }
    with writing(Path(folder, NAME), ".json") as file:
        file.write(json.dumps(content, allow_nan=False).encode() + b"\n")


def _require_same(path: Path, whose: str, earlier: dict[str, Any], now: dict[str, Any]) -> None:
    for name, value in now.items():
        if earlier.get(name) != value:
            raise ValueError(
                f"{path} has runs with {name}={earlier.get(name)}{whose}, and now it is {value}. "
                f"{_ADVICE}"
            )


def _summary(row: Row) -> dict[str, Any]:
    def finite(number: float) -> float | None:  # JSON has neither NaN nor infinity
        return number if math.isfinite(number) else None

    figures = {name: finite(getattr(row, name)) for name in ("mean", "steps", "seconds")}
    return figures | {"interval": list(map(finite, row.interval)), "errors": row.errors}
