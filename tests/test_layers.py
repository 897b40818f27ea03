"""Imports point one way, between files and between folders."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for package in (ROOT / "envs" / "qepi_envs", ROOT / "qepi_agents")
    for path in package.rglob("*.py")
}


def imports_of(module):
    """Those inside functions count too."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.module in FILES:
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in FILES else node.module


def order_at(depth):
    """With all that lies deeper merged into its folder. It raises on a cycle."""
    graph = defaultdict(set)
    for module in FILES:
        for imported in imports_of(module):
            user, used = (".".join(name.split(".")[:depth]) for name in (module, imported))
            graph[user] |= {used} - {user}
    return list(graphlib.TopologicalSorter(graph).static_order())


@pytest.mark.slow
@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_there_is_no_cycle(depth):
    assert order_at(depth)[0].startswith("qepi_")


@pytest.mark.slow
def test_data_flows_from_the_environment_to_the_rollout():
    layers = [
        *(f"qepi_envs.{name}" for name in ("mdp", "simulation", "extraction", "diagnostics")),
        *(f"qepi_agents.{name}" for name in ("agents", "evaluation", "plotting", "comparison")),
    ]
    for module in FILES:
        for imported in imports_of(module):
            user, used = (".".join(name.split(".")[:2]) for name in (module, imported))
            if user in layers and used in layers:
                assert layers.index(used) <= layers.index(user), (module, imported)
