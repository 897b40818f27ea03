"""`python -m benchmarks.environments`"""

from functools import partial
from importlib.util import find_spec
from typing import Any

import click

from benchmarks import running
from benchmarks.environments.cases import CASES, solve, solve_by_tuning
from benchmarks.reporting import print_table


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CASES), case_sensitive=False))
@click.option("--tune", "tunes", is_flag=True, help="Also run tune, which takes far longer.")
@running.options
def main(names: tuple[str, ...], tunes: bool, **common: Any) -> None:
    """Solve published environments with `VI(env).learn()`: those named, or all of them."""
    run = running.Run(**common)
    names = names or run.pick(("DynaMaze",), tuple(CASES)[1:5], tuple(CASES))
    if missing := sorted(
        {
            CASES[name].module
            for name in names
            if not find_spec(CASES[name].module.partition(".")[0])
        }
    ):
        raise click.ClickException(
            f"These are not installed: {', '.join(missing)}. The top of "
            "benchmarks/environments/requirements.txt says how to install them."
        )
    share = run.pick(0.01, 0.1, 1)
    jobs = {name: partial(solve, name, share) for name in names}
    results = run.execute("environments", {"share_of_episodes": share}, jobs, timing="one core")
    rows = [
        {"environment": name, "reference": CASES[name].reference}
        | {key: value for key, value in results[name].items() if key != "said"}
        | {"warned": bool(results[name]["said"])}
        for name in names
    ]
    if tunes:
        budget = run.pick(50_000, 200_000, 1_000_000)
        jobs = {name: partial(solve_by_tuning, name, share, budget) for name in names}
        settings = {"share_of_episodes": share, "budget": budget}
        tuned = run.execute("environments-tuned", settings, jobs, timing="one core")
        for row, name in zip(rows, names, strict=True):
            row |= {key: value for key, value in tuned[name].items() if key != "report"}
    print_table("VI(env).learn(), with no option", rows)


if __name__ == "__main__":
    main()
