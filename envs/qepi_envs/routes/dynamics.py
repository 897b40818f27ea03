"""The route by the user's own batched `dynamics`."""

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, warn_of_model
from qepi_envs.gridding import building
from qepi_envs.gridding.comparing import (
    Play,
    call_dynamics,
    check_starts,
    first_fault,
    is_noisy,
    play,
)
from qepi_envs.handling.copying import private_copy
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Dynamics, Interface, Outcomes
from qepi_envs.mdp.store import Store
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan


def plan(env: gym.Env, options: Options) -> Plan | None:
    return Plan.on_grid(env, options, _build, batched=True) if options.dynamics else None


def _build(env: gym.Env, interface: Interface, options: Options) -> Store:
    grid, dynamics = interface.the_grid, options.dynamics
    assert dynamics is not None
    try:
        copy = private_copy(env)
    except ModelError:  # the very case that dynamics= is for; there is nothing to check by
        return building.build(env, interface, options, dynamics)
    building.check_copy(copy, interface)
    played = play(copy, interface)
    check_starts(grid, played)
    _check_dynamics(dynamics, grid, played, is_noisy(dynamics, grid, interface.actions))
    return building.build(env, interface, options, dynamics, played)


def _check_dynamics(dynamics: Dynamics, grid: Grid, played: Play, noisy: bool) -> None:
    """The user's own model may differ on purpose, so a difference is only a warning."""

    def replay() -> Outcomes:
        pairs = zip(played.states, played.actions, strict=True)
        rows = [call_dynamics(dynamics, state[None], action) for state, action in pairs]
        successors, rewards, ends = map(np.concatenate, zip(*rows, strict=True))
        return successors, rewards, ends

    first = replay()
    fault = first_fault(grid, played, first, replay() if noisy else first)
    if fault:
        warn_of_model(f"dynamics differs from the environment, and the model follows it: {fault}")
