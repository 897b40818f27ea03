"""The route by the user's own batched `dynamics`."""

from functools import partial

from qepi_envs.diagnostics.assumed import Assumed, Built
from qepi_envs.diagnostics.grids import check_dynamics, play
from qepi_envs.extraction.grid import building
from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.interface import Interface
from qepi_envs.options import Options
from qepi_envs.simulation.copying import CopyError
from qepi_envs.simulation.game import sandbox
from qepi_envs.simulation.noise import Noise


def plan(subject: Subject) -> Plan | None:
    if not subject.options.dynamics:
        return None
    return Plan.on_grid(subject.env, subject.options, partial(_build, subject), batched=True)


def _build(subject: Subject, interface: Interface, options: Options) -> Built:
    env, grid, dynamics = subject.env, interface.the_grid, options.dynamics
    assert dynamics is not None
    try:
        with sandbox(env, options.seed, remake=False) as own:
            played = play(own, Noise(own), interface, subject.clock)
    except CopyError:  # the very case that dynamics= is for; there is nothing to check by
        return building.build(env, interface, options, dynamics, Assumed())
    found = [*check_dynamics(dynamics, grid, played)]
    return building.build(env, interface, options, dynamics, Assumed(subject.clock), played, found)
