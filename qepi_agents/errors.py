"""Named errors and warnings, and the import of optional dependencies."""

import importlib
from types import ModuleType


class ConvergenceWarning(UserWarning):
    """Learning stopped short: with `error_bound` above `tol`, or with no better policy."""


class SamplerError(RuntimeError):
    """The sampler could not be reached or used. The agent keeps what it had learned."""


class LoadError(ValueError):
    """The file is not a saved agent that this release can open."""


class StoppedShort(Exception):
    """Raised by a solver that cannot go on. `learn` turns it into a `ConvergenceWarning`."""


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the [{extra}] extra of qepi-agents ({error}). "
            f'In a clone, run: pip install ".[{extra}]"'
        ) from error
