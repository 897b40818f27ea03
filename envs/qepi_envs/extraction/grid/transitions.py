"""From batched dynamics to the transitions of a grid, a chunk of vertices at a time."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid_store import GridStore
from qepi_envs.mdp.store import ENDED
from qepi_envs.options import Options
from qepi_envs.parallel import split_evenly, threads_for
from qepi_envs.progress import FOR_A_GRID, Progress
from qepi_envs.simulation.copying import Portable
from qepi_envs.simulation.dynamics import Dynamics
from qepi_envs.simulation.step_counter import BATCHED_PER_STEP, map_counting
from qepi_envs.types import Action

# Chunks have fixed sizes and a seed each, so the model does not depend on who builds them.
_VECTORISED_STATES = 2**16
_REAL_STEPS = 2**13
_LARGEST_REWARD = float(np.finfo(np.float32).max)


class Filled(NamedTuple):
    store: GridStore
    clipped: int  # next states that fell outside the bounds
    drew_noise: bool  # whether any step drew from a generator


class _Chunk(NamedTuple):
    corners: np.ndarray
    fractions: np.ndarray
    rewards: np.ndarray

    def part(self, span: slice) -> "_Chunk":
        return _Chunk(*(array[span] for array in self))


class Transitions:
    """The work of filling a grid. It travels to wherever the executor runs its jobs."""

    def __init__(self, dynamics: Dynamics, discretizer: GridDiscretizer, options: Options) -> None:
        self.dynamics = replace(dynamics, repeat=discretizer.repeat)
        self.discretizer = discretizer
        self.grid = discretizer.grid
        self.actions = discretizer.actions
        self.options = options
        self._samples = options.samples or 1

    def dynamics_for(self, job: int) -> Dynamics:
        return self.dynamics.fork(self.options.seed * self.grid.size + job)

    def steps_for(self, count: int) -> int:
        """What so many transitions count for against a budget."""
        steps = count * self.discretizer.repeat
        return steps if self.dynamics.steps_simulator else steps // BATCHED_PER_STEP

    def fill(self, counts_clipped: bool = False) -> Filled:
        """Keep every sample of every transition."""
        model = self._allocate(self.grid.size)
        spans = self._spans()
        per_state = len(self.actions) * self._samples
        clipped = 0
        drew_noise = False
        progress = Progress(f"Building {self.grid}", FOR_A_GRID, self.grid.size * per_state)
        with closing(self._fill_all(model, spans, counts_clipped)) as results, progress:
            for span, (outside, drew) in zip(spans, results, strict=True):
                clipped += outside
                drew_noise |= drew
                progress.advance((span.stop - span.start) * per_state)
        return Filled(GridStore(*model, self.discretizer), clipped, drew_noise)

    def _spans(self) -> list[slice]:
        if self.dynamics.steps_simulator:
            length = _REAL_STEPS // (len(self.actions) * self._samples)
        else:
            length = _VECTORISED_STATES // self._samples
        count = math.ceil(self.grid.size / max(1, length))
        if 1 < count < self.grid.size:
            count += count % 2  # so that no core is left with the odd one
        return [slice(*span) for span in split_evenly(self.grid.size, count)]

    def _fill_all(
        self, model: _Chunk, spans: list[slice], counts_clipped: bool
    ) -> Generator[tuple[int, bool], None, None]:
        steps = self.steps_for(model.corners.size)
        if self.dynamics.is_exact:  # threads can write straight into the model
            yield from map_counting(
                threads_for(len(spans)),
                lambda span: self._fill_chunk(span, model.part(span), counts_clipped),
                spans,
                steps,
            )
            return
        job = partial(_build_chunk, Portable(self), counts_clipped)
        with closing(map_counting(self.options.executor, job, spans, steps)) as built:
            for span, (chunk, result) in zip(spans, built, strict=True):
                for target, source in zip(model.part(span), chunk, strict=True):
                    target[...] = source
                yield result

    def build_chunk(self, span: slice, counts_clipped: bool) -> tuple[_Chunk, tuple[int, bool]]:
        chunk = self._allocate(span.stop - span.start)
        return chunk, self._fill_chunk(span, chunk, counts_clipped)

    def _allocate(self, n_states: int) -> _Chunk:
        shape = (n_states, len(self.actions), self._samples)
        return _Chunk(
            np.empty(shape, np.uint32),
            np.empty((*shape, self.grid.ndim), np.float32),
            np.empty(shape[:2], np.float32),
        )

    def _fill_chunk(self, span: slice, chunk: _Chunk, counts_clipped: bool) -> tuple[int, bool]:
        """Returns how many next states were clipped, and whether a step drew noise."""
        dynamics = self.dynamics_for(span.start)
        states = self.grid.vertices(span.start, span.stop)
        if self._samples > 1:
            states = np.repeat(states, self._samples, axis=0)
        shape = (-1, self._samples)
        clipped = 0
        for number, action in enumerate(self.actions):
            next_states, rewards, terminated = dynamics(states, action)
            _require_float32(rewards, states, action)
            corners, fractions = self.grid.locate(next_states, self.options.hopping)
            corners[terminated] = ENDED
            chunk.corners[:, number] = corners.reshape(shape)
            for axis in range(self.grid.ndim):  # far quicker than one transposing copy
                chunk.fractions[:, number, :, axis] = fractions[:, axis].reshape(shape)
            chunk.rewards[:, number] = rewards.reshape(shape).mean(1) if shape[1] > 1 else rewards
            if counts_clipped:
                clipped += int((self.grid.outside(next_states) & ~terminated).sum())
        return clipped, dynamics.drew_noise


def _require_float32(rewards: np.ndarray, states: np.ndarray, action: Action) -> None:
    if max(rewards.max(), -rewards.min()) > _LARGEST_REWARD:
        row = np.abs(rewards).argmax()
        raise ModelError(
            f"From state {states[row]}, action {action} has a reward of {rewards[row]:.3g}, and a "
            "grid keeps rewards as float32. Scale them down, and rule out an action with a mask."
        )


def _build_chunk(
    job: Portable[Transitions], counts_clipped: bool, span: slice
) -> tuple[_Chunk, tuple[int, bool]]:
    return job.value.build_chunk(span, counts_clipped)
