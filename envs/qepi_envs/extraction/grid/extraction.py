"""From batched dynamics to a grid MDP, a chunk of vertices at a time."""

import math
from collections.abc import Generator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qepi_envs.extraction.grid.comparing import Held, call_dynamics
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.grid_store import GridStore
from qepi_envs.mdp.interface import Dynamics, Interface
from qepi_envs.mdp.store import ENDED
from qepi_envs.options import Options
from qepi_envs.parallel import map_on, split_evenly, threads_for
from qepi_envs.progress import FOR_A_GRID, Progress
from qepi_envs.simulation.copying import Portable
from qepi_envs.simulation.setting import Prober

# Chunks have fixed sizes and a seed each, so the model does not depend on who builds them.
_BATCHED_STATES = 2**16
_PROBES = 2**13


class Notes(NamedTuple):
    outside: int  # successors that were clipped to the bounds
    drew_noise: bool  # whether any probe's step drew from a generator


class _Chunk(NamedTuple):
    corners: np.ndarray
    fractions: np.ndarray
    rewards: np.ndarray

    def part(self, span: slice) -> "_Chunk":
        return _Chunk(*(array[span] for array in self))


@dataclass(frozen=True)
class Extraction:
    dynamics: Dynamics
    grid: Grid
    actions: np.ndarray
    hopping: str
    samples: int
    seed: int
    check_bounds: bool
    builtin: bool  # such dynamics are pure, and already checked

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        interface: Interface,
        options: Options,
        check_bounds: bool = False,
        builtin: bool = False,
    ) -> "Extraction":
        """`dynamics` takes one step, and is held here for as many as the model needs."""
        if isinstance(dynamics, Prober):
            dynamics = dynamics.but(hold=interface.repeat)
        elif interface.repeat > 1:
            dynamics = Held(dynamics, interface.repeat)
        layout = interface.the_grid, interface.actions, options.hopping, options.samples or 1
        return cls(dynamics, *layout, options.seed, check_bounds, builtin)

    def run(self, interface: Interface, executor: Executor | None) -> tuple[GridStore, Notes]:
        model = self._allocate(self.grid.size)
        spans = self._spans()
        label = f"{'Probing' if isinstance(self.dynamics, Prober) else 'Building'} {self.grid}"
        per_state, notes = len(self.actions) * self.samples, []
        progress = Progress(label, FOR_A_GRID, self.grid.size * per_state)
        with closing(self._fill_all(model, spans, executor)) as filled, progress:
            for span, note in zip(spans, filled, strict=True):
                notes.append(note)
                progress.advance((span.stop - span.start) * per_state)
        outside, drew = zip(*notes, strict=True)
        return GridStore(*model, interface), Notes(sum(outside), any(drew))

    def own_dynamics(self, job: int) -> Dynamics:
        """For one job: a prober gets an environment and noise of its own."""
        if not isinstance(self.dynamics, Prober):
            return self.dynamics
        return self.dynamics.fresh(self.seed * self.grid.size + job)

    def _spans(self) -> list[slice]:
        size, length = self.grid.size, max(1, _BATCHED_STATES // self.samples)
        if isinstance(self.dynamics, Prober):
            length = max(1, _PROBES // (len(self.actions) * self.samples))
        count = math.ceil(size / length)
        count += count % 2 if 1 < count < size else 0  # so that no core is left with the odd one
        return [slice(*span) for span in split_evenly(size, count)]

    def _fill_all(
        self, model: _Chunk, spans: list[slice], executor: Executor | None
    ) -> Generator[Notes, None, None]:
        if self.builtin:
            threads = threads_for(len(spans))
            yield from map_on(threads, lambda span: self._fill(span, model.part(span)), spans)
            return
        with closing(map_on(executor, partial(_build_chunk, Portable(self)), spans)) as built:
            for span, (chunk, notes) in zip(spans, built, strict=True):
                for target, source in zip(model.part(span), chunk, strict=True):
                    target[...] = source
                yield notes

    def build_chunk(self, span: slice) -> tuple[_Chunk, Notes]:
        chunk = self._allocate(span.stop - span.start)
        return chunk, self._fill(span, chunk)

    def _allocate(self, n_states: int) -> _Chunk:
        shape = (n_states, len(self.actions), self.samples)
        return _Chunk(
            np.empty(shape, np.uint32),
            np.empty((*shape, self.grid.ndim), np.float32),
            np.empty(shape[:2], np.float32),
        )

    def _fill(self, span: slice, chunk: _Chunk) -> Notes:
        """Fill in the transitions of some states."""
        dynamics = self.own_dynamics(span.start)
        advance = dynamics if self.builtin else partial(call_dynamics, dynamics)
        states, shape = self.grid.vertices(span.start, span.stop), (-1, self.samples)
        states = np.repeat(states, self.samples, axis=0) if self.samples > 1 else states
        outside = 0
        for number, action in enumerate(self.actions):
            successors, rewards, terminated = advance(states, action)
            corners, fractions = self.grid.locate(successors, self.hopping)
            corners[terminated] = ENDED
            chunk.corners[:, number] = corners.reshape(shape)
            for axis in range(self.grid.ndim):  # far quicker than one transposing copy
                chunk.fractions[:, number, :, axis] = fractions[:, axis].reshape(shape)
            chunk.rewards[:, number] = rewards.reshape(shape).mean(1) if shape[1] > 1 else rewards
            if self.check_bounds:
                outside += int((self.grid.outside(successors) & ~terminated).sum())
        return Notes(outside, isinstance(dynamics, Prober) and bool(dynamics.drawn))


def _build_chunk(job: Portable[Extraction], span: slice) -> tuple[_Chunk, Notes]:
    return job.value.build_chunk(span)
