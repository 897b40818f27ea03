"""What kind of sampler it is and what it can take, found by following its composites down."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.dwave.pricing import count_problems, least_time_limit, price, typical_price
from qepi_agents.dwave.search import (
    billed_among,
    client_of,
    clients_among,
    default_solvers,
    is_a,
    paid_category,
    reachable,
    samplers_among,
)

# Fixed, so that the QUBOs, and with them the result, do not depend on the number of threads.
_USUAL_VARIABLES = 10_000
_HYBRID_VARIABLES = 1024  # up to here, Leap's hybrid solver asks for its least time
_WORKFLOW_READS = 100  # what dwave-hybrid asks of a QPU by default


class WorkingGraph(NamedTuple):
    """The qubits and couplers of a structured sampler."""

    nodes: list[Any]
    edges: list[tuple[Any, Any]]
    topology: dict[str, Any] | None


class Capacity(NamedTuple):
    """The sizes of QUBO that a sampler takes, in variables."""

    usual: int = _USUAL_VARIABLES  # a good size for a QUBO of independent blocks
    most: int | None = None  # a larger QUBO is known to fail
    limited_by: str = ""  # what sets `most`, for messages


@dataclass(frozen=True)
class Profile:
    """All that we need to know about a sampler."""

    options: frozenset[str] = frozenset()  # all that `sample` takes or passes down
    solver: str | None = None  # the innermost sampler, if it is a local one that we know
    threadsafe: bool = False
    rescales: bool = False  # a composite scales the energies, so our temperatures do not suit
    capacity: Capacity = field(default_factory=Capacity)
    graph: WorkingGraph | None = None  # given if we have to embed QUBOs ourselves
    chained: bool = False  # whether variables become chains of qubits, whoever embeds them
    paid: str | None = None  # "qpu" or "hybrid"
    billed: tuple[Any, ...] = ()  # the samplers or solvers inside that send problems to be paid for
    problems_per_call: int | None = 1  # None for several, where only the sampler knows how many
    properties: Mapping[str, Any] = field(default_factory=dict)  # of the paid solver

    def seconds_per_problem(self, variables: int, options: Mapping[str, Any]) -> float:
        """The time that one problem should be charged, by the most expensive solver inside."""
        if self.paid is None:
            return 0.0
        if self.problems_per_call is None:  # such a sampler chooses the QPU's reads itself
            reads = max(options.get("num_reads") or 1, _WORKFLOW_READS)
            options = {**options, "num_reads": options.get("qpu_reads", reads)}
        if not self.billed:
            return typical_price(self.paid, variables, options)
        return max(price(sampler, variables, options) for sampler in self.billed)


def describe(sampler: Any, options: Mapping[str, Any]) -> Profile:
    """The profile of a sampler that will be called with the user's `options`."""
    from dimod import Structured

    layers = list(layers_of(sampler))
    passed_in = [
        layer for value in options.values() if _is_sampler(value) for layer in layers_of(value)
    ]
    objects = reachable(*layers, *options.values())
    samplers = layers + passed_in + samplers_among(objects)
    in_use = set(map(client_of, filter(paid_category, samplers)))
    bare_clients = [client for client in clients_among(objects) if client not in in_use]
    billed = billed_among(samplers + default_solvers(bare_clients))
    chips = [each for each in samplers if isinstance(each, Structured) and each.nodelist]
    accepted = frozenset(accepted_options(sampler))

    # dwave-hybrid's samplers send many problems a call, and Kerberos opens a QPU if it has none.
    classes = {base.__name__ for kind in set(map(type, objects)) for base in kind.__mro__}
    wants_qpu = "qpu_sampler" in accepted or "KerberosSampler" in classes
    is_workflow = wants_qpu or (bool(billed) and "HybridSampler" in classes)
    paid = None
    properties = {}
    if billed:
        paid = paid_category(billed[0])
        properties = billed[0].properties
    elif bare_clients or (wants_qpu and not passed_in and not chips):
        paid = "qpu"

    solvers = _local_solvers()
    solver = next((name for name, kind in solvers.items() if isinstance(layers[-1], kind)), None)
    graph = _graph(layers)
    embedders = list(filter(_embeds, layers))
    if solver == "tabu":
        capacity = Capacity(1024)  # it works on a dense matrix
    elif solver == "exact":
        capacity = Capacity(12, 24, "ExactSolver, which lists all states of at most 24")
    elif paid == "hybrid":
        capacity = _hybrid_capacity(properties, options.get("time_limit"))
    elif graph is None and (paid or embedders):
        capacity = _embedder_capacity(embedders, chips)
    else:
        capacity = Capacity()
    usual = min(capacity.usual, capacity.most or capacity.usual)
    if paid and any(is_a(layer, "ConnectedComponentsComposite") for layer in layers):
        usual = min(usual, 64)  # each block is a paid problem, so a call could pass the budget

    return Profile(
        options=accepted | {"chain_strength"} if graph else accepted,
        solver=solver,
        threadsafe=type(sampler) in solvers.values(),
        rescales=any(is_a(layer, "ScaleComposite") for layer in layers),
        capacity=capacity._replace(usual=usual),
        graph=graph,
        chained=bool(graph or embedders),
        paid=paid,
        billed=billed,
        problems_per_call=None if is_workflow else count_problems(layers, options),
        properties=properties,
    )


def typical(paid: str, options: Mapping[str, Any]) -> Profile:
    """The profile of a typical "qpu" or "hybrid" solver, where the real one cannot be asked."""
    if paid == "qpu":
        capacity = Capacity(1100)  # what fits on an Advantage chip, in cliques of one block each
        return Profile(frozenset({"num_reads"}), capacity=capacity, chained=True, paid=paid)
    return Profile(capacity=_hybrid_capacity({}, options.get("time_limit")), paid=paid)


def layers_of(sampler: Any) -> Iterator[Any]:
    """The sampler, its children, and theirs, outermost first."""
    yield sampler
    for child in _children(sampler):
        yield from layers_of(child)


def accepted_options(sampler: Any) -> set[str]:
    """All that `sample` takes or passes down. Ocean's samplers leave some out of `parameters`."""
    signature = inspect.signature(sampler.sample).parameters.values()
    named = [p.name for p in signature if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    accepted = set(getattr(sampler, "parameters", None) or ())
    accepted.update(named[1:])  # the first is the QUBO
    if any(p.kind is p.VAR_KEYWORD for p in signature):
        for child in _children(sampler):
            accepted |= accepted_options(child)
    return accepted


def _local_solvers() -> dict[str, type]:
    from dimod import ExactSolver
    from dwave import samplers

    return {
        "sa": samplers.SimulatedAnnealingSampler,
        "sqa": samplers.PathIntegralAnnealingSampler,
        "tabu": samplers.TabuSampler,
        "exact": ExactSolver,
    }


def _children(sampler: Any) -> list[Any]:
    children = getattr(sampler, "children", None) or [vars(sampler).get("child")]
    return list(filter(_is_sampler, children))


def _is_sampler(value: Any) -> bool:
    return hasattr(value, "sample") and not isinstance(value, type)


def _embeds(sampler: Any) -> bool:
    return hasattr(sampler, "target_structure") or hasattr(sampler, "largest_clique")


def _graph(layers: list[Any]) -> WorkingGraph | None:
    """That of the outermost structured layer, unless a layer above it does the embedding."""
    from dimod import Structured

    for layer in layers:
        if isinstance(layer, Structured):
            if layer.nodelist is None:
                raise ValueError(
                    f"{type(layer).__name__} fixes its embedding on the first QUBO, and later "
                    "ones have other couplers. Pass the sampler inside it, which we embed on."
                )
            topology = (layer.properties or {}).get("topology")
            return WorkingGraph(list(layer.nodelist), list(layer.edgelist), topology)
        if _embeds(layer):
            break
    return None


def _embedder_capacity(embedders: list[Any], chips: list[Any]) -> Capacity:
    """For a sampler that embeds QUBOs itself."""
    if embedders and hasattr(embedders[0], "largest_clique"):
        most = embedders[0].largest_clique_size
        # It embeds the whole QUBO as one clique, so a larger QUBO has longer chains.
        return Capacity(48, most, f"the sampler's largest clique, of {most}")
    # It searches for an embedding of each QUBO, which must be small enough never to fail.
    qubits = min((len(chip.nodelist) for chip in chips), default=2048)
    return Capacity(min(256, max(4, qubits // 8)))


def _hybrid_capacity(properties: Mapping[str, Any], time_limit: Any) -> Capacity:
    if time_limit is None:
        most = properties.get("maximum_number_of_variables")
        return Capacity(_HYBRID_VARIABLES, most, "the hybrid solver")
    least = float(least_time_limit(properties, 1))
    if not isinstance(time_limit, int | float | np.number) or not time_limit >= least:
        raise ValueError(f"time_limit must be at least {least:g} seconds, got {time_limit!r}.")
    longest = 3600 * properties.get("maximum_time_limit_hrs", np.inf)
    if time_limit > longest:
        raise ValueError(f"time_limit must be at most {longest:g} seconds, got {time_limit!r}.")
    sizes = np.arange(1, properties.get("maximum_number_of_variables", 10**6) + 1)
    most = int(np.count_nonzero(least_time_limit(properties, sizes) <= time_limit))
    limited_by = f"time_limit={time_limit:g}, which allows {most:,}"
    return Capacity(min(most, _USUAL_VARIABLES), most, limited_by)
