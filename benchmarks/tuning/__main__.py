"""`python -m benchmarks.tuning`"""

from functools import partial
from typing import Any

import click

from benchmarks import running
from benchmarks.reporting import print_table
from benchmarks.tuning.runs import TASKS, solve


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(TASKS), case_sensitive=False))
@running.options
def main(names: tuple[str, ...], **common: Any) -> None:
    """Run `VI(env).learn()` and `tune(env)` on the tasks named, or on all of them."""
    run = running.Run(**common)
    names = names or run.pick(("NoisyCart",), ("SoftLanding",), tuple(TASKS))
    settings = {"budget": run.pick(3000, 10**6, 20 * 10**6), "n_episodes": run.pick(2, 20, 100)}
    results = run.execute("tuning", settings, {x: partial(solve, x, settings) for x in names})
    hidden = {"report"}
    rows = [{"task": x} | {k: v for k, v in results[x].items() if k not in hidden} for x in names]
    print_table("Returns on episodes 0 to 99", rows)


if __name__ == "__main__":
    main()
