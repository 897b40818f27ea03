"""What ApproxQEPI is held against: other ways to answer its linear systems, and none."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.mocks import REFINING, mock_chip
from benchmarks.samplers.controls import BITS, BLIND, Blind
from qepi_agents import ApproxPI, ApproxQEPI


class NoValueFunction(ApproxPI):
    """Its values stay zero, so its advantages are whole returns: a natural REINFORCE."""

    _lambda = 1.0

    def _solve(self, matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return np.zeros(len(rhs))


def _every_constant(count: int, _: Any) -> list[np.ndarray]:
    """A read for each pattern of bits, in which every unknown has that pattern."""
    return [np.repeat(bits, count // BITS) for bits in itertools.product((0, 1), repeat=BITS)]


def on_mock_pegasus(env: Any, seed: int) -> ApproxQEPI:
    chip = mock_chip("pegasus", **REFINING)
    return ApproxQEPI(env, sampler=chip, seed=seed)


SOLVERS: dict[str, Callable[..., ApproxPI]] = {
    "simulated annealing": ApproxQEPI,
    "exact solve": partial(ApproxPI, features=40),
    "20 random reads": partial(ApproxQEPI, sampler=Blind(BLIND["20 random reads"])),
    "16 constant reads": partial(ApproxQEPI, sampler=Blind(_every_constant)),
    "no value function": NoValueFunction,
}
