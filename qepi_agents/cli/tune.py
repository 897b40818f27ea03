"""`qepi tune`"""

from typing import Any

import click

import qepi_agents
from qepi_agents.cli import options
from qepi_agents.cli.options import AGENTS
from qepi_agents.cli.output import agent_path


@click.command()
@click.argument("env")
@click.option("--algo", type=options.choice(AGENTS), help="[default: both vi and approxpi]")
@click.option("--out", help="The file to write.  [default: tuned-ENV.zip]")
@click.option("--budget", type=click.IntRange(1), help="Simulator steps.  [default: 20000000]")
@options.episodes
@options.seed
@options.grid
@options.repeat
@options.gamma
def tune(env: str, algo: str | None, out: str | None, episodes: int, **given: Any) -> None:
    """Search for the best agent for ENV, and save it. Options that are given are held fixed."""
    given = options.for_algorithm(given, algo or "vi")
    path = agent_path(out, "tuned", env)
    result = qepi_agents.tune(env, AGENTS.get(algo or ""), n_episodes=episodes, **given)
    click.echo(result)
    result.agent.save(path)
    click.echo(f"Saved {path}")
