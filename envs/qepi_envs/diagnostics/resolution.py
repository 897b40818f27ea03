"""Tests a default grid. One that is too coarse may predict a poor return, and then earn it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qepi_envs.diagnostics.baselines import Baseline, Solution, planned_policy
from qepi_envs.diagnostics.findings import Advice, Better
from qepi_envs.extraction.grid.resizing import (
    continuous_axes,
    fitted,
    resized,
    scaled,
    written_bounds,
)
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.simulation.evaluator import Evaluator, GreedyPolicy, Paired, returns_of
from qepi_envs.simulation.runner import Episode

_ENOUGH_CELLS = 32  # that episodes cross on every axis, beyond which no other grid is built
# As shares of the return:
_LEAST_CHANGE = 0.1  # on a coarser grid, for a finer one to be worth building
_LEAST_GAIN = 0.05  # on the finer one, which gains only a part of what can be had


def finer_grid(
    evaluator: Evaluator, solution: Solution, episodes: list[Episode]
) -> Iterator[Baseline]:
    """Where episodes keep to a part of the grid, a grid on that part is finer at no more cost.

    Elsewhere a finer one costs more, so it is built only if a cheap, coarser one earns otherwise.
    """
    discretizer = evaluator.discretizer
    assert isinstance(discretizer, GridDiscretizer)
    grid = discretizer.grid
    visited = discretizer.points_of([x for episode in episodes for x in episode.observations])
    axes = continuous_axes(grid, visited)
    finer = fitted(grid, visited, axes)
    shares = finer.span / grid.span
    if (shares * grid.shape)[axes].min(initial=np.inf) >= _ENOUGH_CELLS:
        return

    def policy_on(other: Grid) -> GreedyPolicy:
        store = solution.rebuild(replace(discretizer, grid=other))
        return planned_policy(store, solution.gamma, solution.horizon)

    if shares.prod() < 1 / 3:
        wanted = np.maximum(4 * shares, _ENOUGH_CELLS / np.array(grid.shape))
        finer = scaled(finer, np.where(axes, np.minimum(1, wanted), 1))
    else:
        coarser = evaluator.returns(policy_on(resized(grid, 1 / 4, axes)), len(episodes))
        pairs = Paired.of(returns_of(episodes), coarser)
        if abs(pairs.gain) <= _LEAST_CHANGE * abs(pairs.first.mean()):
            return
        finer = resized(finer, 3 * min(shares.prod(), 1), axes)
    advice = Advice.FINER_GRID(shape=finer.shape, bounds=written_bounds(finer))
    yield Baseline(
        policy_on(finer), Better.FINER_GRID(), advice, _LEAST_GAIN, episodes=len(episodes)
    )
