"""Experiment 6: how the classical part of one policy update grows with the number of states."""

import operator
from functools import partial, reduce
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks import CAR
from benchmarks.measuring import PeakMemory, best_time, exponent
from benchmarks.paper.common import Setup
from benchmarks.reporting import print_table, save, style
from benchmarks.results import Result
from qepi_agents import linear_system_to_qubo
from qepi_agents.plotting.figures import new_figure
from qepi_agents.qubo.encoding import sparsity
from qepi_envs import FiniteMDP, GridMDPWrapper
from qepi_envs.bellman.backup import improve
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.mdp.finite import store_of

_BITS = 10
_MEASURES = {
    "seconds": "time per update (s)",
    "bytes": "peak memory (bytes)",
    "variables": "QUBO variables",
    "density": "1 - sparsity",
}


def complexity(setup: Setup) -> None:
    """Time, memory, variables and sparsity against the number of states."""
    sides = setup.run.pick([4, 8], [16, 32, 64], [16, 23, 32, 45, 64, 91, 128, 181])
    dense = setup.run.pick([4, 8], [32, 64], [64, 91, 128, 181, 256, 362, 512])
    sizes = {"MountainCar": sides, "dense": dense}
    jobs = {f"{kind} {n}": partial(_one_update, kind, n) for kind in sizes for n in sizes[kind]}
    settings = {**sizes, "n_bits": _BITS, "seed": 0}
    results = setup.run.execute("paper-6-complexity", settings, jobs, timing="one core")

    figure, panels = new_figure(columns=2, rows=2, height=3.1)
    fits = []
    for series, kind in enumerate(sizes):
        rows = [results[f"{kind} {n}"] for n in sizes[kind]]
        print_table(kind, rows)
        states = [row["states"] for row in rows]
        fit: dict[str, Any] = {"model": kind}
        for panel, (key, label) in zip(panels.flat, _MEASURES.items(), strict=True):
            costs = [row[key] for row in rows]
            fit[key] = round(exponent(states, costs), 2) + 0.0
            panel.loglog(states, costs, label=f"{kind}: exponent {fit[key]:.2f}", **style(series))
            panel.set(xlabel="states", ylabel=label)
        if kind == "MountainCar":
            bounds = [row["density_bound"] for row in rows]
            panels[1, 1].loglog(states, bounds, ":", color="black", label="the paper's bound on it")
        fits.append(fit)
    for panel in panels.flat:
        panel.legend(fontsize=9)
    results.conclude(fits)
    print_table("Fitted exponents", fits)
    figure.suptitle("One update of the paper's method, without the annealing")
    save(figure, results.path.with_suffix(".png"))


def _one_update(kind: str, size: int) -> Result:
    _update(_make(kind, 4))  # loads the kernels
    mdp = _make(kind, size)
    with PeakMemory() as memory:
        variables, couplers = _update(mdp)
    result = {
        "states": mdp.n_states,
        "seconds": best_time(partial(_update, mdp), repeats=3),
        "bytes": max(memory.peak - memory.before, 4096),  # memory comes in pages
        "variables": variables,
        "density": 1 - sparsity(variables, couplers),
    }
    if mdp.grid is not None:
        hops = reduce(operator.add, map(mdp.transition_matrix, range(mdp.n_actions))).tocoo()
        ends = (np.unravel_index(states, mdp.grid.shape) for states in (hops.row, hops.col))
        bandwidth = int(np.abs(np.subtract(*ends)).max())
        result |= {"bandwidth": bandwidth, "density_bound": (4 * bandwidth + 1) ** 2 / mdp.n_states}
    return result


def _make(kind: str, size: int) -> FiniteMDP:
    if kind == "MountainCar":
        return GridMDPWrapper(gym.make(CAR), size).mdp
    rng = np.random.default_rng(0)
    return FiniteMDP.from_arrays(rng.dirichlet(np.ones(size), (3, size)), -rng.random((size, 3)))


def _update(mdp: FiniteMDP) -> tuple[int, int]:
    """Algorithm 1 with zeros for a sample: what they decode to has no bearing on the cost."""
    policy = np.ones(mdp.n_states, np.int32)
    system = store_of(mdp).linear_system(policy, 0.99)
    qubo, encoding = linear_system_to_qubo(*system, n_bits=_BITS, value_range=(-100, 0))
    improve(
        store_of(mdp).arrays,
        0.99,
        encoding.decode(np.zeros(qubo.num_variables)),
        policy,
        Tolerance(0.0, 0.0),
    )
    return qubo.num_variables, qubo.num_interactions
