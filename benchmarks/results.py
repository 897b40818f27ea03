"""A benchmark's JSON file: written after every job, and resumed only under the same settings."""

import json
import platform
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
import psutil

from qepi_agents.comparison.record import versions

Result = dict[str, Any]

_PACKAGES = (
    *("qepi-agents", "gymnasium", "numpy", "scipy", "numba", "dimod", "dwave-samplers"),
    *("dwave-system", "stable-baselines3", "torch", "quantecon", "mdpsolver"),
)


def hardware() -> dict[str, Any]:
    cpu = platform.processor()
    with suppress(OSError, KeyError):
        lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
        facts = {name.strip(): value.strip() for name, _, value in lines}
        cpu = facts["model name"]
        # Virtual machines give one name to generations of which one is thrice as quick.
        cpu += f", family {facts['cpu family']}, model {facts['model']}"
    return {
        "cpu": cpu,
        "cores": psutil.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
    }


def carry_over(path: Path, jobs: Iterable[str], settings: dict[str, Any]) -> dict[str, Result]:
    """Jobs of an earlier run that had these `settings`, each marked with that run's versions."""
    try:
        earlier = json.loads(path.read_text(encoding="utf-8-sig"))
        wanted = json.loads(json.dumps(settings))
        changed = [name for name in wanted if earlier["settings"][name] != wanted[name]]
        changed += ["hardware"] * (earlier["hardware"] != hardware())
        if not changed:
            return {
                job: {"carried_from": earlier["versions"]} | earlier["jobs"][job] for job in jobs
            }
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise click.ClickException(f"{path} holds no finished run: {error!r}") from error
    raise click.ClickException(
        f"{path} is from a run with other {' and '.join(changed)}, so its figures do not compare."
    )


class Results:
    """Results by job name. Arrays in a result go into a .npz file beside the JSON.

    With `any_hardware`, a run may go on on another machine. Each job then gives its `hardware`,
    and whoever reads the jobs must not compare times from different ones.
    """

    def __init__(
        self, folder: Path, name: str, settings: dict[str, Any], any_hardware: bool = False
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.json"
        header = {"settings": settings, "versions": versions(_PACKAGES), "hardware": hardware()}
        header = json.loads(json.dumps(header))
        self._content: dict[str, Any] = {**header, "jobs": {}}
        self._any_hardware = any_hardware
        if not self.path.exists():
            return
        if any_hardware:
            del header["hardware"]
        advice = "Choose another --out, or delete that file to start again."
        try:
            self._content = json.loads(self.path.read_text(encoding="utf-8-sig"))
            changed = [part for part in header if self._content[part] != header[part]]
        except (KeyError, TypeError, ValueError) as error:
            raise click.ClickException(f"{self.path} holds no results. {advice}") from error
        if changed:
            raise click.ClickException(
                f"{self.path} is from a run with other {' and '.join(changed)}. {advice}"
            )

    def __contains__(self, job: str) -> bool:
        return job in self._content["jobs"]

    def __getitem__(self, job: str) -> Result:
        result = dict(self._content["jobs"][job])
        if self._any_hardware:
            result.setdefault("hardware", self._content["hardware"])
        if "arrays" in result:
            with np.load(self.path.with_name(result.pop("arrays"))) as arrays:
                result.update(arrays)
        return result

    def add(self, job: str, result: Result) -> None:
        arrays: dict[str, Any] = {k: v for k, v in result.items() if isinstance(v, np.ndarray)}
        plain = {key: value for key, value in result.items() if key not in arrays}
        if self._any_hardware:
            plain["hardware"] = hardware()
        if arrays:
            plain["arrays"] = f"{self.path.stem}-{job.replace(' ', '-')}.npz"
            np.savez_compressed(self.path.with_name(plain["arrays"]), **arrays)
        self._content["jobs"][job] = plain
        self._write()

    def conclude(self, summary: Any) -> None:
        self._content["summary"] = summary
        self._write()

    def _write(self) -> None:
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps(self._content) + "\n")
        partial.replace(self.path)
