"""`qepi qubos`"""

import sys
from typing import Any

import click

from qepi_agents import QEPI, ApproxQEPI, SamplerError
from qepi_agents.benchmarking import files
from qepi_agents.benchmarking.collect import BenchmarkSet, QuboCollector
from qepi_agents.cli import options
from qepi_agents.cli.environments import find_env
from qepi_agents.cli.loading import open_env


@click.command()
@click.argument("env", default="MountainCar-v0", type=find_env)
@options.env_kwargs
@click.option("--out", required=True, metavar="DIR", help="The folder to write.")
@click.option(
    "--max-qubos",
    default=1000,
    type=click.IntRange(1),
    show_default=True,
    help="The most to keep, drawn at random from the whole run.",
)
@click.option(
    "--algo", default="qepi", type=options.choice(["qepi", "approxqepi"]), show_default=True
)
@options.grid
@options.repeat
@options.gamma
@options.tol
@options.seed
@options.method
@options.sampler
@options.bits
@options.max_variables
@click.option("--max-sampler-calls", type=int, help="QEPI's budget.")
@options.features
@options.timesteps
def qubos(
    env: str, env_kwargs: dict[str, Any], out: str, max_qubos: int, algo: str, **given: Any
) -> None:
    """Train QEPI on ENV, and write the QUBOs that it posed as a benchmark set."""
    given = options.for_algorithm(given, algo)
    opened = open_env(env, **env_kwargs) if env_kwargs else env
    length = {"total_timesteps": given.pop("timesteps")} if "timesteps" in given else {}
    agent = ApproxQEPI(opened, **given) if algo == "approxqepi" else QEPI(opened, **given)
    files.prepare_folder(out)
    collector = QuboCollector(agent, max_qubos)
    try:
        with collector.listening():
            agent.learn(**length, progress_bar=sys.stderr.isatty())
    except (KeyboardInterrupt, SamplerError):
        if problems := collector.kept():  # their samples may have been paid for
            _save(problems, out)
        raise
    _save(collector.kept(), out)


def _save(problems: BenchmarkSet, out: str) -> None:
    problems.save(out)
    proven = sum(problem.proven for problem in problems)
    click.echo(
        f"Saved {len(problems):,} of the run's {problems.posed:,} QUBOs in {out}, {proven:,} with "
        f"a proven optimum. {files.INDEX} describes them."
    )
