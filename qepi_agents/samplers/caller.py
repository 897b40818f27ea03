"""One call of a sampler: from a QUBO to rows of bits."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qepi_agents.dwave import kernel
from qepi_agents.dwave.faults import NeedsFailover, explain, resolved, with_retries
from qepi_agents.dwave.pricing import reported_seconds
from qepi_agents.errors import SamplerError, StoppedShort
from qepi_agents.samplers.chip import Chip, broken_share
from qepi_agents.samplers.options import SamplerKwargs, add_transverse_field
from qepi_agents.samplers.profile import Profile

if TYPE_CHECKING:
    from dimod import BQM, SampleSet

    from qepi_agents.dwave.meter import Meter

CallStats = dict[str, float]  # paid seconds and the share of broken chains, as in `history`


class Qubo(NamedTuple):
    """A QUBO as plain arrays, over the variables 0 to n - 1. No coupler is listed twice."""

    linear: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    biases: np.ndarray
    offset: float

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of variables and of couplers."""
        return len(self.linear), len(self.biases)

    def bqm(self) -> "BQM":
        import dimod

        quadratic = self.rows, self.columns, self.biases
        return dimod.BQM.from_numpy_vectors(self.linear, quadratic, self.offset, dimod.BINARY)


@dataclass(frozen=True)
class Caller:
    """All that a call needs, in one object that can be sent to an executor's workers."""

    sampler: Any
    profile: Profile
    options: SamplerKwargs
    chip: Chip | None
    meter: "Meter | None"

    def __call__(self, qubo: Qubo, slot_of: np.ndarray, seed: int) -> tuple[np.ndarray, CallStats]:
        """Returns one row of bits per read. On a chip, variable i goes in clique `slot_of[i]`."""
        options = self.options
        if "seed" in self.profile.options:
            options = {"seed": seed, **options}
        if kernel.can_replace(self.sampler, options):
            return kernel.anneal(qubo.linear, qubo.rows, qubo.columns, qubo.biases, **options), {}
        answer = self._send(qubo.bqm(), slot_of, options)
        bits = _read_bits(answer, len(qubo.linear))
        stats = reported_seconds(answer.info)
        if "chain_break_fraction" in answer.record.dtype.names:
            stats["chain_break_fraction"] = broken_share(answer)
        return bits, stats

    def _send(self, bqm: "BQM", slot_of: np.ndarray, options: SamplerKwargs) -> "SampleSet":
        if self.profile.solver == "sqa":
            options = add_transverse_field(bqm, options)
        sample = partial(self._sample, bqm, slot_of, options)
        try:
            if self.meter is None:
                return with_retries(sample)
            with self.meter.running():  # a call may be several problems; it retries each on its own
                return sample()
        except (NeedsFailover, SamplerError, StoppedShort):
            raise
        except Exception as error:
            raise explain(error) from error

    def _sample(self, bqm: "BQM", slot_of: np.ndarray, options: SamplerKwargs) -> "SampleSet":
        if self.chip is None:
            return resolved(self.sampler.sample, bqm, **options)
        return self.chip.sample(self.sampler, bqm, slot_of, options)


def combine_stats(calls: list[CallStats]) -> CallStats:
    """Times add up over calls, and the share of broken chains is averaged."""
    totals = {name: sum(stats.get(name, 0.0) for stats in calls) for name in calls[0]}
    if "chain_break_fraction" in totals:
        totals["chain_break_fraction"] /= len(calls)
    return totals


def _read_bits(answer: "SampleSet", n_variables: int) -> np.ndarray:
    """Samplers may reorder the columns and answer in spins. Their energies are never trusted."""
    reads = answer.record.sample
    labels = answer.variables
    if not len(reads):
        raise SamplerError("The sampler returned no samples. Ask it for at least one read.")
    if not (labels.is_range and len(labels) == n_variables):
        try:
            reads = reads[:, [labels.index(variable) for variable in range(n_variables)]]
        except ValueError as error:
            raise SamplerError(f"The sampler left out a variable of the QUBO: {error}") from error
    return reads > 0
