"""Policy evaluation by refinement: the annealer finds corrections, block by block.

The values x start below the solution, so the residual r = b - A x is never negative. A correction
d >= 0 that keeps it so cannot carry x past the optimum, whatever the sampler answers.
"""

from collections import deque
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.errors import SamplerError
from qepi_agents.qubo.blocks import Blocks, form_blocks, share_out
from qepi_agents.qubo.correction import Correction, Levels, Verdict
from qepi_agents.qubo.encoding import sparsity
from qepi_agents.samplers.annealer import Annealer
from qepi_agents.samplers.caller import Caller, CallStats, combine_stats
from qepi_agents.samplers.chip import chain_strength
from qepi_envs.mdp.store import Store

PATIENCE = 50  # rounds


def sampler_defaults(n_bits: int) -> dict[str, Any]:
    """In units of a level, every block needs the same temperatures. More levels need more heat."""
    harder = max(1.0, Levels(n_bits).top / 7)
    return {
        "num_reads": 1,
        "num_sweeps": round(20 * harder),
        "beta_range": (0.3 / harder**2, 8.0),
        "chain_strength": chain_strength,
    }


class Layout(NamedTuple):
    """How states go into one call of a sampler."""

    levels: Levels
    block_states: int
    slots: np.ndarray  # the states that each fully connected part of a QUBO holds

    @classmethod
    def of(cls, annealer: Annealer, n_bits: int | None, n_states: int) -> "Layout":
        """The largest blocks that the sampler can take, by default with as many bits as fit."""
        choices = (3, 2) if annealer.profile.chained else (4, 3, 2)
        for levels in map(Levels, choices if n_bits is None else [n_bits]):
            bits = levels.n_bits
            usual = min(levels.most_states, n_states, max(1, annealer.usual_variables // bits))
            if annealer.profile.chained:  # longer chains of qubits break too often
                usual = min(usual, 8, max(1, 32 // bits))
            for states in range(usual, 0, -1):
                if slots := annealer.slots(states * bits, n_states * bits, grain=bits):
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
        calls, slots = share_out(blocks.sizes, self.slots)
        by_call = np.split(np.argsort(calls, kind="stable"), np.bincount(calls).cumsum()[:-1])
        return [(chosen, slots[chosen]) for chosen in by_call]


class Refinement:
    def __init__(
        self,
        mdp: Store,
        gamma: float,
        n_bits: int | None,
        annealer: Annealer,
        rng: np.random.Generator,
    ) -> None:
        self._mdp, self._gamma, self._annealer, self._rng = mdp, gamma, annealer, rng
        self._n_bits = n_bits
        self._progress: deque[float] = deque(maxlen=PATIENCE)

    @property
    def layout(self) -> Layout:
        """For the sampler as it is now: a failover brings another chip."""
        return Layout.of(self._annealer, self._n_bits, self._mdp.n_states)

    @property
    def stalled(self) -> bool:
        """Whether the last rounds gained under 1% of the residuals that they were offered."""
        return len(self._progress) == PATIENCE and float(np.mean(self._progress)) < 0.01

    def correct(
        self, values: np.ndarray, policy: np.ndarray, residuals: np.ndarray, limits: np.ndarray
    ) -> dict[str, Any] | None:
        """One round: raise `values`, in place, where the residuals are above their `limits`.

        Returns its record, or None if it ended before any call was answered.
        """
        layout, rng = self.layout, self._rng
        self._annealer.afford(1)
        # 1: blocks of states that the policy links, the largest residuals first.
        blocks = form_blocks(
            self._mdp, policy, self._gamma, residuals, limits, layout.block_states, rng
        )
        # 2: as many blocks to a QUBO as fit.
        calls = layout.calls(blocks)
        calls = calls[: self._annealer.afford(len(calls))]
        jobs = ((blocks.select(chosen), layout.levels, slots) for chosen, slots in calls)
        # 3 and 4: anneal each QUBO, and judge each block's answer.
        tallies = []
        with closing(self._annealer.map(_anneal, jobs, len(calls), rng)) as answers:
            for states, verdict, tally in answers:
                # 5: add what was accepted.
                values[states] += verdict.trimmed
                tallies.append(tally)
        if not tallies:
            return None
        record = _summarise(tallies)
        self._progress.append(record["gain"] / sum(tally.offered for tally in tallies))
        return record


class _Tally(NamedTuple):
    """What came of one call. The sums are over its states."""

    blocks: int
    accepted: int
    offered: float
    answered: float
    gain: float
    size: tuple[int, int]  # variables and couplers
    stats: CallStats


def _anneal(
    job: tuple[Blocks, Levels, np.ndarray], caller: Caller, seed: int
) -> tuple[np.ndarray, Verdict, _Tally]:
    blocks, levels, slots = job
    correction = Correction(blocks, levels, np.random.default_rng(seed))
    qubo = correction.qubo()
    reads, stats = caller(qubo, np.tile(blocks.spread(slots), levels.n_bits), seed)
    verdict = correction.judge(reads)
    tally = _Tally(
        blocks=len(slots),
        accepted=int(verdict.accepted.sum()),
        offered=float(blocks.residuals.sum()),
        answered=float(verdict.answered.sum()),
        gain=float(verdict.trimmed.sum()),
        size=qubo.size,
        stats=stats,
    )
    return blocks.states, verdict, tally


def _summarise(tallies: list[_Tally]) -> dict[str, Any]:
    blocks, accepted, _, answered, gain, sizes, stats = zip(*tallies, strict=True)
    return {
        "gain": sum(gain),
        "blocks": sum(blocks),
        "accepted": sum(accepted) / sum(blocks),
        "survived": sum(gain) / sum(answered) if any(answered) else 1.0,
        "variables": max(sizes)[0],
        "sparsity": sparsity(*max(sizes)),
        "sampler_calls": len(tallies),
        **combine_stats(list(stats)),
    }
