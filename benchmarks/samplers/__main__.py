"""`python -m benchmarks.samplers`"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import click
import dimod
import numpy as np

from benchmarks import CAR, running
from benchmarks.mocks import NoisySampler, mock_chip
from benchmarks.reporting import print_table
from benchmarks.results import Result
from benchmarks.running import Run
from benchmarks.samplers.controls import BLIND
from benchmarks.samplers.quality import quality
from benchmarks.samplers.trials import summarise, trial
from qepi_agents import PI, QEPI, evaluate

_PROBLEMS = (
    *("MountainCar 64x64", "Pendulum 33x33", "CartPole 5x5x9x9", "FrozenLake8x8-v1"),
    *("Taxi-v4", "CliffWalking-v1", "random 200", "ring 10"),
)
_LIMITS: dict[str, Callable[[], dict[str, Any]]] = {
    "defaults": dict,
    "max_variables=160": partial(dict, max_variables=160),
    "1% coefficient noise": lambda: {"sampler": NoisySampler(0.01)},
    "mock Pegasus": lambda: {"sampler": dimod.TrackingComposite(mock_chip("pegasus", **_ANNEAL))},
    "mock Zephyr": lambda: {"sampler": dimod.TrackingComposite(mock_chip("zephyr", **_ANNEAL))},
}
_ANNEAL: dict[str, Any] = {"num_sweeps": 100, "beta_range": (0.1, 10)}


def problems(run: Run) -> None:
    names = run.pick(["CliffWalking-v1"], ["Pendulum 17x17", "Taxi-v4"], _PROBLEMS)
    samplers = ("none", "exact", "sa", "sqa", "tabu", "descent", "level 4")
    most = run.pick(3, 300, 1500)
    jobs = {f"{n}, {s}": partial(trial, n, s, most) for n, s in itertools.product(names, samplers)}
    results = run.execute("samplers-problems", {"most_rounds": most, "seed": 0}, jobs)
    rows = [{"problem": n} | {s: _cell(results[f"{n}, {s}"]) for s in samplers} for n in names]
    print_table("Rounds to converge, and the share of answers accepted", rows)


def blind(run: Run) -> None:
    names = run.pick(["MountainCar 4x4"], ["MountainCar 8x8"], _PROBLEMS[:2])
    most = run.pick(2, 500, 1200)
    jobs = {f"{n}, {s}": partial(trial, n, s, most) for n, s in itertools.product(names, BLIND)}
    small = "MountainCar 16x16"
    jobs["a chip's blocks"] = partial(trial, small, "random bits", most, block=8, n_bits=3)
    results = run.execute("samplers-blind", {"most_rounds": most, "seed": 0}, jobs)
    print_table("Samplers that never read the QUBO", [{"run": key, **results[key]} for key in jobs])


def limits(run: Run) -> None:
    sizes = run.pick([4, 4, 4, 2, 2], [32, 16, 16, 4, 4], [64, 16, 16, 24, 24])
    cases, episodes = dict(zip(_LIMITS, sizes, strict=True)), run.pick(2, 10, 100)
    jobs = {case: partial(_under_limit, case, grid, episodes) for case, grid in cases.items()}
    results = run.execute("samplers-limits", {"grids": cases, "episodes": episodes}, jobs)
    print_table("MountainCar on simulated annealing", [{"case": c, **results[c]} for c in cases])


def _cell(result: Result) -> str:
    accepted = f" ({result['accepted']:.0%})" if "accepted" in result else ""
    return f"{result['rounds']:,}{accepted}" if result["converged"] else f"never{accepted}"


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


PARTS = {part.__name__: part for part in (problems, blind, quality, limits)}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PARTS)))
@running.options
def main(names: tuple[str, ...], **common: Any) -> None:
    """Set QEPI's samplers against controls: the parts named, or all of them."""
    for name in names or PARTS:
        PARTS[name](Run(**common))


if __name__ == "__main__":
    main()
