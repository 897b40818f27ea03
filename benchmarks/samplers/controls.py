"""What an annealer must beat: samplers that never read the QUBO, and no sampler at all."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dimod
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from qepi_agents.annealing.blocks import form_blocks
from qepi_agents.bellman import backup
from qepi_envs import FiniteMDP
from qepi_envs.mdp.finite import store_of

BITS = 4
Guess = Callable[[int, np.random.Generator], Any]


class Blind(dimod.Sampler):
    """Answers `guess(number of variables, generator)`, and lies about the energy."""

    parameters = properties = None

    def __init__(self, guess: Guess) -> None:
        self._guess = guess

    def sample(self, bqm: dimod.BQM, seed: int | None = None) -> dimod.SampleSet:
        bits = np.array([self._guess(bqm.num_variables, np.random.default_rng(seed))], np.int8)
        return dimod.SampleSet.from_samples(bits, "BINARY", -1e9, sort_labels=False)


def _levels(pattern: list[int], count: int, _: Any) -> np.ndarray:
    """The states take the levels of `pattern` in turn. The bits weigh 1, 2, 2 and 2."""
    levels = np.resize(pattern, count // BITS)
    return np.concatenate([levels % 2, levels >= 2, levels >= 4, levels >= 6])


def _coins(chance: float, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random(count) < chance


BLIND: dict[str, Guess] = {
    **{f"level {level}": partial(_levels, [level]) for level in range(8)},
    "random bits": partial(_coins, 0.5),
    "random bits, a quarter set": partial(_coins, 0.25),
    "levels 2, 3, 2, 3": partial(_levels, [2, 3]),
    "levels 0, 4, 0, 4": partial(_levels, [0, 4]),
    "levels 0 to 7 in turn": partial(_levels, list(range(8))),
}


def classical_rounds(mdp: FiniteMDP, gamma: float, block_states: int, seed: int) -> int:
    """The rounds that QEPI's loop takes if each block is solved exactly.

    With blocks of one state, that is no sampler at all: each residual over its diagonal, added.
    """
    model, rng = store_of(mdp).arrays, np.random.default_rng(seed)
    values = np.full(mdp.n_states, backup.lower_bound(model, gamma))
    policy = np.full(mdp.n_states, store_of(mdp).interface.idle_action, np.int32)
    tolerance, rounds = backup.tolerance_for(model, gamma, None), 0
    while True:
        _, residuals = backup.improve(
            model, gamma, values, policy, backup.margin_for(values, tolerance)
        )
        if (residuals <= (limits := tolerance.at(values))).all():
            return rounds
        limits *= block_states > 1  # with no QUBO to pay for, no state is left out
        blocks = form_blocks(store_of(mdp), policy, gamma, residuals, limits, block_states, rng)
        matrix = sparse.eye_array(len(blocks.states), format="csr") - blocks.coupling
        values[blocks.states] += linalg.spsolve(matrix, blocks.residuals)
        rounds += 1
