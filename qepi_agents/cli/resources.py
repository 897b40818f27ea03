"""`qepi resources`"""

from typing import Any

import click

from qepi_agents import ApproxQEPI
from qepi_agents.agents.qepi import QEPISurvey
from qepi_agents.cli import options
from qepi_agents.cli.environments import find_env
from qepi_agents.cli.loading import open_env
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS


@click.command()
@click.argument("env", default="MountainCar-v0", type=find_env)
@options.env_kwargs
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
def resources(env: str, env_kwargs: dict[str, Any], algo: str, **given: Any) -> None:
    """Report what QEPI on ENV asks of an annealer, and estimate the cost. Nothing is sampled."""
    given = options.for_algorithm(given, algo)
    opened = open_env(env, **env_kwargs) if env_kwargs else env
    if algo == "approxqepi":
        timesteps = given.pop("timesteps", DEFAULT_TIMESTEPS)
        click.echo(ApproxQEPI(opened, **given).resources(timesteps))
    else:
        click.echo(QEPISurvey(opened, **given).resources())
