"""QEPI's own options, checked, and the annealer that they describe."""

from concurrent.futures import Executor
from typing import Any

from qepi_agents.qubo import paper, refine
from qepi_agents.qubo.encoding import check_bits, check_value_range
from qepi_agents.samplers.annealer import Annealer
from qepi_envs.errors import check_integer


class QEPIOptions:
    """The arguments are those of `QEPI`. `to_save` has them as they go into a file."""

    def __init__(
        self,
        *,
        method: str,
        sampler: Any,
        sampler_kwargs: dict[str, Any] | None,
        n_bits: int | None,
        value_range: tuple[float, float] | None,
        n_updates: int | None,
        max_variables: int | None,
        max_sampler_calls: int | None,
        executor: Executor | None,
        is_loaded: bool,
    ) -> None:
        if str(method).lower() not in ("refine", "paper"):
            raise ValueError(f'method must be "refine" or "paper", got {method!r}.')
        self.refining = str(method).lower() == "refine"
        if self.refining and (value_range is not None or n_updates is not None):
            raise ValueError(
                'value_range and n_updates belong to method="paper". Refinement needs neither.'
            )
        self.given_bits = None if n_bits is None else check_bits(n_bits)
        # Without `given_bits`, refinement needs 2, and takes more where they fit.
        self.n_bits = self.given_bits or (2 if self.refining else 10)
        self.value_range = None if value_range is None else check_value_range(value_range)
        n_updates = None if n_updates is None else check_integer("n_updates", n_updates)
        self.n_updates = n_updates or paper.UPDATES
        defaults = refine.sampler_defaults(self.n_bits) if self.refining else paper.SAMPLER_DEFAULTS
        self.annealer = Annealer.of_options(
            sampler,
            sampler_kwargs,
            defaults,
            self.n_bits,
            max_variables,
            max_sampler_calls,
            executor,
            is_loaded,
        )
        self.to_save = {
            **self.annealer.to_save(),
            "method": str(method).lower(),
            "n_bits": self.given_bits,
            "value_range": self.value_range,
            "n_updates": n_updates,
        }
