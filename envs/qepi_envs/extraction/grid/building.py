"""From dynamics that a route vouches for to a model, with the checks that all of them need."""

import dataclasses
from collections.abc import Iterable

import gymnasium as gym

from qepi_envs.classic_control import find_builtin
from qepi_envs.diagnostics import grids
from qepi_envs.diagnostics.assumed import Assumed, Built
from qepi_envs.diagnostics.findings import Finding, OfModel
from qepi_envs.errors import TooLargeError, require_memory
from qepi_envs.extraction.grid.comparing import is_noisy
from qepi_envs.extraction.grid.extraction import Extraction
from qepi_envs.extraction.grid.sampling import LEAST, sample_noisy
from qepi_envs.mdp.grid_store import model_bytes
from qepi_envs.mdp.interface import Dynamics, Interface
from qepi_envs.mdp.store import ENDED
from qepi_envs.options import Options
from qepi_envs.simulation.setting import Prober


def require_room(interface: Interface, samples: int | None) -> int:
    """The bytes that the model will take, if they are to be had."""
    grid = interface.the_grid
    needed = model_bytes(grid, len(interface.actions), samples or 1)
    require_memory(needed, f"The model on a {grid} grid", "Use a smaller grid.")
    if grid.size >= ENDED:
        raise TooLargeError(f"A grid must have under {ENDED:,} vertices; {grid} has more.")
    return needed


def build(
    env: gym.Env,
    interface: Interface,
    options: Options,
    dynamics: Dynamics,
    assumed: Assumed,
    played: grids.Play | None = None,
    so_far: Iterable[Finding] = (),
    builtin: bool = False,
) -> Built:
    grid, actions, known = interface.the_grid, interface.actions, find_builtin(env)
    usual = known and (grid.low, grid.high) == tuple(map(tuple, known.bounds(env.unwrapped)))
    job = Extraction.of(dynamics, interface, options, check_bounds=not usual, builtin=builtin)
    findings = [*so_far, *grids.check_layout(grid, interface.counts, played)]
    thorough = min(2**14, 128 * grid.size * len(actions))  # probes that should meet rare noise
    probed = isinstance(dynamics, Prober)
    noisy = not builtin and is_noisy(dynamics, grid, actions, 192 if probed else thorough)
    if not noisy:
        findings += grids.check_periodic(dynamics, grid, actions[0])
    if options.samples or not noisy:
        store, notes = job.run(interface, options.executor)
        noisy = noisy or (notes.drew_noise and is_noisy(dynamics, grid, actions, thorough))
        findings += grids.check_bounds(grid, played, notes.outside / store.arrays.targets.size)
        steps = probed * store.arrays.targets.size
        built = Built(store, dataclasses.replace(assumed, noisy=noisy, steps=steps))
    if noisy and options.samples is None:
        require_room(interface, LEAST)
        built = sample_noisy(job, interface, options.executor, assumed, played)
    if noisy and options.samples == 1:
        findings.append(OfModel.ONE_PROBE())
    if not builtin:
        findings += grids.check_purpose(env, built.store)
    return built._replace(findings=(*findings, *built.findings))
