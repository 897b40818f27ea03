"""`python -m benchmarks.tuning`"""

from functools import partial
from typing import Any

import click

from benchmarks import running
from benchmarks.reporting import print_table
from benchmarks.tuning import small_budget
from benchmarks.tuning.runs import TASKS, TO_MATCH, solve

_NAMES = [*TASKS, *small_budget.TASKS]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(_NAMES, case_sensitive=False))
@running.options
def main(names: tuple[str, ...], **common: Any) -> None:
    """Run `tune` on the tasks named, or on all of them. Trolley and Springs get a small budget."""
    run = running.Run(**common)
    names = names or run.pick(("NoisyCart",), ("SoftLanding",), tuple(_NAMES))
    if chosen := [name for name in names if name in TASKS]:
        _with_the_default_budget(run, chosen)
    if chosen := [name for name in names if name in small_budget.TASKS]:
        _with_a_small_budget(run, chosen)


def _with_the_default_budget(run: running.Run, names: list[str]) -> None:
    settings = {"budget": run.pick(700, 10**6, 20 * 10**6), "n_episodes": run.pick(2, 20, 100)}
    results = run.execute("tuning", settings, {x: partial(solve, x, settings) for x in names})
    rows = [{"task": x, **_shown(results[x]), "to_match": TO_MATCH[x].mean} for x in names]
    print_table("Returns on episodes 0 to 99", rows)
    steps = sum(row["steps"] for row in rows)
    click.echo(f"{steps:,} steps in all, against {sum(TO_MATCH[x].steps for x in names):,}.")


def _with_a_small_budget(run: running.Run, names: list[str]) -> None:
    settings = {"budget": run.pick(700, 20_000, 20_000), "longer": run.pick(500, 50_000, 200_000)}
    jobs = {
        f"{name} {seed}": partial(small_budget.solve, name, seed, **settings)
        for name in names
        for seed in range(run.pick(1, 1, 3))
    }
    results = run.execute("tuning-small-budget", settings, jobs)
    rows = [{"task and seed": job, **_shown(results[job])} for job in jobs]
    print_table("Returns on episodes 0 to 99. The shortfall should be under 0.1", rows)


def _shown(result: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in result.items() if name != "report"}


if __name__ == "__main__":
    main()
