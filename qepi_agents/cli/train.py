"""`qepi train`"""

import sys
from typing import Any

import click

from qepi_agents import SamplerError
from qepi_agents.cli import options
from qepi_agents.cli.loading import open_env
from qepi_agents.cli.options import AGENTS
from qepi_agents.cli.output import agent_path
from qepi_agents.common.view import plan_of, view_of


@click.command()
@options.env_argument
@options.env_kwargs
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
@click.option(
    "--planner",
    type=options.choice(name for name in AGENTS if name != "dyna"),
    callback=lambda context, option, name: AGENTS.get(name),
    help="Dyna's planner.  [default: by the number of axes]",
)
@click.option("--transitions", metavar="FILE", help="An .npz file of steps for Dyna to begin with.")
def train(env: str, env_kwargs: dict[str, Any], algo: str, out: str | None, **given: Any) -> None:
    """Train an agent on ENV and save it."""
    given = options.for_algorithm(given, algo)
    length = {"total_timesteps": given.pop("timesteps")} if "timesteps" in given else {}
    agent = AGENTS[algo](open_env(env, **env_kwargs) if env_kwargs else env, **given)
    path = agent_path(out, algo, view_of(agent).origin.env_id or env)
    try:
        agent.learn(**length, progress_bar=sys.stderr.isatty())
    except (KeyboardInterrupt, SamplerError):
        if agent.num_timesteps:  # paid samples and steps are kept, and so is a finished agent
            unfinished = f"{str(path).removesuffix('.zip')}-unfinished.zip"
            agent.save(unfinished)
            click.echo(f"Saved what was learned so far to {unfinished}", err=True)
        raise
    agent.save(path)
    plan = plan_of(agent)
    is_of_env = algo != "dyna"  # Dyna's bound says nothing of its model's error
    bound = f", error bound {plan.error_bound:.2g}" if plan and is_of_env else ""
    click.echo(f"Saved {path}: {agent.num_timesteps} steps{bound}")
