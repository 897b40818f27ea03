"""One call of a sampler: from a QUBO to rows of bits."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dimod
import numpy as np

from qepi_agents.errors import SamplerError, StoppedShort
from qepi_agents.samplers.chip import Chip, broken_share
from qepi_agents.samplers.direct import Qubo, anneal, is_direct
from qepi_agents.samplers.faults import explain
from qepi_agents.samplers.meter import (
    Costs,
    Meter,
    NeedsFailover,
    read_times,
    resolved,
    with_retries,
)
from qepi_agents.samplers.options import Options, add_transverse_field
from qepi_agents.samplers.profile import Profile


@dataclass(frozen=True)
class Caller:
    """It travels to wherever the executor samples."""

    sampler: Any
    profile: Profile
    options: Options
    chip: Chip | None
    meter: Meter | None

    def __call__(self, terms: Qubo, slot_of: np.ndarray, seed: int) -> tuple[np.ndarray, Costs]:
        """Returns the reads in the order of the variables, each of which is in a slot."""
        options = {"seed": seed, **self.options} if "seed" in self.profile.options else self.options
        if is_direct(self.sampler, options):
            return anneal(terms, **options), {}
        qubo = terms.bqm()
        if self.profile.solver == "sqa":
            options = add_transverse_field(qubo, options)
        if self.chip is None:
            send = partial(resolved, self._sample, qubo, **options)
        else:
            send = partial(self.chip.sample, self.sampler, qubo, slot_of, options)
        try:
            if self.meter is None:
                answer = with_retries(send)
            else:  # a call may be several problems, and the meter retries each on its own
                with self.meter.running():
                    answer = send()
        except (NeedsFailover, SamplerError, StoppedShort):
            raise
        except Exception as error:
            raise explain(error) from error
        bits, costs = _read_bits(answer, qubo.num_variables), read_times(answer.info)
        if "chain_break_fraction" in answer.record.dtype.names:
            costs["chain_break_fraction"] = broken_share(answer)
        return bits, costs

    def _sample(self, qubo: dimod.BQM, **options: Any) -> dimod.SampleSet:
        return self.sampler.sample(qubo, **options)  # looked up late, since a meter replaces it


def total_costs(calls: list[Costs]) -> Costs:
    """Times add up over calls, and the share of broken chains is averaged."""
    totals = {name: sum(costs.get(name, 0.0) for costs in calls) for name in calls[0]}
    if "chain_break_fraction" in totals:
        totals["chain_break_fraction"] /= len(calls)
    return totals


def _read_bits(answer: dimod.SampleSet, n_variables: int) -> np.ndarray:
    """Samplers may reorder the columns and answer in spins. Their energies are never trusted."""
    reads, labels = answer.record.sample, answer.variables
    if not len(reads):
        raise SamplerError("The sampler returned no samples. Ask it for at least one read.")
    if not (labels.is_range and len(labels) == n_variables):
        try:
            reads = reads[:, [labels.index(variable) for variable in range(n_variables)]]
        except ValueError as error:
            raise SamplerError(f"The sampler left out a variable of the QUBO: {error}") from error
    return reads > 0
