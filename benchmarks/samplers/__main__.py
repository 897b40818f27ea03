"""`python -m benchmarks.samplers`: what the sampler contributes to refinement, and under limits."""

import warnings
from functools import partial
from typing import Any

import click
import dimod
import numpy as np

from benchmarks import CAR, running
from benchmarks.mocks import NoisySampler, mock_chip
from benchmarks.reporting import SAMPLER_NAMES, print_table, save, style
from benchmarks.results import Result
from qepi_agents import PI, QEPI, ConvergenceWarning, evaluate
from qepi_agents.plotting import new_figure

_COMPARED = ("sa", "sqa", "tabu", "random")
_CASES = {
    "defaults": dict,
    "max_variables=160": partial(dict, max_variables=160),
    "1% coefficient noise": lambda: {"sampler": NoisySampler(0.01)},
    "mock Pegasus": lambda: {"sampler": mock_chip("pegasus")},
    "mock Zephyr": lambda: {"sampler": mock_chip("zephyr")},
}


@click.command()
@running.options
def main(**common: Any) -> None:
    """Plot error against sampler calls, and refine under the limits of hardware."""
    run = running.Run(**common)
    grid, seeds, episodes = run.pick(4, 16, 16), range(run.pick(1, 1, 5)), run.pick(2, 10, 100)
    sizes = [run.pick(4, 32, 64), grid, grid, *[run.pick(2, 4, 8)] * 2]
    cases = dict(zip(_CASES, sizes, strict=True))
    jobs = {case: partial(_solve, case, size, episodes) for case, size in cases.items()}
    jobs |= {f"{s} {seed}": partial(_errors, s, grid, seed) for s in _COMPARED for seed in seeds}
    settings = {"grid": grid, "seeds": list(seeds), "cases": cases, "episodes": episodes}
    results = run.execute("samplers", settings, jobs)
    print_table("Refinement on simulated annealing", [{"case": c, **results[c]} for c in cases])

    calls = min(results[f"sa {seed}"]["calls"][-1] for seed in seeds)
    figure, panel = new_figure(height=4)
    rows = []
    for series, sampler in enumerate(_COMPARED):
        runs = [results[f"{sampler} {seed}"] for seed in seeds]
        for number, each in enumerate(runs):
            label = None if number else SAMPLER_NAMES[sampler]
            look = style(series, markevery=0.2, linewidth=1)
            panel.semilogy(each["calls"], each["errors"], label=label, **look)
        errors = [np.interp(calls, each["calls"], each["errors"]) for each in runs]
        rows.append(
            {
                "sampler": sampler,
                f"error_after_{calls}_calls": float(np.median(errors)),
                "calls_to_converge": int(np.median([each["calls"][-1] for each in runs])),
                "all_converged": all(each["converged"] for each in runs),
            }
        )
    results.conclude(rows)
    print_table(f"Largest value error at {grid}x{grid}: medians over seeds", rows)
    panel.set(xlabel="sampler calls", ylabel="largest value error")
    panel.set_title(f"Refinement at {grid}x{grid} on local samplers, one line per seed")
    panel.legend()
    save(figure, results.path.with_suffix(".png"))


def _solve(case: str, grid: int, episodes: int) -> Result:
    agent = QEPI(CAR, grid=grid, seed=0, **_CASES[case]()).learn()  # type: ignore[operator]
    breaks = [record.get("chain_break_fraction", np.nan) for record in agent.history]
    return {
        "grid": grid,
        "rounds": agent.num_timesteps,
        "calls": agent.sampler_calls,
        "largest_QUBO": max(record["variables"] for record in agent.history),
        "value_error": float(np.abs(agent.values - PI(CAR, grid=grid).learn().values).max()),
        "return": evaluate(agent, CAR, episodes).mean,
        "chain_breaks": None if np.isnan(breaks).any() else float(np.mean(breaks)),
    }


def _errors(name: str, grid: int, seed: int) -> Result:
    exact = PI(CAR, grid=grid).learn().values
    sampler = dimod.RandomSampler() if name == "random" else name
    agent = QEPI(CAR, grid=grid, sampler=sampler, seed=seed, max_sampler_calls=2000)
    calls, errors = [], []

    def note(*_: Any) -> None:
        calls.append(agent.sampler_calls)
        errors.append(float(f"{np.abs(agent.values - exact).max():.3g}"))

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        agent.learn(callback=note)
    return {"calls": calls, "errors": errors, "converged": agent.converged}


if __name__ == "__main__":
    main()
