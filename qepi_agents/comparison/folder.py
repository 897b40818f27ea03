"""A folder of results. It is resumed only under the same settings, by one process at a time.

A run is written to a file of its own as it finishes, and joins compare.json at the end. So the
time spent on writing grows with the runs, and not with their square.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from qepi_agents.comparison.contest import Contest
from qepi_agents.comparison.contestant import Contestant
from qepi_agents.comparison.description import Description, checksum
from qepi_agents.comparison.models import MODEL, NORMALISER, KeptModel
from qepi_agents.comparison.record import Key, RunRecord
from qepi_agents.storage.paths import prepare_path, writing
from qepi_envs.errors import brief

NAME = "compare.json"
_ADVICE = "Choose another folder, or delete that file to start again."

FolderName = str | os.PathLike[str]


class Folder:
    """Get one from `Folder.open`.

    Attributes:
        runs: By label and seed, of any contestant. Those that had failed are left out.
        doubts: By label, what may have changed since its runs, or may not.
    """

    def __init__(self, path: Path, contest: Contest) -> None:
        self._path = path
        self._contest = contest
        self._pending = path.with_name(".compare-pending")
        self._env = contest.env_description
        self.runs: dict[Key, RunRecord] = {}
        self.doubts: dict[str, list[str]] = {}
        if path.exists():
            self._read()
        if not self.runs:
            self.write({})

    @classmethod
    @contextmanager
    def open(cls, name: FolderName, contest: Contest) -> Iterator[Self]:
        """A folder that cannot be written to is refused now, and not after the first run."""
        import filelock  # it imports asyncio, which is slow

        path = prepare_path(Path(name, NAME)).absolute()
        try:
            lock = filelock.FileLock(path.with_name(".compare.lock")).acquire(timeout=0)
        except filelock.Timeout:
            raise OSError(
                f"Another comparison is using {path.parent}. Wait for it, or choose another "
                "folder. To run in parallel, give one comparison an executor."
            ) from None
        with lock:
            yield cls(path, contest)

    def model_of(self, run: RunRecord) -> KeptModel:
        files = {end: self._model_path(run, end) for end in (MODEL, NORMALISER)}
        found = {end: path for end, path in files.items() if run.loader and path.exists()}
        return KeptModel(None, run.loader, dict(found))

    def refuse_to_replace(self, runs: list[RunRecord]) -> None:
        """Any finished run that had other returns, and perhaps other settings."""
        for run in runs:
            earlier = self.runs.get(run.key, run)
            is_other = earlier.returns != run.returns and not run.error
            if is_other and (earlier.is_early or run.label in self.doubts):
                raise ValueError(
                    f"{self._path} has another run of {run.label} on seed {run.seed}, whose "
                    f"settings may differ. {_ADVICE}"
                )

    def add(self, run: RunRecord, model: KeptModel) -> None:
        """A failure takes the place of no finished run."""
        if run.key in self.runs and (run.error or run == self.runs[run.key]):
            return
        files = model.files()
        for end in (MODEL, NORMALISER):
            if end in files:
                self.write_file(self._model_path(run, end), files[end])
            else:
                self._model_path(run, end).unlink(missing_ok=True)
        self.write_file(self._pending / f"{_stem(run)}.json", _as_json(self._entry(run)))
        self.runs[run.key] = run

    def write(self, rows: Mapping[str, object]) -> None:
        """compare.json, with all the runs so far."""
        content = {
            "settings": self._contest.shared,
            "rows": rows,
            "runs": list(map(self._entry, self.runs.values())),
            "env_description": asdict(self._env),
        }
        self.write_file(NAME, _as_json(content))
        for file in self._pending.glob("*.json"):
            file.unlink()
        with suppress(OSError):
            self._pending.rmdir()

    def write_file(self, name: str | Path, content: bytes) -> None:
        path = self._path.parent / name
        with writing(path, path.suffix) as file:
            file.write(content)

    def _read(self) -> None:
        try:
            content = _from_json(self._path)
            shared = {name: content["settings"][name] for name in self._contest.shared}
            entries = [*content["runs"], *map(_from_json, sorted(self._pending.glob("*.json")))]
            runs = [RunRecord.parse(_without_model(each), shared["n_episodes"]) for each in entries]
            self.runs = {run.key: run for run in runs if not run.error}
            env = Description.parse(content.get("env_description") or asdict(self._env))
            trained = [run for run in self.runs.values() if run.seed is not None]
            recorded = {run.key: _description_of(run) for run in trained}
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{self._path} holds no results of compare ({brief(error)}). {_ADVICE}"
            ) from error
        if not self.runs:
            return
        self._require_same(shared, self._contest.shared)
        of_env = self._check_env(env)
        contestants = {each.label: each for each in self._contest.contestants}
        for run in trained:
            if isinstance(contestant := contestants.get(run.label), Contestant):
                own = self._check_run(run, recorded[run.key], contestant)
                if doubts := [*self.doubts.get(run.label, ()), *of_env, *own]:
                    self.doubts[run.label] = list(dict.fromkeys(doubts))

    def _check_env(self, earlier: Description) -> list[str]:
        """An attribute that episodes change may differ only because the user has run some."""
        now, self._env = self._env, earlier
        changes = earlier.changes(now)
        state = self._contest.env.changed_by_episodes() if changes else []
        settings = [x for x in changes if x not in state and x in earlier.firm and x in now.firm]
        self._require_same(earlier.firm, now.firm, settings)
        return [*changes, *earlier.doubts(now)]

    def _check_run(self, run: RunRecord, earlier: Description, contestant: Contestant) -> list[str]:
        whose = f" for {run.label}"
        if run.is_early:
            self._require_same(run.settings, contestant.early_settings(run.settings), whose=whose)
            return []
        now = contestant.description
        self._require_same(earlier.firm, now.firm, earlier.changes(now), whose)
        return earlier.doubts(now)

    def _require_same(
        self,
        earlier: Mapping[str, object],
        now: Mapping[str, object],
        names: Iterable[str] | None = None,
        whose: str = "",
    ) -> None:
        for name in now if names is None else names:
            if earlier.get(name) == now.get(name):
                continue
            old, new = (str(each.get(name, "(not given)")) for each in (earlier, now))
            difference = f"{name}={old}{whose}, and now it is {new}"
            if "#" in difference or len(difference) > 500:
                difference = f"another {name}{whose}"
            raise ValueError(f"{self._path} has runs with {difference}. {_ADVICE}")

    def _entry(self, run: RunRecord) -> dict[str, Any]:
        path = self._model_path(run, MODEL)
        return vars(run) | {"model": f"models/{path.name}" if path.exists() else None}

    def _model_path(self, run: RunRecord, end: str) -> Path:
        return self._path.with_name("models") / f"{_stem(run)}{end}"


def _stem(run: RunRecord) -> str:
    """A label is any text. The checksum keeps apart those that differ in case or in punctuation."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", run.label)[:40].strip("-")
    return f"{readable}-{checksum(run.label)[1:7]}-seed{run.seed}".lstrip("-")


def _description_of(run: RunRecord) -> Description:
    if run.is_early:
        return Description(dict(run.settings["options"]))
    return Description.parse(run.settings)


def _without_model(entry: dict[str, Any]) -> dict[str, Any]:
    """The file's name is there for the reader. We go by the label and the seed."""
    return {name: value for name, value in entry.items() if name != "model"}


def _from_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8-sig"))


def _as_json(content: object) -> bytes:
    return json.dumps(content, allow_nan=False).encode() + b"\n"
