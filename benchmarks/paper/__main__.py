"""`python -m benchmarks.paper`"""

from typing import Any

import click

from benchmarks import running
from benchmarks.paper.annealing import accuracy, residual, updates
from benchmarks.paper.common import Setup
from benchmarks.paper.complexity import complexity
from benchmarks.paper.grid_size import grid_size
from benchmarks.paper.phase_space import qepi_4x4, soft_vi
from benchmarks.paper.robustness import robustness
from qepi_agents import SamplerError

EXPERIMENTS = {
    experiment.__name__.replace("_", "-"): experiment
    for experiment in (
        *(soft_vi, qepi_4x4, accuracy, residual, updates),
        *(complexity, grid_size, robustness),
    )
}
_LISTING = "\n".join(f"{name:<12}{function.__doc__}" for name, function in EXPERIMENTS.items())


@click.command(epilog=f"\b\n{_LISTING}")
@click.argument("names", nargs=-1, metavar="[EXPERIMENT]...", type=click.Choice(list(EXPERIMENTS)))
@click.option("--paper-counts", is_flag=True, help="As many runs as the paper made.")
@click.option("--grid", type=click.IntRange(2), help="For soft-vi; the paper's is 6000.")
@click.option(
    "--sampler",
    default="sa",
    type=click.Choice(["sa", "sqa", "tabu", "qpu", "hybrid"], case_sensitive=False),
    help="For residual and updates. qpu and hybrid cost money.",
)
@running.options
def main(
    names: tuple[str, ...], paper_counts: bool, grid: int | None, sampler: str, **common: Any
) -> None:
    """Repeat the paper's experiments: those named, or all of them."""
    setup = Setup(running.Run(**common), paper_counts, grid, sampler)
    try:
        for name in names or EXPERIMENTS:
            EXPERIMENTS[name](setup)
    except SamplerError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
