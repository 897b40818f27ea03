"""`python -m benchmarks.samplers`"""

import itertools
from functools import partial
from typing import Any

import click

from benchmarks import running
from benchmarks.reporting import print_table
from benchmarks.results import Result
from benchmarks.running import Run
from benchmarks.samplers.controls import BLIND
from benchmarks.samplers.limits import limits
from benchmarks.samplers.quality import quality
from benchmarks.samplers.trials import trial

_PROBLEMS = (
    *("MountainCar 64x64", "Pendulum 33x33", "CartPole 5x5x9x9", "FrozenLake8x8-v1"),
    *("Taxi-v4", "CliffWalking-v1", "random 200", "ring 10"),
)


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


def _cell(result: Result) -> str:
    accepted = f" ({result['accepted']:.0%})" if "accepted" in result else ""
    return f"{result['rounds']:,}{accepted}" if result["converged"] else f"never{accepted}"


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
