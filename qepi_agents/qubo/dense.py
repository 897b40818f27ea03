"""A small dense linear system, solved roughly by an annealer.

The QUBO is the paper's |A x - b|^2, with each unknown on a few signed levels. The solution is made
of decoded answers alone. An answer that does not lower the residual is discarded.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qepi_agents.errors import SamplerError, StoppedShort
from qepi_agents.qubo.encoding import least_squares_qubo
from qepi_agents.samplers.annealer import Annealer, Answered
from qepi_agents.samplers.caller import Caller, CallStats, Qubo, combine_stats
from qepi_agents.samplers.chip import chain_strength

_REACH = 1.3  # the top level, in units of the largest residual
_CHAINED_VARIABLES = 32  # in a block; longer chains of qubits break too often


def bit_weights(n_bits: int) -> np.ndarray:
    """1, -1, 3, -3, 9...: every whole level up to the top, with no correction at all bits 0."""
    bits = np.arange(n_bits)
    return 3.0 ** (bits // 2) * (-1) ** bits


def sampler_defaults(n_bits: int) -> dict[str, Any]:
    """In units of a level, every system needs the same temperatures."""
    return {
        "num_reads": 4,
        "num_sweeps": 200,
        "beta_range": (0.3 / float(bit_weights(n_bits).max()) ** 2, 8.0),
        "chain_strength": chain_strength,
    }


class Block(NamedTuple):
    """Unknowns that a QUBO couples with each other, and with no others."""

    slot: int  # where it lies on a chip
    unknowns: range


class Partition(NamedTuple):
    """How the unknowns go into calls of a sampler: the blocks of each call."""

    calls: list[list[Block]]
    n_bits: int

    @classmethod
    def of(cls, annealer: Annealer, n_unknowns: int, n_bits: int) -> "Partition":
        """All unknowns in one block if the sampler can take that, or else in even blocks."""
        size, slots = _largest_block(annealer, n_unknowns, n_bits)
        # The largest slots are listed last. One that has room holds several blocks.
        places = [
            (slot, min(size, room))
            for slot, room in reversed(list(enumerate(slots)))
            for _ in range(max(1, room // size))
        ]
        calls: list[list[Block]] = []
        remaining = range(n_unknowns)
        while remaining:
            calls.append([])
            for slot, count in places:
                if remaining:
                    calls[-1].append(Block(slot, remaining[:count]))
                    remaining = remaining[count:]
        return cls(calls, n_bits)

    @property
    def block_variables(self) -> list[int]:
        """For each block of the largest QUBO."""
        return [len(block.unknowns) * self.n_bits for block in self.calls[0]]


def _largest_block(annealer: Annealer, n_unknowns: int, n_bits: int) -> tuple[int, list[int]]:
    """Its number of unknowns, and how many each of the sampler's slots then has room for."""
    most = annealer.usual_variables
    if annealer.profile.chained:
        most = min(most, _CHAINED_VARIABLES)
    sizes = {math.ceil(n_unknowns / blocks) for blocks in range(1, n_unknowns + 1)}
    for size in sorted(sizes, reverse=True):
        if size > 1 and size * n_bits > most:
            continue
        if slots := annealer.slots(size * n_bits, n_unknowns * n_bits, grain=n_bits):
            return size, [variables // n_bits for variables in slots]
    raise SamplerError(
        f"Even the {n_bits} bits of one unknown do not fit {annealer.describe_limit()}. "
        "Use fewer bits, or another sampler."
    )


class Call(NamedTuple):
    variables: int
    residual_kept: float  # the share of the residual's norm that its whole system was left with
    stats: CallStats


def solve(
    matrix: np.ndarray, rhs: np.ndarray, n_bits: int, annealer: Annealer, rng: np.random.Generator
) -> tuple[np.ndarray, list[Call]]:
    """A rough solution of A x = b, and the calls that it took: one, if all the unknowns fit.

    It returns early, with what it has, when the budget ends or the sampler fails over.
    """
    # Equilibrate, or the slow directions of the values would lie beyond the levels. The signs are
    # drawn, since an odd number of bits reaches further one way.
    rows = 1 / np.sqrt(np.linalg.norm(matrix, axis=1))
    columns = rng.choice([-1, 1], len(rhs)) / np.linalg.norm(rows[:, None] * matrix, axis=0)
    scaled = rows[:, None] * matrix * columns
    residual = rows * rhs

    weights = bit_weights(n_bits)
    solution = np.zeros(len(rhs))
    answered = []
    for call in Partition.of(annealer, len(rhs), n_bits).calls:
        if not (residual.any() and _can_afford(annealer)):
            break
        blocks = [block.unknowns for block in call]
        level = _REACH * np.abs(residual).max() / weights.clip(min=0).sum()
        matrices = [scaled[:, block] for block in blocks]
        qubo = _qubo(matrices, residual / level, weights)
        slot_of = [block.slot for block in call for _ in block.unknowns]
        with closing(annealer.map(_sample, [(qubo, np.tile(slot_of, n_bits))], 1, rng)) as calls:
            answers = list(calls)
        if not answers:
            break
        reads, stats = answers[0]
        answered.append((len(qubo.linear), stats))
        if annealer.listener:
            for each in _by_block(matrices, residual / level, weights, reads):
                annealer.listener(each)

        decoded = np.zeros((len(reads), len(rhs)))
        unknowns = np.concatenate(blocks)
        decoded[:, unknowns] = level * weights @ reads.reshape(len(reads), n_bits, -1)
        for block in blocks:  # each takes its best read, if that is better than none
            left = residual - decoded[:, block] @ scaled[:, block].T
            best = np.square(left).sum(axis=1).argmin()
            if left[best] @ left[best] < residual @ residual:
                solution[block] = decoded[best, block]
                residual = left[best]

    kept = float(np.linalg.norm(residual) / (np.linalg.norm(rows * rhs) or 1))
    return columns * solution, [Call(variables, kept, stats) for variables, stats in answered]


def summarise(calls: list[Call]) -> dict[str, Any]:
    """What `history` keeps of an update's calls."""
    if not calls:
        return {"sampler_calls": 0}
    return {
        "sampler_calls": len(calls),
        "variables": max(call.variables for call in calls),
        "residual_kept": float(np.mean([call.residual_kept for call in calls])),
        **combine_stats([call.stats for call in calls]),
    }


def _can_afford(annealer: Annealer) -> bool:
    try:
        return bool(annealer.afford(1))
    except StoppedShort:  # it is raised again before the next update
        return False


def _qubo(blocks: list[np.ndarray], target: np.ndarray, weights: np.ndarray) -> Qubo:
    """The sum over blocks of |A_block k - target|^2, so that no coupler joins two blocks."""
    matrix = sparse.csr_array(sparse.block_diag(blocks))
    return least_squares_qubo(matrix, np.tile(target, len(blocks)), weights)


def _by_block(
    blocks: list[np.ndarray], target: np.ndarray, weights: np.ndarray, reads: np.ndarray
) -> Iterator[Answered]:
    stops = np.cumsum([block.shape[1] for block in blocks])
    parts = np.split(reads.reshape(len(reads), len(weights), -1), stops[:-1], axis=2)
    for block, bits in zip(blocks, parts, strict=True):
        yield Answered(sparse.csr_array(block), target, weights, 0.0, bits.reshape(len(reads), -1))


def _sample(
    job: tuple[Qubo, np.ndarray], caller: Caller, seed: int
) -> tuple[np.ndarray, CallStats]:
    qubo, slot_of = job
    return caller(qubo, slot_of, seed)
