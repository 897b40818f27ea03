"""What the experiments share."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from benchmarks import CAR
from benchmarks.running import Run
from qepi_agents import PI, QEPI


@dataclass(frozen=True)
class Setup:
    run: Run
    paper_counts: bool = False
    grid: int | None = None
    sampler: str = "sa"

    def count(self, tiny: int, quick: int, full: int, paper: int) -> int:
        return paper if self.paper_counts else self.run.pick(tiny, quick, full)


def paper_agent(seed: int, grid: int = 4, **options: Any) -> QEPI:
    return QEPI(CAR, grid=grid, method="paper", seed=seed, **options)


def is_optimal(agent: QEPI) -> bool:
    """Whether every state's action is optimal. Ties make equality with one policy too strict."""
    q = _optimal_q(agent.values.shape)
    chosen = np.take_along_axis(q, agent.greedy_actions[..., None], axis=-1)[..., 0]
    return bool((chosen >= q.max(axis=-1) - 1e-6).all())


@cache
def _optimal_q(shape: tuple[int, ...]) -> np.ndarray:
    return PI(CAR, grid=shape).learn().q_values
