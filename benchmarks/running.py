"""Runs a benchmark's jobs on an executor: local processes, or a Dask cluster."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import click
from tqdm import tqdm

from benchmarks.results import Result, Results
from qepi_agents.errors import import_extra
from qepi_envs import ModelWarning
from qepi_envs.parallel import thread_count

T = TypeVar("T")
Jobs = Mapping[str, Callable[[], Result]]

SIZES = ("tiny", "quick", "full")  # "tiny" is for the tests


def options(command: Callable[..., None]) -> Callable[..., None]:
    """The options that every benchmark takes. Pass them on to `Run`."""
    for option in (
        click.option("--workers", type=click.IntRange(0), help="Local processes; 0 for this one."),
        click.option("--scheduler", metavar="ADDRESS", help="Run the jobs on this Dask cluster."),
        click.option("--out", type=Path, help="[default: results/full, or results/quick]"),
        click.option("--tiny", is_flag=True, hidden=True),
        click.option("--quick", is_flag=True, help="A small run, of about a minute."),
    ):
        command = option(command)
    return command


@dataclass(frozen=True)
class Run:
    quick: bool = False
    tiny: bool = False
    out: Path | None = None
    scheduler: str | None = None
    workers: int | None = None

    @property
    def size(self) -> str:
        return "tiny" if self.tiny else "quick" if self.quick else "full"

    @property
    def folder(self) -> Path:
        return self.out or Path("results", self.size)

    def pick(self, tiny: Any, quick: Any, full: Any) -> Any:
        return (tiny, quick, full)[SIZES.index(self.size)]

    def execute(
        self,
        name: str,
        settings: dict[str, Any],
        jobs: Jobs,
        *,
        timing: str | None = None,
        known: Mapping[str, Result] | None = None,
        any_hardware: bool = False,
    ) -> Results:
        """Run the jobs that the file `name` does not have yet, and that are not `known`.

        `timing` gives each local job a new process, so that its peak memory is its own: with
        "one core" they run side by side on a core each, and with "all cores" one after another.
        """
        if timing:  # times from different places must not end up in one file
            settings = {**settings, "scheduler": bool(self.scheduler), "workers": self.workers}
        results = Results(self.folder, name, settings, any_hardware)
        for key, result in (known or {}).items():
            results.add(key, result)
        todo = {key: job for key, job in jobs.items() if key not in results}
        with tqdm(desc=name, total=len(jobs), initial=len(jobs) - len(todo), disable=None) as bar:
            for key, result in self._complete(todo, timing):
                results.add(key, result)
                bar.update()
        return results

    def _complete(self, jobs: Jobs, timing: str | None) -> Iterator[tuple[str, Result]]:
        if not jobs or (self.workers == 0 and not self.scheduler):
            yield from ((key, quietly(job)) for key, job in jobs.items())
            return
        with self._executor(timing) as executor:
            futures = {executor.submit(quietly, job): key for key, job in jobs.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()

    @contextmanager
    def _executor(self, timing: str | None) -> Iterator[Executor]:
        if self.scheduler:
            try:
                client = import_extra("distributed", "dask").Client(self.scheduler, timeout=10)
            except (OSError, ValueError) as error:
                raise click.ClickException(f"No Dask scheduler answered: {error}") from error
            with client:
                yield client.get_executor(pure=False)
            return
        alone = timing == "all cores"
        pool = ProcessPoolExecutor(
            1 if alone else self.workers or thread_count(),
            multiprocessing.get_context("spawn"),
            initializer=None if alone else _keep_to_one_core,
            max_tasks_per_child=1 if timing else None,
        )
        others = set(multiprocessing.active_children())
        try:
            yield pool
        except BaseException:  # or Ctrl-C would wait for the queued jobs, which can take minutes
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise
        pool.shutdown()


def command_of(parts: Sequence[Callable[[Run], None]], summary: str) -> click.Command:
    """A command that runs the parts named, or all of them."""
    by_name = {part.__name__: part for part in parts}

    @click.command(help=summary)
    @click.argument("names", nargs=-1, type=click.Choice(list(by_name)))
    @options
    def main(names: tuple[str, ...], **common: Any) -> None:
        for name in names or by_name:
            by_name[name](Run(**common))

    return main


def quietly(job: Callable[[], T]) -> T:
    """Warm-ups and the paper's grids are too coarse on purpose, and jobs measure real returns."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In real episodes", ModelWarning)
        return job()


def _keep_to_one_core() -> None:
    os.environ.update(NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1")
