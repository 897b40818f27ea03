"""Saved agents: a zip of JSON and arrays, with no pickle. docs/saved-agents.md gives the format."""

from qepi_agents.storage.archive import read, write
from qepi_agents.storage.linear import Linear
from qepi_agents.storage.logged import Logged
from qepi_agents.storage.manifest import ALGORITHMS, Details, Saved
from qepi_agents.storage.paths import Target, prepare_path
from qepi_agents.storage.stepping import Stepping
from qepi_agents.storage.tables import Tabular, check_tables

__all__ = [
    "ALGORITHMS",
    "Details",
    "Linear",
    "Logged",
    "Saved",
    "Stepping",
    "Tabular",
    "Target",
    "check_tables",
    "prepare_path",
    "read",
    "write",
]
