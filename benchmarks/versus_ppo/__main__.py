"""`python -m benchmarks.versus_ppo`"""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks import CAR, HELD, running
from benchmarks.reporting import print_table, save
from benchmarks.results import Result, carry_over
from benchmarks.versus_ppo.contest import from_real_steps, planners, run_planner, run_ppo
from benchmarks.versus_ppo.search import beam_returns, best_returns
from qepi_agents import Dyna
from qepi_agents.common.view import Access
from qepi_agents.comparison.statistics import margin_of
from qepi_agents.comparison.zoo import STOCK, TUNED
from qepi_agents.plotting.curves import plot_curves


@click.command()
@click.option("--env", "env_id", default=CAR, type=click.Choice(list(TUNED), case_sensitive=False))
@click.option("--seeds", type=click.IntRange(1), help="[default: 3 on MountainCar, else 1]")
@click.option(
    "--ppo-from", type=Path, metavar="DIR", help="Train no PPO: take its runs from these results."
)
@click.option("--only", multiple=True, metavar="AGENT", help="Just this row. May be repeated.")
@running.options
def main(
    env_id: str, seeds: int | None, ppo_from: Path | None, only: tuple[str, ...], **common: Any
) -> None:
    """Train our agents and tuned PPO, and evaluate them on the same episodes."""
    run = running.Run(**common)
    seed_list = list(range(seeds or run.pick(1, 1, 3 if env_id == CAR else 1)))
    episodes, switches = run.pick(2, 10, 100), run.pick(2, 2, 3)
    rivals = {"PPO": TUNED[env_id]} | ({"stock PPO": STOCK} if env_id == CAR else {})
    for name, tuning in rivals.items():
        steps = run.pick(256, tuning.steps // 20, tuning.steps)
        rivals[name] = dataclasses.replace(tuning, steps=steps)
    small = {"Acrobot-v1": 9, "CartPole-v1": 7}.get(env_id, None if env_id == CAR else 33)
    grid = run.pick(5, small, None)
    agents: dict[str, Callable[..., Result]] = {
        **{name: partial(run_planner, env_id, name, grid) for name in planners(env_id)},
        **{name: partial(run_ppo, env_id, tuning) for name, tuning in rivals.items()},
        **from_real_steps(env_id, grid, run.pick(50, 1000, Dyna.default_timesteps)),
    }
    if unknown := set(only) - agents.keys():
        raise click.UsageError(f"{unknown.pop()!r} is not among {list(agents)}.")
    names = [name for name in agents if name in (only or agents)]
    jobs: dict[str, Any] = {
        f"{name} {seed}": partial(agents[name], seed, episodes)
        for name in sorted(names, key=lambda name: name not in rivals)  # the longest first
        for seed in seed_list
    }
    ppo_jobs = [f"{name} {seed}" for name in names if name in rivals for seed in seed_list]
    if env_id == CAR and not only:
        jobs["search"] = partial(best_returns, episodes, switches)
    elif env_id == "Acrobot-v1" and not only:
        jobs["search"] = partial(beam_returns, episodes, run.pick(100, 100, 1000), grid)
    of_ppo = {
        "env": env_id,
        "seeds": seed_list,
        "evaluation_seeds": [0, episodes - 1],
        "ppo": {name: dataclasses.asdict(tuning) for name, tuning in rivals.items()},
    }
    stem = f"versus-ppo-{env_id}"
    known = carry_over(ppo_from / f"{stem}.json", ppo_jobs, of_ppo) if ppo_from else {}
    settings = of_ppo | {"grid": grid, "held": HELD.get(env_id), "search_switches": switches}
    results = run.execute(
        stem + "-part" * bool(only), settings, jobs, timing="one core", known=known
    )

    runs = {name: [results[f"{name} {seed}"] for seed in seed_list] for name in names}
    rows = [_summarise(name, each, runs.get("PPO", [])) for name, each in runs.items()]
    best = float(np.mean(results["search"]["returns"])) if "search" in results else None
    if best is not None:
        rows.append({"agent": "best by search", "return": best})
    results.conclude(rows)
    title = f"{env_id}: {episodes} episodes, one core each, training seeds {seed_list}"
    print_table(title, rows)
    if known:
        click.echo("\nPPO's figures are from an earlier run, so the ratios of times are rough.")
    click.echo(
        "\nOur agents here need few axes, and the access that is shown. PPO needs no more "
        "than reset and step."
    )
    save(_draw(title, runs, best), results.path.with_suffix(".png"))


def _summarise(name: str, runs: list[Result], ppo_runs: list[Result]) -> dict[str, Any]:
    def mean(key: str, of: list[Result] = runs) -> float:
        return float(np.mean([run[key] for run in of]))

    margin = margin_of(np.array([run["returns"] for run in runs]))
    return {
        "agent": name,
        "grid": runs[0].get("grid"),
        "return": mean("returns"),
        "95%_interval": [mean("returns") - margin, mean("returns") + margin],
        "terminated": mean("terminated"),
        "seconds": mean("seconds"),
        "access": runs[0].get("access", str(Access.STEPS)),  # a carried run of PPO may lack it
        "times_quicker": mean("seconds", ppo_runs) / mean("seconds") if ppo_runs else None,
        "simulator_steps": runs[0]["simulator_steps"],
        "peak_MB": round(mean("peak_bytes") / 1e6),
        "predict_us": mean("predict_seconds") * 1e6,
    }


def _draw(title: str, runs: dict[str, list[Result]], best: float | None) -> Any:
    curves = {name: list(map(_curve, each)) for name, each in runs.items()}
    figure = plot_curves(curves, title, len(next(iter(runs.values()))[0]["returns"]))
    for panel in figure.axes if best is not None else ():
        panel.axhline(best, color="black", linestyle="--", linewidth=1)
        panel.annotate(
            "best by search", (0.02, best), xycoords=("axes fraction", "data"), va="bottom"
        )
    return figure


def _curve(run: Result) -> list[tuple[float, ...]]:
    """A run that is carried over may have the steps of its last checkpoint alone."""
    steps = run.get("curve_steps") or [run["simulator_steps"]] * len(run["curve"])
    return [(count, *point) for count, point in zip(steps, run["curve"], strict=True)]


if __name__ == "__main__":
    main()
