"""From dynamics that a route vouches for to a model, with the checks that all of them need."""

from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.builtin import find_builtin
from qepi_envs.errors import TooLargeError, require_memory, warn_of_model
from qepi_envs.gridding.comparing import (
    TOLERANCE,
    Play,
    call_dynamics,
    differ,
    is_noisy,
    random_states,
)
from qepi_envs.gridding.extraction import Extraction
from qepi_envs.gridding.sampling import LEAST, sample_noisy
from qepi_envs.handling.layers import suspects
from qepi_envs.handling.setting import Prober
from qepi_envs.handling.stepping import check_reset
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.grid_store import model_bytes
from qepi_envs.mdp.interface import Dynamics, Interface
from qepi_envs.mdp.store import ENDED, Store
from qepi_envs.options import Options


def require_room(interface: Interface, samples: int | None) -> int:
    """The bytes that the model will take, if they are to be had."""
    grid = interface.the_grid
    needed = model_bytes(grid, len(interface.actions), samples or 1)
    require_memory(needed, f"The model on a {grid} grid", "Use a smaller grid.")
    if grid.size >= ENDED:
        raise TooLargeError(f"A grid must have under {ENDED:,} vertices; {grid} has more.")
    return needed


def check_copy(copy: gym.Env, interface: Interface, whole: bool = False) -> None:
    check_reset(copy)
    grid = interface.the_grid
    if (interface.counts or whole) and not np.array_equal(grid.span + 1, grid.shape):
        warn_of_model(
            f"Observations are whole numbers, and a {grid} grid does not have one vertex for each, "
            f"so the model may miss a goal. Use grid={tuple(int(n) + 1 for n in grid.span)}."
        )


def build(
    env: gym.Env,
    interface: Interface,
    options: Options,
    dynamics: Dynamics,
    played: Play | None = None,
    builtin: bool = False,
) -> Store:
    grid, actions, known = interface.the_grid, interface.actions, find_builtin(env)
    usual = known and (grid.low, grid.high) == tuple(map(tuple, known.bounds(env.unwrapped)))
    samples = options.samples or 1
    job = Extraction(
        dynamics, grid, actions, options.hopping, samples, options.seed, not usual, builtin
    )
    thorough = min(2**14, 128 * grid.size * len(actions))  # probes that should meet rare noise
    batched = not isinstance(dynamics, Prober)
    noisy = not builtin and is_noisy(dynamics, grid, actions, thorough if batched else 192)
    if not noisy:
        _check_periodic(dynamics, grid, actions[0])
    if options.samples or not noisy:
        store, notes = job.run(interface, options.executor)
        noisy = noisy or (notes.drew_noise and is_noisy(dynamics, grid, actions, thorough))
        _check_bounds(grid, played, notes.outside / store.arrays.targets.size)
    if noisy and options.samples == 1:
        warn_of_model(
            "The dynamics are noisy, and the model takes 1 probe per vertex and action. Leave "
            "samples= out, and it takes as many as it needs."
        )
    if noisy and options.samples is None:
        require_room(interface, LEAST)
    model: Store = (
        sample_noisy(job, interface, options.executor) if noisy and not options.samples else store
    )
    model.noisy = noisy
    if not builtin:
        _check_purpose(env, model)
    return model


def _check_bounds(grid: Grid, played: Play | None, share_outside: float) -> None:
    """Vertices at the edge often lead outside. That matters only if ordinary play does too."""
    if share_outside > 0.1 and (played is None or grid.outside(played.states).mean() > 0.25):
        warn_of_model(
            f"{share_outside:.0%} of successors fall outside the bounds and are clipped to them. "
            "Widen bounds, or list an axis that wraps in periodic."
        )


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


def _check_purpose(env: gym.Env, store: Store) -> None:
    if store.rewards.min() == store.rewards.max() and not store.can_end:
        warn_of_model(
            f"On the {store.interface.grid} grid every step pays {store.rewards.min():g} and none "
            "terminates, so all policies are equal. Choose a grid and bounds with vertices that "
            f"reach the goal, unless reaching it is kept as hidden state{suspects(env)}."
        )
