"""What a paid problem should cost, how many a call sends, and what was charged in the end."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from qepi_agents.dwave.search import is_a, paid_category

# The hybrid solver's least time_limit by number of variables, as its users have published it.
_HYBRID_TIMES = [[1, 3.0], [1024, 3.0], [4096, 10.0], [10_000, 40.0]]
_TIMING_OPTIONS = (
    "annealing_time",
    "anneal_schedule",
    "initial_state",
    "reinitialize_state",
    "programming_thermalization",
    "readout_thermalization",
    "reduce_intersample_correlation",
)
_UNCOUNTABLE = ("ReverseBatchStatesComposite", "ConnectedComponentsComposite")
# Round figures for recent chips, in microseconds.
_PROGRAMMING = 10_000
_DELAY_AND_READOUT = 250


def price(sampler: Any, variables: int, options: Mapping[str, Any]) -> float:
    """The seconds that a paid sampler should charge for one problem: a rough figure for a QPU."""
    if paid_category(sampler) == "hybrid":
        return _hybrid_price(sampler.properties, variables, options)
    reads = options.get("num_reads") or 1
    with suppress(AttributeError, LookupError, ValueError):  # not every solver has a timing model
        solver = getattr(sampler, "solver", sampler)
        microseconds = solver.estimate_qpu_access_time(len(solver.nodes), reads, **_timing(options))
        return float(microseconds) / 1e6
    return typical_price("qpu", variables, options)


def typical_price(category: str, variables: int, options: Mapping[str, Any]) -> float:
    """As `price`, where the solver itself cannot be asked."""
    if category == "hybrid":
        return _hybrid_price({}, variables, options)
    timing = _timing(options)
    if "anneal_schedule" in timing:
        anneal = timing["anneal_schedule"][-1][0]
    else:
        anneal = timing.get("annealing_time", 20)
    per_read = anneal + timing.get("readout_thermalization", 0) + _DELAY_AND_READOUT
    programming = _PROGRAMMING + timing.get("programming_thermalization", 1000)
    reads = options.get("num_reads") or 1
    return float(programming + reads * per_read) / 1e6


def least_time_limit(properties: Mapping[str, Any], variables: Any) -> Any:
    """The seconds that a hybrid solver asks for at least, for each number of variables."""
    sizes, seconds = np.transpose(properties.get("minimum_time_limit", _HYBRID_TIMES))
    return np.interp(variables, sizes, seconds)


def count_problems(composites: list[Any], options: Mapping[str, Any]) -> int | None:
    """How many problems these nested composites make of one QUBO. None if only they can know."""
    count = 1
    for composite in composites:
        if is_a(composite, "SpinReversalTransformComposite"):
            srts = options.get("srts")
            listed = 1 if srts is None else len(srts)
            count *= options.get("num_spin_reversal_transforms") or listed
        elif is_a(composite, "ReverseAdvanceComposite"):
            count *= len(options.get("anneal_schedules") or ()) or 1
        elif any(is_a(composite, name) for name in _UNCOUNTABLE):
            return None
    return count


def reported_seconds(info: Mapping[str, Any]) -> dict[str, float]:
    """`qpu_seconds` and `charged_seconds`, as far as a sample set's `info` gives them."""
    timing = info.get("timing")  # a QPU reports under this key, and a hybrid solver at the top
    reported = {**timing, **info} if isinstance(timing, Mapping) else info
    keys = {"qpu_seconds": "qpu_access_time", "charged_seconds": "charge_time"}
    return {name: float(reported[key]) / 1e6 for name, key in keys.items() if key in reported}


def _hybrid_price(
    properties: Mapping[str, Any], variables: int, options: Mapping[str, Any]
) -> float:
    return float(options.get("time_limit") or least_time_limit(properties, variables))


def _timing(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in _TIMING_OPTIONS if options.get(name) is not None}
