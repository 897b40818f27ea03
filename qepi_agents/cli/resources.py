"""`qepi resources`"""

from typing import Any

import click

from qepi_agents import ApproxQEPI
from qepi_agents.agents.qepi import QEPISurvey
from qepi_agents.cli import options
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS


@click.command()
@click.argument("env", default="MountainCar-v0")
@click.option(
    "--algo", default="qepi", type=options.choice(["qepi", "approxqepi"]), show_default=True
)
@options.grid
@options.repeat
@options.gamma
@options.tol
@options.method
@options.sampler
@options.bits
@options.max_variables
@options.features
@options.timesteps
def resources(env: str, algo: str, **given: Any) -> None:
    """Report what QEPI on ENV asks of an annealer, and estimate the cost. Nothing is sampled."""
    given = options.for_algorithm(given, algo)
    if algo == "approxqepi":
        timesteps = given.pop("timesteps", DEFAULT_TIMESTEPS)
        click.echo(ApproxQEPI(env, **given).resources(timesteps))
    else:
        click.echo(QEPISurvey(env, **given).resources())
