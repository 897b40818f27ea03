"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_module_of_the_environments_package_imports_itself_by_any_way():
    files = {
        ".".join(path.relative_to(ROOT / "envs").with_suffix("").parts): path
        for path in (ROOT / "envs").rglob("*.py")
    }
    imports = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("qepi_agents")
                imports[name] |= {node.module, *(f"{node.module}.{x.name}" for x in node.names)}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # it raises on a cycle
    assert order.index("qepi_envs.mdp.finite") < order.index("qepi_envs.task")
