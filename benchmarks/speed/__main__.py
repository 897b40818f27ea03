"""`python -m benchmarks.speed`"""

import statistics
from functools import partial
from importlib.util import find_spec
from typing import Any

import click

from benchmarks import running
from benchmarks.paper.phase_space import draw_soft_vi, figures, solve_car
from benchmarks.reporting import print_table
from benchmarks.results import Results
from benchmarks.running import Run
from benchmarks.speed import baselines, building, peers, scale
from benchmarks.speed.ceilings import ceilings
from benchmarks.speed.problems import PROBLEMS

_EXTRACTION_GRIDS = {  # each about three million transitions
    "MountainCar-v0": 1024,
    "MountainCarContinuous-v0": 385,
    "Pendulum-v1": 513,
    "CartPole-v1": 35,
    "Acrobot-v1": 32,
}


def _measure(run: Run, name: str, jobs: dict[str, partial]) -> Results:
    settings = {key: job.args for key, job in jobs.items()} | {"seed": 0}
    return run.execute(f"speed-{name}", settings, jobs, timing="all cores")


def _report(run: Run, name: str, jobs: dict[str, partial]) -> Results:
    results = _measure(run, name, jobs)
    print_table(name, [{"job": key, **figures(results[key])} for key in jobs])
    return results


def vi(run: Run) -> None:
    if not (find_spec("quantecon") and find_spec("mdpsolver")):
        raise click.ClickException("Install the peers: pip install -r benchmarks/requirements.txt")
    rivals = tuple(peers.PEERS)[: run.pick(2, 2, None)]
    names = list(PROBLEMS)[:: run.pick(5, 1, 1)]
    shrink, limit = run.pick(50, 4, 1), run.pick(10, 10, 45)
    jobs = {name: partial(peers.compare, name, shrink, limit, rivals) for name in names}
    results = _measure(run, "vi", jobs)
    rows = [{"problem": n} | {k: v for k, v in results[n].items() if k != "solvers"} for n in names]
    mean = statistics.geometric_mean(results[n]["ratio"] for n in names if PROBLEMS[n].continuing)
    results.conclude({"geometric_mean_where_continuing": mean})
    print_table(f"Where no episode ends, VI is {mean:.1f} times as fast as the fastest peer", rows)


def million(run: Run) -> None:
    sizes = run.pick([100], [10**4, 10**5], [10**5, 10**6])
    _report(run, "million", {f"{n:,} states": partial(scale.solve_random, n) for n in sizes})


def extraction(run: Run) -> None:
    jobs = {
        env_id: partial(
            baselines.extraction, env_id, run.pick(3, grid // 2, grid), run.pick(10, 1000, 20_000)
        )
        for env_id, grid in list(_EXTRACTION_GRIDS.items())[: run.pick(5, 1, 5)]
    }
    _report(run, "extraction", jobs)


def by_steps(run: Run) -> None:
    size = run.pick(10, 2, 1), run.pick(1, 1, 5)
    names = list(building.PROBLEMS)[:: run.pick(2, 1, 1)]
    _report(run, "by-steps", {n: partial(building.against_bare_steps, n, *size) for n in names})


def soft_vi(run: Run) -> None:
    job = partial(baselines.soft_vi, run.pick(16, 192, 1024), run.pick(1, 3, 10))
    _report(run, "soft-vi", {"SoftVI": job})


def predict(run: Run) -> None:
    _report(run, "predict", {"predict": partial(baselines.predict, run.pick(8, 256, 1024))})


def qepi(run: Run) -> None:
    _report(run, "qepi", {"QEPI": partial(baselines.qepi_overhead, run.pick(4, 32, 256))})


def growth(run: Run) -> None:
    tenfold = run.pick([8], [128], [512, 1619])
    grids = {"VI": tenfold, "SoftVI": run.pick([8], [], tenfold)}
    grids["QEPI"] = run.pick([4], [], [64, 128, 256])
    jobs = {
        f"{name} {grid}": partial(scale.train, name, grid, run.pick(2, 10, 100))
        for name in grids
        for grid in grids[name]
    }
    _report(run, "growth", jobs)


def paper_grid(run: Run) -> None:
    grid, episodes = run.pick(24, 300, 6000), run.pick(2, 10, 100)
    sigmas = {"VI": None, "Soft VI": grid / 600}
    jobs = {name: partial(solve_car, grid, sigma, episodes) for name, sigma in sigmas.items()}
    results = _report(run, "paper-grid", jobs)
    draw_soft_vi(results["VI"], results["Soft VI"], results.path)


def machine(run: Run) -> None:
    _report(run, "machine", {"ceilings": partial(ceilings, run.pick(16, 512, 2048))})


def start_up(run: Run) -> None:
    _report(run, "start-up", {"VI 64x64": partial(scale.start_up)})


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (
        vi,
        million,
        extraction,
        by_steps,
        soft_vi,
        predict,
        qepi,
        growth,
        paper_grid,
        machine,
        start_up,
    )
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PARTS)))
@running.options
def main(names: tuple[str, ...], **common: Any) -> None:
    """Measure the parts named, or all of them. Keep the machine otherwise idle."""
    for name in names or PARTS:
        PARTS[name](Run(**common))


if __name__ == "__main__":
    main()
