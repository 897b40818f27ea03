"""From batched dynamics to a grid MDP, a chunk of vertices at a time."""

import math
from collections.abc import Generator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from qepi_envs.errors import warn_of_model
from qepi_envs.gridding.comparing import call_dynamics
from qepi_envs.handling.copying import Portable, private_copy
from qepi_envs.handling.setting import Prober
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.grid_store import GridStore
from qepi_envs.mdp.interface import Dynamics, Interface
from qepi_envs.mdp.store import ENDED
from qepi_envs.parallel import map_on, split_evenly, threads_for

# Chunks have fixed sizes and a seed each, so the model does not depend on who builds them.
_BATCHED_STATES = 2**16
_PROBES = 2**12
_MANY_OUTSIDE = 0.1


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

    def run(self, interface: Interface, executor: Executor | None) -> GridStore:
        model = self._allocate(self.grid.size)
        spans = self._spans()
        label = f"{'Probing' if isinstance(self.dynamics, Prober) else 'Building'} {self.grid}"
        with closing(self._fill_all(model, spans, executor)) as counts:
            outside = sum(tqdm(counts, label, len(spans), leave=False, disable=None, delay=1))
        if outside > _MANY_OUTSIDE * model.corners.size:
            warn_of_model(
                f"{outside / model.corners.size:.0%} of successors fall outside the bounds and are "
                "clipped to them. Widen bounds, or list an axis that wraps in periodic."
            )
        return GridStore(*model, interface)

    def _spans(self) -> list[slice]:
        size, length = self.grid.size, _BATCHED_STATES
        if isinstance(self.dynamics, Prober):
            length = max(1, _PROBES // (len(self.actions) * self.samples))
        count = math.ceil(size / length)
        count += count % 2 if 1 < count < size else 0  # so that no core is left with the odd one
        return [slice(*span) for span in split_evenly(size, count)]

    def _fill_all(
        self, model: _Chunk, spans: list[slice], executor: Executor | None
    ) -> Generator[int, None, None]:
        if self.builtin:
            threads = threads_for(len(spans))
            yield from map_on(threads, lambda span: self._fill(span, model.part(span)), spans)
            return
        with closing(map_on(executor, partial(_build_chunk, Portable(self)), spans)) as built:
            for span, (chunk, outside) in zip(spans, built, strict=True):
                for target, source in zip(model.part(span), chunk, strict=True):
                    target[...] = source
                yield outside

    def build_chunk(self, span: slice) -> tuple[_Chunk, int]:
        chunk = self._allocate(span.stop - span.start)
        return chunk, self._fill(span, chunk)

    def _allocate(self, n_states: int) -> _Chunk:
        shape = (n_states, len(self.actions), self.samples)
        return _Chunk(
            np.empty(shape, np.uint32),
            np.empty((*shape, self.grid.ndim), np.float32),
            np.empty(shape[:2], np.float32),
        )

    def _fill(self, span: slice, chunk: _Chunk) -> int:
        """Fill in the transitions of some states, and count the successors that were clipped."""
        dynamics = self.dynamics
        if isinstance(dynamics, Prober):
            dynamics = Prober(private_copy(dynamics.env), dynamics.interface, dynamics.set_state)
            dynamics.env.reset(seed=self.seed * self.grid.size + span.start)
        advance = dynamics if self.builtin else partial(call_dynamics, dynamics)
        states = self.grid.vertices(span.start, span.stop)
        outside = 0
        for number, action in enumerate(self.actions):
            paid = []
            for sample in range(self.samples):
                successors, rewards, terminated = advance(states, action)
                corners, fractions = self.grid.locate(successors, self.hopping)
                corners[terminated] = ENDED
                chunk.corners[:, number, sample] = corners
                for axis in range(self.grid.ndim):  # far quicker than one transposing copy
                    chunk.fractions[:, number, sample, axis] = fractions[:, axis]
                paid.append(rewards)
                if self.check_bounds:
                    outside += int((self.grid.outside(successors) & ~terminated).sum())
            chunk.rewards[:, number] = np.mean(paid, axis=0) if len(paid) > 1 else paid[0]
        return outside


def _build_chunk(job: Portable[Extraction], span: slice) -> tuple[_Chunk, int]:
    return job.value.build_chunk(span)
