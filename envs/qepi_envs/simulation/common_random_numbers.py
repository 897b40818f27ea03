"""Common random numbers: numbered states for a PCG64 generator, with stratified first draws.

Each state is as likely as any, and consecutive ones spread their draws evenly. So 32 samples of a
slip with a chance of 0.1 hold three or four slips, and not none to eight. Actions that are sampled
with the same numbers can be compared with little of their noise.
"""

from functools import lru_cache
from typing import Any

import numpy as np

_PRIMES = (5, 2, 3, 7, 11, 13, 17, 19)  # multiples of their roots never fall into step
STREAMS = len(_PRIMES) // 2
_BLOCK = 256
_UNDO_STEP = pow(0x2360ED051FC65DA44385DF649FCCF645, -1, 2**128)  # of PCG64's multiplier


class NoiseStream(dict[int, dict[str, Any]]):
    """Both halves of the next draw are spread: `random` reads the upper, `integers` the lower."""

    def __init__(self, seed: int, stream: int) -> None:
        self._key = seed, stream
        self._roots = (1 + np.sqrt(_PRIMES[2 * stream : 2 * stream + 2])) / 2
        self._shifts = np.random.default_rng(self._key).random(2)

    def __missing__(self, number: int) -> dict[str, Any]:
        numbers = np.arange(_BLOCK) + number // _BLOCK * _BLOCK
        spread = ((self._shifts + numbers[:, None] * self._roots) % 1 * 2**16).astype(int)
        words = np.random.default_rng([*self._key, 1 + numbers[0]]).bit_generator.random_raw
        rows = zip(numbers.tolist(), spread.tolist(), words((_BLOCK, 3)).tolist(), strict=True)
        for each, (upper, lower), (rest, high, odd) in rows:
            draw = upper << 48 | lower << 16 | rest & 0x0000FFFF0000FFFF
            self[each] = _state_before(draw, high, increment=odd << 64 | rest | 1)
        return self[number]


noise_stream = lru_cache(maxsize=STREAMS)(NoiseStream)


def first_noise(state: Any) -> Any:
    """Each state starts at a number of its own, so that a rare event is sampled somewhere."""
    return state * 37 % 8192


def _state_before(draw: int, high: int, increment: int) -> dict[str, Any]:
    """PCG64 steps, and then returns the two halves of its state, xored and rotated."""
    turn = high >> 58
    after = high << 64 | high ^ (draw << turn | draw >> (64 - turn)) % 2**64
    state = {"state": (after - increment) * _UNDO_STEP % 2**128, "inc": increment}
    return {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
