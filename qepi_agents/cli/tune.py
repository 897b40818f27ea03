"""`qepi tune`"""

from typing import Any

import click

import qepi_agents
from qepi_agents.cli import options
from qepi_agents.cli.loading import open_env
from qepi_agents.cli.options import AGENTS
from qepi_agents.cli.output import agent_path


@click.command()
@options.env_argument
@options.env_kwargs
@click.option("--algo", type=options.choice(AGENTS), help="[default: vi, dyna and approxpi]")
@click.option("--out", help="The file to write.  [default: tuned-ENV.zip]")
@click.option(
    "--budget", type=click.IntRange(1), help="The most steps of ENV.  [default: 20000000]"
)
@options.episodes
@options.seed
@options.grid
@options.repeat
@options.gamma
def tune(
    env: str,
    env_kwargs: dict[str, Any],
    algo: str | None,
    out: str | None,
    episodes: int,
    **given: Any,
) -> None:
    """Search for the best agent for ENV, and save it. Options that are given are held fixed."""
    given = options.for_algorithm(given, algo or "vi")
    path = agent_path(out, "tuned", env)
    opened = open_env(env, **env_kwargs) if env_kwargs else env
    result = qepi_agents.tune(opened, AGENTS.get(algo or ""), n_episodes=episodes, **given)
    click.echo(result)
    result.agent.save(path)
    click.echo(f"Saved {path}")
