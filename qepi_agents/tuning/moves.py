"""The changes to a planner's options that the search tries, and what a model will cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.tuning.candidate import Candidate, discount_for
from qepi_agents.tuning.outcome import Outcome
from qepi_envs.building import LazyModel
from qepi_envs.diagnostics.baselines import LEAST_CHOICES
from qepi_envs.extraction.grid import resizing
from qepi_envs.extraction.grid.sampling import LEAST_SAMPLES, most_samples
from qepi_envs.extraction.source import action_levels
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.grid_store import model_bytes
from qepi_envs.simulation.step_counter import BATCHED_PER_STEP

_LONGEST_DISCOUNT = 10_000  # steps


class Move(NamedTuple):
    name: str
    changes: dict[str, Any]
    saves_steps: bool = False  # so it need not gain, but only lose nothing
    mends_fault: bool = False  # so any gain will do, even one within the noise

    def is_kept(self, before: Outcome, after: Outcome) -> bool:
        if self.saves_steps:
            return not before.outranks(after)
        return after.beats(before) or (self.mends_fault and after.earns_more(before))

    @property
    def keeps_model(self) -> bool:
        return self.changes.keys() == {"gamma"}


class Cost(NamedTuple):
    steps: int
    memory: int  # bytes

    @classmethod
    def of(cls, model: LazyModel, noisy: bool, horizon: int | None) -> "Cost":
        """At most, to build this model. It need not be built yet."""
        discretizer = model.discretizer
        n_actions = len(discretizer.actions)
        pairs = math.prod(discretizer.shape) * n_actions
        samples = model.options and model.options.samples
        steps = pairs * samples if samples else most_samples(pairs) if noisy else pairs
        memory = pairs * (16 + 4 * (horizon or 0))
        if discretizer.grid:
            kept = samples or (LEAST_SAMPLES if noisy else 1)
            memory += model_bytes(discretizer.grid, n_actions, kept)
        steps *= discretizer.repeat
        return cls(steps // BATCHED_PER_STEP if model.is_vectorised else steps, memory)


def pinned(candidate: Candidate, model: LazyModel) -> Candidate:
    """With what the builder chose written out, so that it need not search for bounds again."""
    grid = model.discretizer.grid
    if grid is None or model.options is None:
        return candidate
    chosen: dict[str, Any] = {"grid": grid.shape}
    if model.options.bounds is not None:
        chosen["bounds"] = resizing.written_bounds(grid)
    if model.options.actions is not None:
        chosen["actions"] = model.options.actions
    return replace(candidate, options=chosen | candidate.options)


class Neighbours:
    """The candidates around one that has been tried. Options that are `fixed` never change."""

    def __init__(self, outcome: Outcome, fixed: set[str]) -> None:
        self._outcome = outcome
        self._fixed = fixed
        self._lazy_model = outcome.plan.model
        self._discretizer = discretizer = self._lazy_model.discretizer
        self._episode_length = int(outcome.sample.evaluation.lengths.max())
        self.horizon = outcome.plan.horizon
        self.noisy = self._lazy_model.get().noisy
        self.cost = Cost.of(self._lazy_model, self.noisy, self.horizon)
        self._grid: Grid | None = None  # unless its states are all that there are
        if isinstance(discretizer, GridDiscretizer):
            self._visited = discretizer.points_of(outcome.sample.observations)
            self._axes = resizing.continuous_axes(discretizer.grid, self._visited)
            self._grid = discretizer.grid if self._axes.any() else None

    @property
    def is_exact(self) -> bool:
        """Whether no finer model exists."""
        return self._grid is None and not self._outcome.is_sampled

    @property
    def refines_grid(self) -> bool:
        return self._grid is not None and "grid" not in self._fixed

    def candidate(self, changes: dict[str, Any]) -> Candidate:
        return pinned(self._outcome.candidate, self._lazy_model).changed(changes)

    def finer(self, factor: float) -> dict[str, Any] | None:
        """`factor` times the states, or else the samples. None if neither may change."""
        if self._grid and self.refines_grid:
            return {"grid": resizing.resized(self._grid, factor, self._axes).shape}
        if self._outcome.is_sampled and "samples" not in self._fixed:
            return {"samples": math.ceil(factor * self._samples)}
        return None

    def moves(self, first: Outcome) -> list[Move]:
        """Those that save steps come first, since they make all the later ones cheaper."""
        moves = [*self._of_discount()]
        if self._grid:
            moves += [*self._of_actions(first), *self._of_grid(self._grid), *self._of_repeat()]
        if self._outcome.is_sampled and self.refines_grid:
            moves.append(Move("fewer samples", {"samples": max(2, self._samples // 4)}, True))
            moves.append(Move("more samples", {"samples": 3 * self._samples}))
        allowed = (move for move in moves if self._fixed.isdisjoint(move.changes))
        return sorted(allowed, key=lambda move: not move.saves_steps)

    @property
    def _samples(self) -> int:
        """Of a state and action, on average."""
        pairs = self._lazy_model.get().store.rewards.size
        steps = self._lazy_model.get().steps or most_samples(pairs)
        return self._outcome.candidate.options.get("samples") or math.ceil(steps / pairs)

    def _of_discount(self) -> Iterator[Move]:
        """Returns are not discounted, but a short discount may suit a short episode."""
        if self.horizon:
            return
        reach = 1 / (1 - self._outcome.agent.gamma)
        reaches = {
            "lower gamma": max(2, reach / 3),
            "gamma of an episode": self._episode_length / 2,
        }
        if reach < min(5 * self._episode_length, _LONGEST_DISCOUNT / 2):
            reaches = {"higher gamma": 10 * reach} | reaches
        for name, steps in reaches.items():
            if steps >= 2 and not 0.7 < steps / reach < 1.4:
                yield Move(name, {"gamma": discount_for(steps)})

    def _of_actions(self, first: Outcome) -> Iterator[Move]:
        space = self._discretizer.action_space
        levels = action_levels(space, self._discretizer.actions)
        at_first = action_levels(space, first.plan.discretizer.actions)
        if levels is None or at_first is None:
            return

        def option(counts: np.ndarray) -> dict[str, Any]:
            return {"actions": counts.tolist() if np.ptp(counts) else int(counts[0])}

        if levels.max() > 3:
            yield Move("fewer actions", option(np.maximum(3, (levels - 1) // 2 | 1)), True)
        yield Move("more actions", option(2 * levels - 1))
        if (levels < at_first).any():  # fewer may have lost nothing because all were too few
            yield Move("more actions than at first", option(2 * at_first - 1))

    def _of_repeat(self) -> Iterator[Move]:
        repeat = self._discretizer.repeat
        # Where a step crosses only a sliver of a cell, twice that is no better.
        for factor in (2,) if self._outcome.prediction_holds else (2, 16):
            if not self.horizon and factor * repeat * LEAST_CHOICES <= self._episode_length:
                yield Move(f"{factor} times the repeat", {"repeat": factor * repeat})
        if repeat > 1:
            yield Move("shorter repeat", {"repeat": repeat // 2})

    def _of_grid(self, grid: Grid) -> Iterator[Move]:
        axes = self._axes
        fitted = resizing.fitted(grid, self._visited, axes)
        is_left = bool(grid.outside(self._visited).any())
        if is_left or (fitted.span < 0.8 * grid.span).any():
            yield Move("bounds", {"bounds": resizing.written_bounds(fitted)}, mends_fault=is_left)
        # A wall or a goal may fall on the vertices, or between them.
        yield Move("other vertices", {"grid": tuple((grid.shape + axes).tolist())})
        for axis in np.flatnonzero(axes) if axes.sum() > 1 else ():
            is_it = np.arange(grid.ndim) == axis
            thinner = resizing.resized(grid, 1 / 2, is_it)
            shape = resizing.resized(thinner, grid.size / thinner.size, axes & ~is_it).shape
            yield Move(f"less of axis {axis}", {"grid": shape})
