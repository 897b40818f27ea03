"""`qepi resources`"""

from typing import Any

import click

from qepi_agents import QEPI, ApproxQEPI
from qepi_agents.bellman.backup import tolerance_for
from qepi_agents.cli import options
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS
from qepi_agents.qubo.options import QEPIOptions
from qepi_agents.qubo.resources import estimate
from qepi_envs.mdp.finite import store_of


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
        return
    tol = given.pop("tol", None)
    of_model = {name: given.pop(name) for name in given.keys() & {"grid", "repeat", "gamma"}}
    qubo = QEPIOptions(**given)  # apart, since a QUBO only counted need not fit
    agent = QEPI(env, tol=tol, **of_model)
    store = store_of(agent.mdp)
    discount = agent.gamma**store.discretizer.repeat
    click.echo(estimate(store, discount, tolerance_for(store.arrays, discount, tol), qubo))
