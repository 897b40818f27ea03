"""QEPI's own loop, with something else in the sampler's place."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from qepi_agents.agents.qepi import QEPI
from qepi_agents.common.base import Record
from qepi_agents.errors import StoppedShort
from qepi_agents.planning.loop import advance
from qepi_agents.qubo.blocks import Blocks
from qepi_agents.qubo.refine import Packing, Refinement


class AssessedQEPI(QEPI):
    """A QEPI whose blocks may be set to another's size, and which tells how its run went.

    Attributes:
        rounds: Those of its last run.
    """

    rounds: Refinement

    def __init__(self, *args: Any, block_states: int | None = None, **options: Any) -> None:
        super().__init__(*args, **options)
        self._block_states = block_states

    def race(self, limit: int) -> str:
        """Solve the model, with no real episodes and no warning. Returns why it stopped short."""

        def on_step(record: Record) -> bool:
            self.num_timesteps += 1
            self.history.append({"step": self.num_timesteps, **record})
            return True

        self._plan.start()
        try:
            advance(self._plan, self._steps(), limit, on_step)
        except StoppedShort as reason:
            return "" if self.converged else str(reason)
        return ""

    def terms(self) -> tuple[str, Packing, int]:
        """The sampler's name, its blocks and bits, and its reads per call. Asking is free."""
        with self._annealer as annealer:
            return annealer.sampler_name, self._packing(), annealer.reads

    def _packing(self) -> Packing:
        packing = super()._packing()
        return packing._replace(block_states=self._block_states or packing.block_states)

    def _refinement(self) -> Refinement:
        self.rounds = super()._refinement()
        return self.rounds


class _ExactRefinement(Refinement):
    def correct(
        self, values: np.ndarray, policy: np.ndarray, residuals: np.ndarray, limits: np.ndarray
    ) -> Record | None:
        if self.packing().block_states == 1:  # with no QUBO to pay for, no state is left out
            limits = np.zeros_like(limits)
        return super().correct(values, policy, residuals, limits)

    def _solve(self, values: np.ndarray, blocks: Blocks, packing: Packing) -> Record:
        corrections = blocks.residuals
        if blocks.coupling.nnz:
            matrix = sparse.eye_array(len(blocks.states), format="csr") - blocks.coupling
            corrections = linalg.spsolve(matrix, blocks.residuals)
        values[blocks.states] += corrections
        return {}


class Classical(AssessedQEPI):
    """Each block is solved exactly.

    With blocks of one state, that is no sampler at all: each residual over its diagonal, added.
    """

    _refinement_class = _ExactRefinement
