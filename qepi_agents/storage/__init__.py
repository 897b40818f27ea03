"""Saved agents: a zip of JSON and arrays, with no pickle. docs/saved-agents.md gives the format."""

from qepi_agents.storage.archive import Target, prepare_path, read, write
from qepi_agents.storage.manifest import ALGORITHMS, Saved

__all__ = ["ALGORITHMS", "Saved", "Target", "prepare_path", "read", "write"]
