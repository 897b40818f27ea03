"""The `qepi` command. Each subcommand has a file of its own."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click
import gymnasium as gym

from qepi_agents.cli.compare import compare
from qepi_agents.cli.demo import demo
from qepi_agents.cli.evaluate import evaluate
from qepi_agents.cli.export import export
from qepi_agents.cli.plot import plot
from qepi_agents.cli.qubos import qubos
from qepi_agents.cli.resources import resources
from qepi_agents.cli.simplify import simplify
from qepi_agents.cli.train import train
from qepi_agents.cli.tune import tune
from qepi_agents.errors import SamplerError

_USER_ERRORS = (ValueError, OSError, MemoryError, ImportError, SamplerError, gym.error.Error)


@click.group(
    commands=[compare, demo, evaluate, export, plot, qubos, resources, simplify, train, tune],
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": str.lower},
)
@click.version_option(package_name="qepi-agents")
def qepi() -> None:
    """Solve Gymnasium environments by value iteration and quantum-enhanced policy iteration."""


def main(args: Sequence[str] | None = None) -> None:
    """Run the command. A user's error is one line, with no traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: _complain("warning", message)
        try:
            sys.exit(qepi.main(args, "qepi", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
        except click.ClickException as error:
            _complain("error", error.format_message())
            sys.exit(error.exit_code)
        except click.Abort:
            sys.exit(130)
        except _USER_ERRORS as error:
            _complain("error", error)
            sys.exit(1)


def _complain(kind: str, message: Any) -> None:
    click.echo(f"{kind}: {' '.join(str(message).split())}", err=True)
