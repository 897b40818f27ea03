"""`qepi plot`"""

from typing import Any

import click

from qepi_agents.cli import options
from qepi_agents.cli.loading import env_for, load_agent
from qepi_agents.cli.output import derived_path
from qepi_agents.common.view import view_of
from qepi_agents.evaluation.own_env import own_env
from qepi_agents.plotting import plot as plotting
from qepi_envs.errors import warn


def _parse_slice(text: str) -> tuple[int, float]:
    axis, _, value = text.partition("=")
    try:
        return int(axis), float(value)
    except ValueError:
        raise ValueError(f"write AXIS=VALUE, such as 2=0.5, not {text!r}.") from None


@click.command()
@click.argument("file")
@click.option("--out", metavar="PATH", help="The picture, or its folder/.  [default: FILE.png]")
@click.option(
    "--axes", default="0,1", type=options.parse_grid, metavar="X,Y", help="The two axes to draw."
)
@click.option(
    "--at",
    multiple=True,
    type=_parse_slice,
    metavar="AXIS=VALUE",
    help="Where to hold another axis.  [default: where the episode starts]",
)
@options.env
@options.seed
def plot(file: str, out: str | None, axes: Any, at: Any, env_id: str | None, seed: int) -> None:
    """Draw the policy and values of the agent in FILE, with its episodes."""
    agent = load_agent(file)
    plan = view_of(agent).plan
    if plan is None:
        raise ValueError(
            f"{type(agent).__name__} builds no tables, so there are none to draw. To see it act, "
            "use qepi evaluate --video."
        )
    env = env_for(agent, env_id) if env_id or plan.task.origin.env_id else None
    axes = axes if isinstance(axes, tuple) else (axes, axes)
    figure = plotting.plot(agent, env, axes=axes, at=dict(at), seed=seed)
    if env is None and own_env(plan.task) is None:
        warn("The file names no environment, so no rollout is drawn. Use --env.")
    path = derived_path(out, file, ".png")
    figure.savefig(path)
    click.echo(f"Saved {path}")
