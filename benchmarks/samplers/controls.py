"""Samplers that never read the QUBO, beyond the random bits that `assess_sampler` tries."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dimod
import numpy as np

BITS = 4
Guess = Callable[[int, np.random.Generator], Any]


class Blind(dimod.Sampler):
    """Answers with the reads of `guess(number of variables, generator)`, and a false energy."""

    parameters = properties = None

    def __init__(self, guess: Guess) -> None:
        self._guess = guess

    def sample(self, bqm: dimod.BQM, seed: int | None = None) -> dimod.SampleSet:
        bits = np.array(
            self._guess(bqm.num_variables, np.random.default_rng(seed)), np.int8, ndmin=2
        )
        return dimod.SampleSet.from_samples(bits, "BINARY", -1e9, sort_labels=False)


def _levels(pattern: list[int], count: int, _: Any) -> np.ndarray:
    """The states take the levels of `pattern` in turn. The bits weigh 1, 2, 2 and 2."""
    levels = np.resize(pattern, count // BITS)
    return np.concatenate([levels % 2, levels >= 2, levels >= 4, levels >= 6])


def _coins(chance: float, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random(count) < chance


def _every_level(count: int, _: Any) -> list[np.ndarray]:
    return [_levels([level], count, None) for level in range(8)]


def _many_coins(reads: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2, size=(reads, count), dtype=np.int8)


BLIND: dict[str, Guess] = {
    **{f"level {level}": partial(_levels, [level]) for level in range(8)},
    "random bits": partial(_coins, 0.5),
    "random bits, a quarter set": partial(_coins, 0.25),
    "levels 2, 3, 2, 3": partial(_levels, [2, 3]),
    "levels 0, 4, 0, 4": partial(_levels, [0, 4]),
    "levels 0 to 7 in turn": partial(_levels, list(range(8))),
    # With several reads, QEPI itself picks each block's best.
    "eight levels as eight reads": _every_level,
    "20 random reads": partial(_many_coins, 20),
}
