"""`qepi demo`"""

import click

from qepi_agents.cli import options
from qepi_agents.demo import report


@click.command()
@options.episodes
@options.seed
def demo(episodes: int, seed: int) -> None:
    """Train and roll out VI, SoftVI and QEPI on MountainCar."""
    for line in report(episodes, seed):
        click.echo(line)
