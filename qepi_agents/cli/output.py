"""Where a command writes its result."""

import re
from pathlib import Path

from qepi_agents.storage.paths import names_a_folder, prepare_path


def name_within(out: str | None, default: str) -> Path:
    """`out` itself, or the default name if `out` is a folder or was left out."""
    if out is None:
        return Path(default)
    return Path(out, Path(default).name) if names_a_folder(out) else Path(out)


def agent_path(out: str | None, kind: str, env_id: str) -> Path:
    """For a new agent. Its default name is KIND-ENV.zip."""
    stem = re.sub(r"[^\w-]", "-", env_id)
    return prepare_path(name_within(out, f"{kind}-{stem}"))


def derived_path(out: str | None, file: str, suffix: str) -> Path:
    """For what is made of the agent in `file`. The end of a name like lake_g0.9 is no suffix."""
    path = name_within(out, file.removesuffix(".zip") + suffix)
    return prepare_path(path if path.suffix[1:2].isalpha() else f"{path}{suffix}", suffix)
