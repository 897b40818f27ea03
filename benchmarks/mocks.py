"""Stand-ins for hardware. Simulated annealing does all their sampling; nothing contacts D-Wave."""

from typing import Any

import dimod
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler

from qepi_agents.errors import import_extra

FULL_SIZE = {"pegasus": [16], "zephyr": [12, 4]}
# How a mock anneals when it refines. The rounds and calls of a run depend much on this.
REFINING: dict[str, Any] = {"num_sweeps": 100, "beta_range": (0.1, 10)}


def mock_chip(
    family: str, broken: float = 0.02, shape: list[int] | None = None, **anneal: Any
) -> Any:
    """Ocean's mock QPU, with this share of its qubits broken at random."""
    mock = import_extra("dwave.system.testing", "dwave").MockDWaveSampler
    shape = shape or FULL_SIZE[family]
    qubits = sorted(import_extra("dwave.system", "dwave").qpu_graph(family, shape, None, None))
    dead = np.random.default_rng(0).choice(qubits, int(broken * len(qubits)), replace=False)
    return mock(
        topology_type=family,
        topology_shape=shape,
        broken_nodes=set(dead.tolist()),
        substitute_sampler=SimulatedAnnealingSampler(),
        substitute_kwargs={"seed": 0, **anneal},
    )


class NoisySampler(dimod.ComposedSampler):
    """Samples after adding Gaussian noise to every Ising coefficient, as a chip's controls do.

    The noise is a share of the coefficient range, which the largest coupling sets, or a quarter of
    the largest field if that is more.
    """

    def __init__(self, noise: float, annealer: Any = None) -> None:
        self._noise, self._annealer = noise, annealer or SimulatedAnnealingSampler()

    @property
    def children(self) -> list[Any]:
        return [self._annealer]

    @property
    def parameters(self) -> dict[str, Any]:
        return self._annealer.parameters

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample(self, bqm: dimod.BQM, seed: int | None = None, **options: Any) -> dimod.SampleSet:
        fields, (rows, columns, couplings), _ = bqm.spin.to_numpy_vectors()
        spread = self._noise * max(np.abs(couplings).max(initial=0), np.abs(fields).max() / 4)
        rng = np.random.default_rng(seed)
        blurred = dimod.BQM.from_numpy_vectors(
            rng.normal(fields, spread), (rows, columns, rng.normal(couplings, spread)), 0, "SPIN"
        )
        return self._annealer.sample(blurred, seed=seed, **options)
