"""The route for a small Box of whole numbers in `env.unwrapped.state`: a vertex for each.

Unlike exploring, it keeps the values in the Box's shape. At any doubt, exploring takes over.
"""

import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import find_builtin
from qepi_envs.diagnostics.assumed import Built
from qepi_envs.extraction import probing
from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.readout import limits


def plan(subject: Subject) -> Plan | None:
    space, options = subject.env.observation_space, subject.options
    undecided = options.kind == "any" and not options.needs_grid and not find_builtin(subject.env)
    if not (undecided and isinstance(space, spaces.Box) and np.isfinite(limits(space)).all()):  # type: ignore[arg-type]
        return None
    try:
        if subject.survey.masked or not subject.survey.whole.all() or not _is_in_state(subject):
            return None
        attempt = probing.plan(subject)
        assert not isinstance(attempt.source, Built)
        attempt.source, attempt.bytes_to_build = (built := attempt.source()), 0
    except ValueError:
        return None
    return None if built.findings else attempt


def _is_in_state(subject: Subject) -> bool:
    setter = subject.found.setter
    return bool(setter and subject.found.readout is None and setter.places[0].path == (0, "state"))
