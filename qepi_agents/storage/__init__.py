"""Saved agents: a zip of JSON and arrays, with no pickle. docs/saved-agents.md gives the format."""

from qepi_agents.storage.archive import Target, prepare_path, read, write
from qepi_agents.storage.manifest import ALGORITHMS, Saved
from qepi_agents.storage.tables import check_tables

__all__ = ["ALGORITHMS", "Saved", "Target", "check_tables", "prepare_path", "read", "write"]
