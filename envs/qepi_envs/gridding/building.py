"""From dynamics that a route vouches for to a model, with the checks that all of them need."""

from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.builtin import find_builtin
from qepi_envs.errors import TooLargeError, require_memory, warn_of_model
from qepi_envs.gridding.comparing import TOLERANCE, call_dynamics, differ, is_noisy, random_states
from qepi_envs.gridding.extraction import Extraction
from qepi_envs.handling.stepping import check_reset
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.grid_store import GridStore, model_bytes
from qepi_envs.mdp.interface import Dynamics, Interface
from qepi_envs.mdp.store import ENDED
from qepi_envs.options import Options

_NOISY_SAMPLES = 16


def require_room(interface: Interface, samples: int | None) -> int:
    """The bytes that the model will take, if they are to be had."""
    grid = interface.the_grid
    needed = model_bytes(grid, len(interface.actions), samples or 1)
    require_memory(needed, f"The model on a {grid} grid", "Use a smaller grid.")
    if grid.size >= ENDED:
        raise TooLargeError(f"A grid must have under {ENDED:,} vertices; {grid} has more.")
    return needed


def check_copy(copy: gym.Env, interface: Interface) -> None:
    check_reset(copy)
    grid = interface.the_grid
    if interface.counts and not np.array_equal(grid.span + 1, grid.shape):
        warn_of_model(
            f"Observations are whole numbers, and a {grid} grid does not have one vertex for each, "
            f"so the model may miss a goal. Use grid={tuple(int(n) + 1 for n in grid.span)}."
        )


def build(
    env: gym.Env, interface: Interface, options: Options, dynamics: Dynamics, builtin: bool = False
) -> GridStore:
    grid, actions = interface.the_grid, interface.actions
    noisy = not builtin and is_noisy(dynamics, grid, actions)
    if not noisy:
        _check_periodic(dynamics, grid, actions[0])
    samples = options.samples or (_NOISY_SAMPLES if noisy else 1)
    if noisy and options.samples in (None, 1):
        warn_of_model(
            f"The dynamics are noisy, and the model takes {samples} probe(s) per vertex and "
            "action. Choose that number, above 1, with GridMDPWrapper(env, samples=...)."
        )
    require_room(interface, samples)
    known = find_builtin(env)
    own_bounds = not known or (grid.low, grid.high) != tuple(
        map(tuple, known.bounds(env.unwrapped))
    )
    job = Extraction(
        dynamics, grid, actions, options.hopping, samples, options.seed, own_bounds, builtin
    )
    store = job.run(interface, options.executor)
    if not builtin:
        _check_purpose(store)
    return store


def _check_periodic(dynamics: Dynamics, grid: Grid, action: Any) -> None:
    """For noiseless dynamics: both ends of a periodic axis must behave as one point."""
    for axis in grid.periodic:
        low, high = random_states(grid, 32), random_states(grid, 32)
        low[:, axis], high[:, axis] = grid.low[axis], grid.high[axis]
        ends = (call_dynamics(dynamics, states, action) for states in (low, high))
        if differ(grid, next(ends), next(ends), 100 * TOLERANCE).mean() > 0.25:
            warn_of_model(
                f"Axis {axis} is listed in periodic, but the environment behaves differently at "
                f"{grid.low[axis]:g} and {grid.high[axis]:g}. Its bounds must span one period."
            )


def _check_purpose(store: GridStore) -> None:
    if store.rewards.min() == store.rewards.max() and store.arrays.targets.max() < ENDED:
        warn_of_model(
            f"On the {store.grid} grid every step pays {store.rewards.min():g} and none "
            "terminates, so all policies are equal. Choose a grid and bounds with vertices that "
            "reach the goal."
        )
