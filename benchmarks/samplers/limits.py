"""The refinement under the limits of hardware, and the estimates of its cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dimod
import numpy as np

from benchmarks import CAR
from benchmarks.mocks import REFINING, NoisySampler, mock_chip
from benchmarks.reporting import print_table
from benchmarks.results import Result
from benchmarks.running import Run
from benchmarks.samplers.trials import summarise
from qepi_agents import PI, QEPI, evaluate

_LIMITS: dict[str, Callable[[], dict[str, Any]]] = {
    "defaults": dict,
    "max_variables=160": partial(dict, max_variables=160),
    "1% coefficient noise": lambda: {"sampler": NoisySampler(0.01)},
    "mock Pegasus": lambda: {"sampler": dimod.TrackingComposite(mock_chip("pegasus", **REFINING))},
    "mock Zephyr": lambda: {"sampler": dimod.TrackingComposite(mock_chip("zephyr", **REFINING))},
}


def limits(run: Run) -> None:
    sizes = run.pick([4, 4, 4, 2, 2], [32, 16, 16, 4, 4], [64, 16, 16, 24, 24])
    cases, episodes = dict(zip(_LIMITS, sizes, strict=True)), run.pick(2, 10, 100)
    jobs = {case: partial(_under_limit, case, grid, episodes) for case, grid in cases.items()}
    results = run.execute("samplers-limits", {"grids": cases, "episodes": episodes}, jobs)
    print_table("MountainCar on simulated annealing", [{"case": c, **results[c]} for c in cases])


def _under_limit(case: str, grid: int, episodes: int) -> Result:
    options = _LIMITS[case]()
    agent = QEPI(CAR, grid=grid, seed=0, **options)
    estimate = agent.resources()
    result = summarise(agent.learn()) | {
        "grid": grid,
        "calls": agent.sampler_calls,
        "estimated_rounds": estimate.rounds,
        "estimated_calls": estimate.calls,
        "largest_QUBO": max(record["variables"] for record in agent.history),
        "value_error": float(np.abs(agent.values - PI(CAR, grid=grid).learn().values).max()),
        "return": evaluate(agent, CAR, episodes).mean,
    }
    if not estimate.seconds:
        return result
    tracked = options["sampler"]
    qubits = max(call["bqm"].num_variables for call in tracked.inputs)
    return result | {
        "seconds": sum(record["charged_seconds"] for record in agent.history),
        "estimated_seconds": estimate.seconds,
        "qubits_used": qubits / len(tracked.child.nodelist),
        "chain_breaks": float(np.mean([each["chain_break_fraction"] for each in agent.history])),
    }
