"""What a sampler is, worked out in one place by following its composites all the way down."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dimod
import numpy as np
from dwave import samplers as local

from qepi_agents.samplers.cloud import client_of
from qepi_agents.samplers.holdings import holdings

PAID = ("qpu", "hybrid")
# Fixed, so that the QUBOs, and with them the result, do not depend on the number of threads.
_USUAL_VARIABLES = 10_000
_HYBRID_VARIABLES = 1024  # up to here, Leap's hybrid solver asks for its least time
_HYBRID_TIMES = [[1, 3.0], [1024, 3.0], [4096, 10.0], [10_000, 40.0]]  # as users have published
_SOLVERS = {
    "sa": local.SimulatedAnnealingSampler,
    "sqa": local.PathIntegralAnnealingSampler,
    "tabu": local.TabuSampler,
    "exact": dimod.ExactSolver,
}


class Graph(NamedTuple):
    nodes: list[Any]
    edges: list[tuple[Any, Any]]
    topology: dict[str, Any] | None


@dataclass(frozen=True)
class Profile:
    options: frozenset[str] = frozenset()  # all that `sample` takes or passes down
    solver: str | None = None  # the local solver at the bottom, if it is one that we know
    threadsafe: bool = False
    rescales: bool = False  # the solver gets other energies than ours, and needs other temperatures
    usual_variables: int = _USUAL_VARIABLES  # a good size for a QUBO of independent blocks
    most_variables: int | None = None  # a larger QUBO is known to fail,
    limited_by: str = ""  # for this reason
    graph: Graph | None = None  # where we have to embed
    chained: bool = False  # whether variables become chains of qubits, by our hand or another's
    paid: str | None = None  # one of PAID
    billed: tuple[Any, ...] = ()  # the samplers or solvers inside that send problems to be paid for
    problems_per_call: int | None = 1  # None for several, where only the sampler knows how many
    terms: Mapping[str, Any] = field(default_factory=dict)  # the paid solver's properties

    def seconds_per_problem(self, variables: int, options: Mapping[str, Any]) -> float:
        """The time that one problem should be charged: a rough figure for a QPU."""
        if len(self.billed) > 1:
            return max(
                self.only(each).seconds_per_problem(variables, options) for each in self.billed
            )
        if self.paid == "hybrid":
            return float(options.get("time_limit") or _least_time(self.terms, variables))
        if self.paid is None:
            return 0.0
        reads = options.get("num_reads") or 1
        if self.problems_per_call is None:
            reads = options.get("qpu_reads", max(reads, 100))
        timing = {name: options[name] for name in _TIMING_OPTIONS if options.get(name) is not None}
        with suppress(AttributeError, LookupError, ValueError):  # not every solver has a model
            solver = getattr(self.billed[0], "solver", self.billed[0])
            return float(solver.estimate_qpu_access_time(len(solver.nodes), reads, **timing)) / 1e6
        # Round figures for recent chips, in microseconds: programming, then delay and read-out.
        schedule = timing.get("anneal_schedule", [[timing.get("annealing_time", 20)]])
        each = schedule[-1][0] + timing.get("readout_thermalization", 0) + 250
        return float(10_000 + timing.get("programming_thermalization", 1000) + reads * each) / 1e6

    def only(self, sampler: Any) -> "Profile":
        return replace(self, paid=_category(sampler), billed=(sampler,), terms=sampler.properties)


_TIMING_OPTIONS = (
    *("annealing_time", "anneal_schedule", "initial_state", "reinitialize_state"),
    *("programming_thermalization", "readout_thermalization", "reduce_intersample_correlation"),
)


def price(sampler: Any, variables: int, options: Mapping[str, Any]) -> float:
    """The seconds that one paid sampler should charge for a problem with these options."""
    return Profile().only(sampler).seconds_per_problem(variables, options)


def describe(sampler: Any, options: Mapping[str, Any]) -> Profile:
    members = list(family(sampler))
    held = holdings(*members, *options.values())
    kinds = {base.__name__ for kind in set(map(type, held)) for base in kind.__mro__}
    lent = [member for value in options.values() if _is_sampler(value) for member in family(value)]
    within = members + lent + _samplers_among(held)
    billed = _billed(within)
    accepted = frozenset(_accepted_options(sampler))
    hires = "qpu_sampler" in accepted or "KerberosSampler" in kinds
    loops = bool(billed) and "HybridSampler" in kinds
    chips = [m for m in within if isinstance(m, dimod.Structured) and m.nodelist]
    paid = _category(billed[0]) if billed else "qpu" if hires and not (lent or chips) else None
    terms = billed[0].properties if billed else {}
    solver = next((name for name, kind in _SOLVERS.items() if isinstance(members[-1], kind)), None)
    graph = _graph(sampler)
    embedders = [member for member in members if _embeds(member)]

    usual, most, reason = _USUAL_VARIABLES, None, ""
    if solver == "tabu":
        usual = 1024  # it works on a dense matrix
    elif solver == "exact":
        usual, most, reason = 12, 24, "ExactSolver, which lists all states of at most 24"
    elif paid == "hybrid":
        usual, most, reason = _hybrid_sizes(terms, options.get("time_limit"))
    elif graph is None and embedders and hasattr(embedders[0], "largest_clique"):
        usual, most = 48, embedders[0].largest_clique_size  # its chains grow with the whole QUBO
        reason = f"the sampler's largest clique, of {most}"
    elif graph is None and (paid or embedders):  # it has to embed each QUBO anew, and must not fail
        qubits = (len(chip.nodelist) for chip in chips)
        usual = min(256, max(4, min(qubits, default=2048) // 8))
    if paid and any(_is_a(member, "ConnectedComponentsComposite") for member in members):
        usual = min(usual, 64)  # it pays by the block, and a call of many could outlast the budget
    return Profile(
        options=accepted | {"chain_strength"} if graph else accepted,
        solver=solver,
        threadsafe=type(sampler) in _SOLVERS.values(),
        rescales=any(_is_a(member, "ScaleComposite") for member in members),
        usual_variables=min(usual, most or usual),
        most_variables=most,
        limited_by=reason,
        graph=graph,
        chained=bool(graph or embedders),
        paid=paid,
        billed=billed,
        problems_per_call=None if hires or loops else _problems_per_call(members, options),
        terms=terms,
    )


def typical(paid: str, options: Mapping[str, Any]) -> Profile:
    """For estimates, where the solver itself cannot be asked."""
    if paid == "qpu":  # what an Advantage chip holds, in cliques of one block each
        return Profile(frozenset({"num_reads"}), usual_variables=1100, chained=True, paid=paid)
    usual, most, reason = _hybrid_sizes({}, options.get("time_limit"))
    return Profile(usual_variables=usual, most_variables=most, limited_by=reason, paid=paid)


def family(sampler: Any) -> Iterator[Any]:
    """The sampler and all that are inside it, outermost first."""
    yield sampler
    for child in _children(sampler):
        yield from family(child)


def passes_down(sampler: Any, option: str) -> bool:
    return option in _accepted_options(sampler)


def _samplers_among(held: list[Any]) -> list[Any]:
    """And D-Wave's bare solvers. By class, as reading a stranger's attributes may do anything."""
    kinds = {kind for kind in set(map(type, held)) if {"sample", "check_problem"} & {*dir(kind)}}
    return [value for value in held if type(value) in kinds]


def _billed(within: list[Any]) -> tuple[Any, ...]:
    """One for each of D-Wave's clients, and any other, unless it only stands for one inside it."""
    paid: dict[int, Any] = {}
    for each in filter(_category, within):
        paid.setdefault(id(client_of(each) or each), each)
    others = {key: each for key, each in paid.items() if not client_of(each) and len(paid) > 1}
    inside = {key: paid.keys() & map(id, holdings(each)) for key, each in others.items()}
    fronts = [key for key in inside if any(key not in inside.get(held, ()) for held in inside[key])]
    return tuple(each for key, each in paid.items() if key not in fronts)


def _children(sampler: Any) -> list[Any]:
    children = getattr(sampler, "children", None) or [vars(sampler).get("child")]
    return list(filter(_is_sampler, children))


def _is_sampler(value: Any) -> bool:
    return hasattr(value, "sample") and not isinstance(value, type)


def _is_a(sampler: Any, name: str) -> bool:
    """By name, since the packages that define these classes are optional."""
    return any(kind.__name__ == name for kind in type(sampler).__mro__)


def _category(sampler: Any) -> str | None:
    properties = getattr(sampler, "properties", None)
    category = properties.get("category") if isinstance(properties, Mapping) else None
    return category if category in PAID else None


def _embeds(sampler: Any) -> bool:
    return hasattr(sampler, "target_structure") or hasattr(sampler, "largest_clique")


def _accepted_options(sampler: Any) -> set[str]:
    """`parameters` alone will not do: several of Ocean's samplers leave options out of it."""
    signature = inspect.signature(sampler.sample).parameters.values()
    named = [p.name for p in signature if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    accepted = {*(getattr(sampler, "parameters", None) or ()), *named[1:]}
    passes_on = any(p.kind is p.VAR_KEYWORD for p in signature)
    return accepted.union(*map(_accepted_options, _children(sampler) if passes_on else ()))


def _graph(sampler: Any) -> Graph | None:
    """The first structure on the way down, unless something above it does the embedding."""
    for member in family(sampler):
        if isinstance(member, dimod.Structured):
            if member.nodelist is None:
                raise ValueError(
                    f"{type(member).__name__} fixes its embedding on the first QUBO, and later "
                    "ones have other couplers. Pass the sampler inside it, which QEPI embeds on."
                )
            topology = (member.properties or {}).get("topology")
            return Graph(list(member.nodelist), list(member.edgelist), topology)
        if _embeds(member):
            break
    return None


def _problems_per_call(members: list[Any], options: Mapping[str, Any]) -> int | None:
    count = 1
    for member in members:
        if _is_a(member, "SpinReversalTransformComposite"):
            srts = options.get("srts")
            count *= options.get("num_spin_reversal_transforms") or len(
                [0] if srts is None else srts
            )
        elif _is_a(member, "ReverseAdvanceComposite"):
            count *= len(options.get("anneal_schedules") or [0])
        elif _is_a(member, "ReverseBatchStatesComposite") or _is_a(
            member, "ConnectedComponentsComposite"
        ):
            return None
    return count


def _least_time(terms: Mapping[str, Any], variables: Any) -> Any:
    return np.interp(variables, *np.transpose(terms.get("minimum_time_limit", _HYBRID_TIMES)))


def _hybrid_sizes(terms: Mapping[str, Any], time_limit: Any) -> tuple[int, int | None, str]:
    """The usual and the largest QUBO, and what sets the largest."""
    if time_limit is None:
        return _HYBRID_VARIABLES, terms.get("maximum_number_of_variables"), "the hybrid solver"
    least = float(_least_time(terms, 1))
    if not isinstance(time_limit, int | float | np.number) or not time_limit >= least:
        raise ValueError(f"time_limit must be at least {least:g} seconds, got {time_limit!r}.")
    if time_limit > (longest := 3600 * terms.get("maximum_time_limit_hrs", np.inf)):
        raise ValueError(f"time_limit must be at most {longest:g} seconds, got {time_limit!r}.")
    sizes = np.arange(1, terms.get("maximum_number_of_variables", 10**6) + 1)
    most = int(np.count_nonzero(_least_time(terms, sizes) <= time_limit))
    return min(most, _USUAL_VARIABLES), most, f"time_limit={time_limit:g}, which allows {most:,}"
