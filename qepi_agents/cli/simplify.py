"""`qepi simplify`"""

import click

from qepi_agents.cli import options
from qepi_agents.cli.loading import env_for, load_agent
from qepi_agents.common.view import plan_of
from qepi_agents.trees import simplify as trees
from qepi_agents.trees.writing import LANGUAGES


@click.command()
@click.argument("file")
@click.option("--max-leaves", default=8, type=click.IntRange(1), show_default=True)
@click.option("--names", metavar="A,B,...", help="One for each number in an observation.")
@click.option("--source", type=options.choice(LANGUAGES), help="Print a function, and no rules.")
@options.env
@options.seed
def simplify(
    file: str, max_leaves: int, names: str | None, source: str | None, env_id: str | None, seed: int
) -> None:
    """Print the policy of the planner in FILE as a small decision tree."""
    agent = load_agent(file)
    plan = plan_of(agent)
    if plan is None:
        raise ValueError(
            f"{type(agent).__name__} has no tables here, so there is none to simplify."
        )
    env = env_for(agent, env_id) if env_id or plan.task.origin.env_id else None
    listed = None if names is None else [name.strip() for name in names.split(",")]
    tree = trees.simplify(agent, env, max_leaves=max_leaves, names=listed, seed=seed)
    click.echo(tree.source(source) if source else f"{tree}\n", nl=False)
