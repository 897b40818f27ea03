"""Lays QUBOs onto a chip: disjoint cliques, one per block, found once and good for any policy."""

from functools import cached_property
from typing import Any

import dimod
import numpy as np

from qepi_agents.errors import import_extra

_SMALL_CLIQUE = 8
_SEARCH_SECONDS = 10  # per clique, for the heuristic search


class Chip:
    def __init__(self, sampler: Any) -> None:
        self.edges = list(sampler.edgelist)
        self._nodes = list(sampler.nodelist)
        self._topology = sampler.properties.get("topology")
        import_extra("dwave.embedding", "dwave")  # fail before anything is sampled
        self._packed: dict[tuple[int, int], list[list[Any]]] = {}
        self._chains: dict[tuple[int, int], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A chip travels to an executor's workers, and Ocean's structure cannot be unpickled."""
        return {name: value for name, value in vars(self).items() if name != "_structure"}

    @cached_property
    def _structure(self) -> Any:
        return import_extra("dwave.embedding", "dwave").EmbeddedStructure(self.edges, self._chains)

    def reserve(self, size: int, wanted: int) -> int:
        """Embed up to `wanted` cliques of `size` variables, and return how many the chip holds."""
        if (size, wanted) not in self._packed:
            self._packed[size, wanted] = self._pack(size, wanted)
        cliques = self._packed[size, wanted]
        if cliques:
            self._chains = {
                (slot, place): chain
                for slot, clique in enumerate(cliques)
                for place, chain in enumerate(clique)
            }
            vars(self).pop("_structure", None)
        return len(cliques)

    def sample(
        self, sampler: Any, qubo: dimod.BQM, block_of: np.ndarray, options: dict[str, Any]
    ) -> dimod.SampleSet:
        """Sample with block i on clique i. Broken chains are settled by majority."""
        places = np.zeros(block_of.max() + 1, int)
        labels = {}
        for variable, block in enumerate(block_of.tolist()):
            labels[variable] = (block, int(places[block]))
            places[block] += 1
        logical = qubo.relabel_variables(labels, inplace=False).change_vartype(dimod.SPIN)
        options = dict(options)
        strength = options.pop("chain_strength", chain_strength)
        physical = self._structure.embed_bqm(logical, chain_strength=strength)
        answer = sampler.sample(physical, **options).change_vartype(dimod.SPIN, inplace=False)
        answer = import_extra("dwave.embedding", "dwave").unembed_sampleset(
            answer, self._structure, logical, chain_break_fraction=True
        )
        return answer.relabel_variables({label: variable for variable, label in labels.items()})

    def _pack(self, size: int, wanted: int) -> list[list[Any]]:
        free = self._graph()
        cliques: list[list[Any]] = []
        while len(cliques) < wanted and len(free) >= size:
            found = self._find_clique(size, free)
            if len(found) < size:
                break
            cliques.append([tuple(chain) for chain in found.values()])
            free.remove_nodes_from(qubit for chain in cliques[-1] for qubit in chain)
        return cliques

    def _graph(self) -> Any:
        if self._topology:
            family, shape = self._topology["type"], self._topology["shape"]
            system = import_extra("dwave.system", "dwave")
            return system.qpu_graph(family, shape, self._nodes, self.edges)
        graph = import_extra("networkx", "dwave").Graph(self.edges)
        graph.add_nodes_from(self._nodes)
        return graph

    def _find_clique(self, size: int, free: Any) -> dict[Any, Any]:
        # busclique is quick and finds short chains. But in minorminer 0.2.22, a search for a small
        # clique can abort the process or allocate without end.
        if self._topology and size > _SMALL_CLIQUE:
            busclique = import_extra("minorminer.busclique", "dwave")
            return busclique.find_clique_embedding(size, free, seed=0, use_cache=False)
        if size == 1:
            return {0: [next(iter(free))]}
        if free.number_of_edges() < size * (size - 1) // 2:
            return {}
        clique = import_extra("networkx", "dwave").complete_graph(size)
        miner = import_extra("minorminer", "dwave")
        return miner.find_embedding(clique, free, random_seed=0, tries=2, timeout=_SEARCH_SECONDS)


def chain_strength(logical: dimod.BQM, embedding: Any = None) -> float:
    """Strong enough to hold against any one coupling; stronger would drown the problem in noise."""
    couplings = logical.to_numpy_vectors().quadratic.biases
    return float(np.abs(couplings).max(initial=0)) or 1.0
