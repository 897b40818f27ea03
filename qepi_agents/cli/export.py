"""`qepi export`"""

import click

from qepi_agents.cli.loading import load_agent
from qepi_agents.cli.output import derived_path
from qepi_agents.export.export import export_onnx


@click.command()
@click.argument("file")
@click.option("--out", metavar="PATH", help="The file, or its folder/.  [default: FILE.onnx]")
def export(file: str, out: str | None) -> None:
    """Write the policy of the agent in FILE as an ONNX model."""
    agent = load_agent(file)
    path = derived_path(out, file, ".onnx")
    if path.suffix.lower() != ".onnx":  # or a slip could replace the agent itself
        raise ValueError(f"export writes ONNX. Name it {path.with_suffix('.onnx')}.")
    export_onnx(agent, path)
    click.echo(f"Saved {path}")
