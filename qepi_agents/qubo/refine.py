"""Policy evaluation by refinement: the annealer finds corrections, block by block.

The values x start below the solution, so the residual r = b - A x is never negative. A correction
d >= 0 that keeps it so cannot carry x past the optimum, whatever the sampler answers.
"""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.errors import SamplerError
from qepi_agents.qubo.blocks import Blocks, assign_slots, form_blocks
from qepi_agents.qubo.correction import Correction, Levels
from qepi_agents.qubo.encoding import sparsity
from qepi_agents.samplers.annealer import Annealer, Answered
from qepi_agents.samplers.caller import Caller, CallStats, combine_stats
from qepi_agents.samplers.chip import chain_strength
from qepi_envs.mdp.store import Store

PATIENCE = 50  # rounds with hardly any gain, after which learning stops


def sampler_defaults(n_bits: int) -> dict[str, Any]:
    """Energies are in levels, so one schedule suits all blocks. More levels start hotter."""
    harder = max(1.0, Levels(n_bits).top / 7)
    return {
        "num_reads": 1,
        "num_sweeps": round(20 * harder),
        "beta_range": (0.3 / harder**2, 8.0),
        "chain_strength": chain_strength,
    }


class Packing(NamedTuple):
    """How states go into one call of a sampler."""

    levels: Levels
    block_states: int  # the most in a block
    slots: np.ndarray  # how many states fit in each fully connected part of a QUBO

    @classmethod
    def of(cls, annealer: Annealer, n_bits: int | None, n_states: int) -> "Packing":
        """The largest blocks that the sampler can take, by default with as many bits as fit."""
        if n_bits is not None:
            choices = [n_bits]
        else:
            choices = [3, 2] if annealer.profile.chained else [4, 3, 2]
        for bits in choices:
            levels = Levels(bits)
            usual = min(levels.most_states, n_states, max(1, annealer.usual_variables // bits))
            if annealer.profile.chained:  # longer chains of qubits break too often
                usual = min(usual, 8, max(1, 32 // bits))
            for states in range(usual, 0, -1):
                slots = annealer.slots(states * bits, n_states * bits, grain=bits)
                if slots:
                    return cls(levels, states, np.array(slots) // bits)
        raise SamplerError(
            f"Even the {bits} bits of one state do not fit {annealer.describe_limit()}. "
            "Use fewer bits, or another sampler."
        )

    @property
    def variables(self) -> int:
        return int(self.slots.sum()) * self.levels.n_bits

    def calls(self, blocks: Blocks) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each call, the numbers of its blocks and their slots."""
        calls, slots = assign_slots(blocks.sizes, self.slots)
        by_call = np.split(np.argsort(calls, kind="stable"), np.bincount(calls).cumsum()[:-1])
        return [(chosen, slots[chosen]) for chosen in by_call]


class Refinement:
    """The rounds of one `learn`. It remembers how much the last ones gained.

    Attributes:
        packing: It is asked in each round, since a failover brings another chip.
        seconds: The wall time so far in which blocks became corrections.
    """

    def __init__(
        self,
        mdp: Store,
        gamma: float,
        packing: Callable[[], Packing],
        annealer: Annealer,
        rng: np.random.Generator,
    ) -> None:
        self._mdp = mdp
        self._gamma = gamma
        self.packing = packing
        self.seconds = 0.0
        self._annealer = annealer
        self._rng = rng
        self._progress: deque[float] = deque(maxlen=PATIENCE)

    @property
    def stalled(self) -> bool:
        """Whether the last rounds gained under 1% of the residuals in their blocks."""
        return len(self._progress) == PATIENCE and float(np.mean(self._progress)) < 0.01

    def correct(
        self, values: np.ndarray, policy: np.ndarray, residuals: np.ndarray, limits: np.ndarray
    ) -> dict[str, Any] | None:
        """One round: raise `values`, in place, where the residuals are above their `limits`.

        Returns its record, or None if it ended before any call was answered.
        """
        packing = self.packing()
        self._annealer.afford(1)  # if the budget is spent, stop before drawing random numbers
        # 1: blocks of states that the policy links, the largest residuals first.
        blocks = form_blocks(
            self._mdp, policy, self._gamma, residuals, limits, packing.block_states, self._rng
        )
        began = time.perf_counter()
        record = self._solve(values, blocks, packing)
        self.seconds += time.perf_counter() - began
        return record

    def _solve(self, values: np.ndarray, blocks: Blocks, packing: Packing) -> dict[str, Any] | None:
        # 2: as many blocks to a QUBO as fit.
        calls = packing.calls(blocks)
        calls = calls[: self._annealer.afford(len(calls))]
        jobs = ((blocks.select(chosen), packing.levels, slots) for chosen, slots in calls)
        # 3 and 4: anneal each QUBO, and validate each block's answer.
        records = []
        with closing(self._annealer.map(_anneal, jobs, len(calls), self._rng)) as answers:
            for answered, corrections, record in answers:
                # 5: add what was accepted.
                values[answered.states] += corrections
                records.append(record)
                if self._annealer.listener:
                    self._annealer.listener(answered)
        if not records:
            return None
        summary = _summarise(records)
        self._progress.append(summary["gain"] / sum(record.residuals for record in records))
        return summary


class _CallRecord(NamedTuple):
    """What came of one call."""

    blocks: int
    accepted: int  # blocks
    residuals: float  # summed over the call's states, as are the next two
    decoded: float  # the accepted corrections, before trimming
    gain: float  # and after
    size: tuple[int, int]  # variables and couplers
    stats: CallStats


def _anneal(
    job: tuple[Blocks, Levels, np.ndarray], caller: Caller, seed: int
) -> tuple[Answered, np.ndarray, _CallRecord]:
    """One call. Returns its problem, the corrections to add to the values, and its record."""
    blocks, levels, slots = job
    correction = Correction(blocks, levels, np.random.default_rng(seed))
    qubo = correction.qubo()
    slot_of_variable = np.tile(blocks.spread(slots), levels.n_bits)
    reads, stats = caller(qubo, slot_of_variable, seed)
    answer = correction.validate(reads)
    record = _CallRecord(
        blocks=len(slots),
        accepted=int(answer.accepted.sum()),
        residuals=float(blocks.residuals.sum()),
        decoded=float(answer.decoded.sum()),
        gain=float(answer.trimmed.sum()),
        size=qubo.size,
        stats=stats,
    )
    return correction.with_reads(reads), answer.trimmed, record


def _summarise(records: list[_CallRecord]) -> dict[str, Any]:
    """A round's entry in `history`."""
    blocks = sum(record.blocks for record in records)
    decoded = sum(record.decoded for record in records)
    gain = sum(record.gain for record in records)
    variables, couplers = max(record.size for record in records)
    return {
        "gain": gain,
        "blocks": blocks,
        "accepted": sum(record.accepted for record in records) / blocks,
        "survived": gain / decoded if decoded else 1.0,
        "variables": variables,
        "sparsity": sparsity(variables, couplers),
        "sampler_calls": len(records),
        **combine_stats([record.stats for record in records]),
    }
