"""Embeds QUBOs on a chip, in disjoint cliques that are found once and suit any policy."""

import itertools
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from qepi_agents.errors import import_extra
from qepi_agents.samplers.profile import WorkingGraph, accepted_options

if TYPE_CHECKING:
    import dimod

Clique = list[tuple[Any, ...]]  # one chain of qubits per variable

_SMALL_CLIQUE = 8
_SEARCH_SECONDS = 10  # per clique, for the heuristic search
_BAND = 150  # qubits by which the region that is being packed grows


class Chip:
    """A structured sampler's graph, and the cliques in use on it. Each clique is one slot."""

    def __init__(self, graph: WorkingGraph) -> None:
        self.graph = graph
        self._packed = _packings(
            tuple(graph.nodes), tuple(map(tuple, graph.edges)), str(graph.topology)
        )
        self._cliques: list[Clique] = []

    def __getstate__(self) -> dict[str, Any]:
        """A chip is pickled for an executor's workers, but Ocean's structure cannot be loaded."""
        return {name: value for name, value in vars(self).items() if name != "_structure"}

    @cached_property
    def _structure(self) -> Any:
        chains = {
            (slot, place): chain
            for slot, clique in enumerate(self._cliques)
            for place, chain in enumerate(clique)
        }
        return import_extra("dwave.embedding", "dwave").EmbeddedStructure(self.graph.edges, chains)

    def reserve(self, size: int, room: int, grain: int) -> list[int]:
        """Embed cliques of `size` variables, up to `room` in all, and return their sizes.

        Gaps are filled with cliques that are smaller by multiples of `grain`.
        """
        import_extra("dwave.embedding", "dwave")  # fail before anything is sampled
        if (size, room, grain) not in self._packed:
            self._packed[size, room, grain] = self._pack(size, room, grain)
        cliques = self._packed[size, room, grain]
        if cliques and cliques is not self._cliques:
            self._cliques = cliques
            vars(self).pop("_structure", None)
        return list(map(len, cliques))

    def sample(
        self, sampler: Any, qubo: "dimod.BQM", slot_of: np.ndarray, options: dict[str, Any]
    ) -> "dimod.SampleSet":
        """Sample with each variable on the clique of its slot. Broken chains go by majority."""
        import dimod

        used = [0] * len(self._cliques)
        labels = {}
        for variable, slot in enumerate(slot_of.tolist()):
            labels[variable] = slot, used[slot]
            used[slot] += 1
        logical = qubo.relabel_variables(labels, inplace=False).change_vartype(dimod.SPIN)
        strength = options.get("chain_strength", chain_strength)
        if "chain_strength" not in accepted_options(sampler):  # else it has chains of its own too
            options = {name: value for name, value in options.items() if name != "chain_strength"}
        physical = self._structure.embed_bqm(logical, chain_strength=strength)
        raw = sampler.sample(physical, **options).change_vartype(dimod.SPIN, inplace=False)
        bare = dimod.SampleSet.from_samples(
            raw, dimod.SPIN, 0, raw.info, raw.record.num_occurrences, sort_labels=False
        )
        answer = import_extra("dwave.embedding", "dwave").unembed_sampleset(
            bare, self._structure, logical, chain_break_fraction=True
        )
        if "chain_break_fraction" in raw.record.dtype.names:
            answer.record.chain_break_fraction += broken_share(raw) * (1 - broken_share(answer))
        return answer.relabel_variables({label: variable for variable, label in labels.items()})

    def _pack(self, size: int, room: int, grain: int) -> list[Clique]:
        """The smallest cliques come first, so that small blocks leave the large ones free."""
        free = self._network()
        cliques: list[Clique] = []
        if 2 * free.number_of_edges() == len(free) * (len(free) - 1):  # it needs no chains
            return [[(node,) for node in free][:room]] if len(free) >= size else []

        def fill(region: list[Any], wanted: int) -> None:
            while sum(map(len, cliques)) + wanted <= room:
                clique = self._find_clique(wanted, free.subgraph(region).copy())
                if not clique:
                    return
                cliques.append(clique)
                free.remove_nodes_from(itertools.chain(*clique))

        # Cliques placed anywhere leave gaps all over, so pack from one edge to the other.
        qubits = self._from_left_to_right(free)
        step = _BAND if self.graph.topology and room >= 2 * size else len(qubits)
        for stop in range(step, len(qubits) + step, step):
            fill(qubits[:stop], size)
        if cliques:
            for smaller in range(size - grain, _SMALL_CLIQUE, -grain):
                fill(qubits, smaller)
        return sorted(cliques, key=len)

    def _network(self) -> Any:
        nodes, edges, topology = self.graph
        if topology:
            system = import_extra("dwave.system", "dwave")
            return system.qpu_graph(topology["type"], topology["shape"], nodes, edges)
        network = import_extra("networkx", "dwave").Graph(edges)
        network.add_nodes_from(nodes)
        return network

    def _from_left_to_right(self, network: Any) -> list[Any]:
        if not self.graph.topology:
            return list(network)
        graphs = import_extra("dwave.graphs", "dwave")
        places = getattr(graphs, f"{self.graph.topology['type']}_layout")(network)
        return sorted(network, key=lambda qubit: tuple(np.round(places[qubit], 6)))

    def _find_clique(self, size: int, free: Any) -> Clique:
        if len(free) < size or free.number_of_edges() < size * (size - 1) // 2:
            return []
        # busclique is quick and finds short chains. But in minorminer 0.2.22, a search for a small
        # clique can abort the process or allocate without end.
        if self.graph.topology and size > _SMALL_CLIQUE:
            busclique = import_extra("minorminer.busclique", "dwave")
            found = busclique.find_clique_embedding(size, free, seed=0, use_cache=False)
        elif size == 1:
            found = {0: [next(iter(free))]}
        else:
            clique = import_extra("networkx", "dwave").complete_graph(size)
            found = import_extra("minorminer", "dwave").find_embedding(
                clique, free, random_seed=0, tries=2, timeout=_SEARCH_SECONDS
            )
        return list(map(tuple, found.values())) if len(found) == size else []


@lru_cache(maxsize=4)
def _packings(*graph: Any) -> dict[tuple[int, int, int], list[Clique]]:
    """Packing is slow, so all who use a chip share what has been found for it."""
    return {}


def chain_strength(logical: "dimod.BQM", embedding: Any = None) -> float:
    """The largest coupling, so that no one coupling breaks a chain. More would cost precision."""
    couplings = logical.spin.to_numpy_vectors().quadratic.biases
    return float(np.abs(couplings).max(initial=0)) or 1.0


def broken_share(answer: "dimod.SampleSet") -> float:
    """The share of broken chains, over all reads."""
    record = answer.record
    return float(np.average(record.chain_break_fraction, weights=record.num_occurrences))
