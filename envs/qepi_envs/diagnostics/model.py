"""Checks of a model that has just been built."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.findings import Finding, ModelFault
from qepi_envs.diagnostics.last_step import check_last_step
from qepi_envs.extraction.grid.builder import GridBuilder
from qepi_envs.extraction.grid.verification import TOLERANCE, find_mismatch, random_states
from qepi_envs.extraction.model import Model
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer
from qepi_envs.simulation.dynamics import Dynamics, HiddenState, Outcomes
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.stepped_dynamics import SteppedDynamics
from qepi_envs.simulation.wrappers import wrapper_names

_TOLERATED_SAMPLING_LOSS = 0.01
_HIDDEN_STATE = {
    HiddenState.REMEMBERED: ModelFault.REMEMBERS,
    HiddenState.DRAWN: ModelFault.DRAWN_BY_RESET,
    HiddenState.ALIASED: ModelFault.ALIASED,
}


def check_model(model: Model, env: gym.Env) -> Iterator[Finding]:
    """The checks for every builder's model. They go by what the builder measured."""
    grid = model.store.discretizer.grid
    wrappers = wrapper_names(env)
    if model.fickle_passenger:
        yield ModelFault.FICKLE_PASSENGER()
    if model.hidden_state in _HIDDEN_STATE:
        yield _HIDDEN_STATE[model.hidden_state](wrappers=wrappers)
    if model.nan_observation is not None:
        yield ModelFault.NAN_OBSERVED(observation=model.nan_observation)
    if model.all_policies_equal and grid:
        yield ModelFault.NO_GOAL_ON_GRID(
            grid=grid, reward=model.store.rewards.min(), wrappers=wrappers
        )
    elif model.all_policies_equal and model.hidden_state is not HiddenState.ALIASED:
        yield ModelFault.NO_GOAL(wrappers=wrappers)
    loss = model.sampling_loss
    if loss and loss.share > _TOLERATED_SAMPLING_LOSS:
        # The loss falls with the square root of the samples.
        factor = np.clip(2 * (loss.share / _TOLERATED_SAMPLING_LOSS) ** 2, 4, 1000)
        yield ModelFault.FEW_SAMPLES(
            share=min(loss.share, 1),
            maker="GridMDPWrapper" if grid else "FiniteMDP.from_env",
            samples=int(float(f"{loss.samples * factor:.1g}")),
        )


def check_grid(model: Model, builder: GridBuilder, dynamics: Dynamics) -> Iterator[Finding]:
    """The further checks for a grid, which may step the dynamics that it was built from."""
    discretizer = builder.discretizer
    grid = discretizer.grid
    steps = [] if dynamics.is_exact else builder.real_steps()
    states = None
    if steps:
        states = discretizer.points_of([step.observation for step in steps])
    if steps and builder.options.dynamics:
        yield from _check_user_dynamics(dynamics, discretizer, steps)
    if builder.has_integer_states() and not np.array_equal(grid.span + 1, grid.shape):
        yield ModelFault.MISSES_INTEGERS(grid=grid, shape=tuple(int(n) + 1 for n in grid.span))
    if states is not None and grid.outside(states[:1])[0]:
        yield ModelFault.STARTS_OUTSIDE(start=states[0], grid=grid)
    if not model.noisy:
        yield from _check_periodic(dynamics, discretizer)
    if isinstance(dynamics, SteppedDynamics) and not model.hidden_state:
        yield from check_last_step(dynamics, builder.source.rollout().steps, model.limits.steps)
    # Vertices at the edge often lead outside. That matters only if real episodes do too.
    if model.clipped > 0.1 and (states is None or grid.outside(states).mean() > 0.25):
        yield ModelFault.CLIPPED(share=model.clipped)
    if model.noisy and builder.options.samples == 1:
        yield ModelFault.ONE_SAMPLE()


def episodes_may_clear(finding: Finding) -> bool:
    """Bounds that random episodes leave are no fault, if the learned policy's keep within them."""
    return finding.kind is ModelFault.CLIPPED


def still_true(
    findings: Iterable[Finding], discretizer: Discretizer, observations: list[Any]
) -> Iterator[Finding]:
    """Those that stand, now that the learned policy has met these observations."""
    for finding in findings:
        if episodes_may_clear(finding) and observations:
            assert isinstance(discretizer, GridDiscretizer)
            if discretizer.grid.outside(discretizer.points_of(observations)).mean() <= 0.02:
                continue
        yield finding


def _check_user_dynamics(
    dynamics: Dynamics, discretizer: GridDiscretizer, steps: list[Step]
) -> Iterator[Finding]:
    """The user's own model may differ on purpose, so this is no refusal."""
    if mismatch := find_mismatch(steps, discretizer, partial(_replay, dynamics, steps)):
        yield ModelFault.DYNAMICS_DIFFER(mismatch=mismatch)


def _replay(dynamics: Dynamics, steps: list[Step], states: np.ndarray) -> Outcomes:
    rows = [dynamics(state[None], step.action) for state, step in zip(states, steps, strict=True)]
    return Outcomes(*map(np.concatenate, zip(*rows, strict=True)))


def _check_periodic(dynamics: Dynamics, discretizer: GridDiscretizer) -> Iterator[Finding]:
    """Both ends of a periodic axis must behave as one point."""
    grid = discretizer.grid
    for axis in grid.periodic:
        outcomes = []
        for end in (grid.low[axis], grid.high[axis]):
            states = random_states(grid, 32)
            states[:, axis] = end
            outcomes.append(dynamics(states, discretizer.actions[0]))
        if outcomes[0].differ(outcomes[1], grid, 100 * TOLERANCE).mean() > 0.25:
            yield ModelFault.NOT_PERIODIC(axis=axis, low=grid.low[axis], high=grid.high[axis])
