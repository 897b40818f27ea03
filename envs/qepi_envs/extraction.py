"""From batched dynamics to a grid MDP, a chunk of vertices at a time."""

from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from qepi_envs.copying import Portable, private_copy
from qepi_envs.errors import warn_of_model
from qepi_envs.grid import Grid
from qepi_envs.grid_mdp import ENDED, GridMDP
from qepi_envs.interface import Interface
from qepi_envs.parallel import map_on, threads_for
from qepi_envs.probing import Dynamics, Prober, call_dynamics

# Chunks have fixed sizes and a seed each, so the model does not depend on who builds them.
_BATCHED_STATES = 2**15
_PROBES = 2**12
_MANY_OUTSIDE = 0.1


class _Chunk(NamedTuple):
    corners: np.ndarray
    fractions: np.ndarray
    rewards: np.ndarray


@dataclass(frozen=True)
class Extraction:
    dynamics: Dynamics
    grid: Grid
    actions: np.ndarray
    hopping: str
    samples: int
    seed: int
    check_bounds: bool

    def run(self, interface: Interface, executor: Executor | None, threads: bool) -> GridMDP:
        """Build the model: on `threads` if the dynamics allow it, else on `executor` or here."""
        size = self.grid.size
        probed = isinstance(self.dynamics, Prober)
        length = (
            max(1, _PROBES // (len(self.actions) * self.samples)) if probed else _BATCHED_STATES
        )
        spans = [slice(start, min(start + length, size)) for start in range(0, size, length)]
        model = self._allocate(size)

        def fill_in_place(span: slice) -> int:
            return self._fill(span, _Chunk(*(array[span] for array in model)))

        def fill_from(span: slice, result: tuple[_Chunk, int]) -> int:
            for array, part in zip(model, result[0], strict=True):
                array[span] = part
            return result[1]

        if threads:
            work = counts = map_on(threads_for(len(spans)), fill_in_place, spans)
        else:
            work = results = map_on(executor, partial(_build_chunk, Portable(self)), spans)  # type: ignore[assignment]
            counts = (fill_from(*pair) for pair in zip(spans, results, strict=True))
        label = f"{'Probing' if probed else 'Building'} {self.grid}"
        with closing(work):
            outside = sum(tqdm(counts, label, len(spans), leave=False, disable=None, delay=1))
        if outside > _MANY_OUTSIDE * model.corners.size:
            warn_of_model(
                f"{outside / model.corners.size:.0%} of successors fall outside the bounds and are "
                "clipped to them. Widen bounds, or list an axis that wraps in periodic."
            )
        return GridMDP(*model, interface)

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
        states = self.grid.vertices(span.start, span.stop)
        outside = 0
        for number, action in enumerate(self.actions):
            total = np.zeros(len(states))
            for sample in range(self.samples):
                successors, rewards, terminated = call_dynamics(dynamics, states, action)
                corners, fractions = self.grid.locate(successors, self.hopping)
                corners[terminated] = ENDED
                chunk.corners[:, number, sample] = corners
                for axis in range(self.grid.ndim):  # far quicker than one transposing copy
                    chunk.fractions[:, number, sample, axis] = fractions[:, axis]
                total += rewards
                if self.check_bounds:
                    outside += int((self.grid.outside(successors) & ~terminated).sum())
            chunk.rewards[:, number] = total / self.samples
        return outside


def _build_chunk(job: Portable[Extraction], span: slice) -> tuple[_Chunk, int]:
    chunk = job.value._allocate(span.stop - span.start)
    return chunk, job.value._fill(span, chunk)
