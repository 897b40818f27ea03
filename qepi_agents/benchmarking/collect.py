"""`collect_qubos`: listens to an agent's calls of its sampler, and keeps their problems."""

import heapq
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.sparse import csgraph

from qepi_agents.agents.approx_qepi import ApproxQEPI
from qepi_agents.agents.qepi import QEPI
from qepi_agents.benchmarking import files
from qepi_agents.benchmarking.instance import Instance
from qepi_agents.common.view import view_of
from qepi_agents.samplers.annealer import Answered
from qepi_envs.errors import brief, check_integer, warn

_MOST_QUBOS = 10_000


class BenchmarkSet(list[Instance]):
    """The problems that were kept, in the order of the run.

    Attributes:
        posed: How many the run posed, kept or not.
    """

    def __init__(self, instances: list[Instance], posed: int, source: files.Source) -> None:
        super().__init__(instances)
        self.posed = posed
        self._source = source

    def __repr__(self) -> str:
        return f"<{len(self):,} of the {self.posed:,} QUBOs that {self._source['algorithm']} posed>"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a .bqm and a .npz file for each problem, and index.json.

        Args:
            folder: It is made if need be, and must not hold another set.
        """
        files.write(folder, self, self.posed, self._source)


def collect_qubos(
    agent: QEPI | ApproxQEPI, total_timesteps: int | None = None, *, max_qubos: int | None = None
) -> BenchmarkSet:
    """Train the agent just as `learn` would, and return the problems that it posed its sampler.

    The independent parts of one call are separate problems, but the paper's QUBO is kept whole.
    Each has `bqm`, `matrix`, `rhs`, `decode(sample)`, `round`, `best_energy` and `proven`.

    Args:
        agent: A `QEPI` with either method, or an `ApproxQEPI`.
        total_timesteps: As for its `learn`.
        max_qubos: The most to keep, 10,000 unless given. If the run poses more, each has the same
            chance of being kept.

    >>> problems = collect_qubos(QEPI("FrozenLake-v1", gamma=0.5, seed=0))
    >>> problems[0].proven
    True
    """
    collector = QuboCollector(agent, _MOST_QUBOS if max_qubos is None else max_qubos)
    with collector.listening():
        agent.learn() if total_timesteps is None else agent.learn(total_timesteps)
    problems = collector.kept()
    if not problems and getattr(agent, "converged", False):
        warn("This agent posed no QUBO, since it had converged already.")
    if max_qubos is None and problems.posed > len(problems):
        logging.getLogger("qepi_agents").warning(
            f"collect_qubos kept {len(problems):,} of {problems.posed:,} QUBOs, drawn at random. "
            "max_qubos sets this limit."
        )
    return problems


class QuboCollector:
    """Each problem draws a ticket, and those with the `most` highest are kept."""

    def __init__(self, agent: QEPI | ApproxQEPI, most: int) -> None:
        if not isinstance(agent, QEPI | ApproxQEPI):
            raise TypeError(
                f"agent must be a QEPI or an ApproxQEPI, since only they pose QUBOs; got "
                f'{brief(agent)}. Try collect_qubos(QEPI("FrozenLake-v1")).'
            )
        self._agent = agent
        self._most = check_integer("max_qubos", most)
        self._rng = np.random.default_rng(0)  # the agent's own must not move
        self._heap: list[tuple[float, int, Instance]] = []
        self._posed = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        annealer = self._agent._annealer  # noqa: SLF001  # for this package alone
        annealer.listener = self._hear
        try:
            yield
        finally:
            annealer.listener = None

    def kept(self) -> BenchmarkSet:
        agent = self._agent
        view = view_of(agent)
        source: files.Source = {"algorithm": view.algorithm, "env": view.origin.env_id}
        source["options"] = agent._options()  # noqa: SLF001  # for this package alone
        if view.plan is not None:
            discretizer = view.plan.discretizer
            source |= {"states": list(map(int, discretizer.shape)), "repeat": discretizer.repeat}
        in_order = sorted(self._heap, key=lambda entry: entry[1])
        return BenchmarkSet([instance for *_, instance in in_order], self._posed, source)

    def _hear(self, answered: Answered) -> None:
        count, parts = 1, None
        if answered.is_packed:
            count, parts = csgraph.connected_components(answered.matrix != 0, directed=False)
        update = len(self._agent.history) + 1
        for part, ticket in enumerate(self._rng.random(count).tolist()):
            self._posed += 1
            is_full = len(self._heap) == self._most
            if is_full and ticket <= self._heap[0][0]:
                continue
            own = answered if parts is None else _part(answered, np.flatnonzero(parts == part))
            keep = heapq.heapreplace if is_full else heapq.heappush
            keep(self._heap, (ticket, self._posed, Instance(own, update)))


def _part(packed: Answered, unknowns: np.ndarray) -> Answered:
    """A packed system is square, so these are the numbers of its equations too."""
    reads = packed.reads.reshape(len(packed.reads), len(packed.weights), -1)[:, :, unknowns]
    return packed._replace(
        matrix=packed.matrix[unknowns][:, unknowns],
        rhs=packed.rhs[unknowns],
        reads=reads.reshape(len(reads), -1),
        states=None if packed.states is None else packed.states[unknowns],
    )
