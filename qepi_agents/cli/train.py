"""`qepi train`"""

import sys
from typing import Any

import click

from qepi_agents import SamplerError
from qepi_agents.cli import options
from qepi_agents.cli.options import AGENTS
from qepi_agents.cli.output import agent_path
from qepi_agents.common.view import plan_of, view_of


@click.command()
@click.argument("env")
@click.option("--algo", default="vi", type=options.choice(AGENTS), show_default=True)
@options.grid
@options.repeat
@click.option("--out", metavar="PATH", help="The file, or its folder/.  [default: ALGO-ENV.zip]")
@options.gamma
@click.option("--horizon", type=int, help="VI's number of steps to plan for.")
@options.tol
@options.seed
@click.option("--sigma", type=float, help="SoftVI's blur, in grid cells.")
@options.method
@options.sampler
@options.bits
@options.max_variables
@click.option("--max-sampler-calls", type=int, help="QEPI's budget.")
@options.features
@options.timesteps
def train(env: str, algo: str, out: str | None, **given: Any) -> None:
    """Train an agent on ENV and save it."""
    given = options.for_algorithm(given, algo)
    length = {"total_timesteps": given.pop("timesteps")} if "timesteps" in given else {}
    agent = AGENTS[algo](env, **given)
    path = agent_path(out, algo, view_of(agent).origin.env_id or env)
    try:
        agent.learn(**length, progress_bar=sys.stderr.isatty())
    except (KeyboardInterrupt, SamplerError):
        if agent.num_timesteps:  # paid samples are not thrown away, nor a finished agent replaced
            unfinished = f"{str(path).removesuffix('.zip')}-unfinished.zip"
            agent.save(unfinished)
            click.echo(f"Saved what was learned so far to {unfinished}", err=True)
        raise
    agent.save(path)
    plan = plan_of(agent)
    bound = f", error bound {plan.error_bound:.2g}" if plan else ""
    click.echo(f"Saved {path}: {agent.num_timesteps} steps{bound}")
