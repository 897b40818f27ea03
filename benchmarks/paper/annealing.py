"""Experiments 3 to 5: how often, and how well, the annealer solves the 4x4 problem."""

import itertools
from functools import partial
from typing import Any

import click
import numpy as np

from benchmarks.measuring import share
from benchmarks.paper.common import Setup, is_optimal, paper_agent
from benchmarks.reporting import SAMPLER_NAMES, print_table, save, style
from benchmarks.results import Result
from qepi_agents.plotting.figures import new_figure
from qepi_agents.samplers.choice import CLOUD
from qepi_envs.mdp.finite import store_of

_RUNS_PER_JOB = 10


def accuracy(setup: Setup) -> None:
    """The share of runs that end on an optimal policy, by reads and sweeps."""
    runs = setup.count(1, 3, 30, paper=1000)
    doublings = range(setup.count(2, 5, 8, paper=8))
    reads, sweeps = [2**n for n in doublings], [10 * 2**n for n in doublings]
    batches = [range(runs)[i : i + _RUNS_PER_JOB] for i in range(0, runs, _RUNS_PER_JOB)]
    jobs = {
        f"{r} {s} {seeds[0]}": partial(_final_policies, r, s, seeds)
        for r, s, seeds in itertools.product(reads[::-1], sweeps[::-1], batches)
    }
    settings = {"sampler": "sa", "seeds": [0, runs - 1], "reads": reads, "sweeps": sweeps}
    results = setup.run.execute("paper-3-accuracy", settings, jobs)

    def cell(r: int, s: int) -> dict[str, Any]:
        outcomes = [ok for seeds in batches for ok in results[f"{r} {s} {seeds[0]}"]["optimal"]]
        return {"reads": r, "sweeps": s, **share(outcomes)}

    cells = [[cell(r, s) for s in sweeps] for r in reads]
    results.conclude(cells)
    rows = [
        {"reads": row[0]["reads"]} | {str(c["sweeps"]): c["share"] for c in row} for row in cells
    ]
    print_table(f"Share of {runs} runs that end optimal; columns are sweeps", rows)

    figure, panel = new_figure(height=5.2)
    figure.set_figwidth(8)
    shares = [[c["share"] for c in row] for row in cells]
    image = panel.imshow(shares, origin="lower", aspect="auto", cmap="cividis", vmin=0, vmax=1)
    for y, x in np.ndindex(len(reads), len(sweeps)):
        (low, high), ink = cells[y][x]["interval"], "white" if shares[y][x] < 0.55 else "black"
        panel.text(x, y + 0.12, f"{shares[y][x]:.0%}", ha="center", va="center", color=ink)
        span = f"{100 * low:.0f} to {100 * high:.0f}"
        panel.text(x, y - 0.22, span, ha="center", va="center", color=ink, fontsize=7.5)
    panel.set_xticks(doublings, sweeps)
    panel.set_yticks(doublings, reads)
    panel.set(xlabel="sweeps per read", ylabel="reads per policy update")
    panel.set_title(f"4x4 on simulated annealing: {runs} runs a cell, with 95% intervals")
    figure.colorbar(image, label="share of runs that end on an optimal policy")
    save(figure, results.path.with_suffix(".png"))


def _final_policies(reads: int, sweeps: int, seeds: range) -> Result:
    options = {"num_reads": reads, "num_sweeps": sweeps}
    return {"optimal": [is_optimal(paper_agent(s, sampler_kwargs=options).learn()) for s in seeds]}


def residual(setup: Setup) -> None:
    """The first linear system's residual against the number of samples."""
    runs, sampler = setup.count(2, 3, 30, paper=100), setup.sampler
    counts = [1, 3, 10, 30, 100, 300, 1000][: setup.count(2, 4, 7, paper=7)]
    # The paper's reference is the hybrid solver, which takes no number of samples.
    reference = "hybrid" if sampler in CLOUD else "tabu"
    counts = [] if sampler == "hybrid" else counts
    jobs = {f"reference {seed}": partial(_residual, reference, None, seed) for seed in range(runs)}
    for count, seed in itertools.product(counts[::-1], range(runs)):
        jobs[f"{count} {seed}"] = partial(_residual, sampler, count, seed)
    _announce(sampler, len(jobs))
    settings = {"sampler": sampler, "reference": reference, "seeds": [0, runs - 1], "reads": counts}
    results = setup.run.execute(f"paper-4-residual-{sampler}", settings, jobs)

    rows: list[dict[str, Any]] = []
    for key in (*counts, "reference"):
        found = [results[f"{key} {seed}"]["residual"] for seed in range(runs)]
        rows.append({"samples": key, "mean": float(np.mean(found)), "std": float(np.std(found))})
    rounded = _rounded_solution_residual()
    results.conclude({"rows": rows, "exact_solution_rounded": rounded})
    print_table(f"|Ax - b| over {runs} runs on {_where(sampler)}; reference: {reference}", rows)

    figure, panel = new_figure()
    mean, std = (np.array([row[key] for row in rows]) for key in ("mean", "std"))
    if counts:
        panel.plot(counts, mean[:-1], label=SAMPLER_NAMES[sampler], **style(0))
        band = (mean - std)[:-1].clip(min=0), (mean + std)[:-1]
        panel.fill_between(counts, *band, color=style(0)["color"], alpha=0.2, label="1 std")
    label = f"reference: {SAMPLER_NAMES[reference]}" + (
        ", 100 reads" if reference == "tabu" else ""
    )
    panel.axhline(mean[-1], color=style(2)["color"], linestyle="--", label=label)
    panel.axhline(rounded, color="black", linestyle=":", label="exact solution, rounded to 10 bits")
    panel.set(xscale="log", xlabel="samples", ylabel="residual |Ax - b|", ylim=(0, None))
    panel.set_title(f"First update at 4x4, {runs} runs\non {_where(sampler)}")
    panel.legend()
    save(figure, results.path.with_suffix(".png"))


def _rounded_solution_residual() -> float:
    """The first policy never pushes, since all actions tie on the starting values."""
    matrix, rewards = store_of(paper_agent(0).mdp).linear_system(np.ones(16, int), 0.99)
    level = 100 / 1023
    values = level * np.round(np.linalg.solve(matrix.toarray(), rewards) / level)
    return float(np.linalg.norm(matrix @ values - rewards))


def _residual(sampler: str, reads: int | None, seed: int) -> Result:
    options = {} if reads is None else {"num_reads": reads}
    agent = paper_agent(seed, sampler=sampler, sampler_kwargs=options, n_updates=1).learn()
    return {"residual": agent.history[0]["residual"]}


def updates(setup: Setup) -> None:
    """The share of optimal policies after each policy update."""
    runs, sampler = setup.count(2, 3, 40, paper=40), setup.sampler
    reads = None if sampler == "hybrid" else setup.count(1, 10, 100, paper=100)
    _announce(sampler, 10 * runs)
    jobs = {str(seed): partial(_policies_by_update, sampler, reads, seed) for seed in range(runs)}
    settings = {"sampler": sampler, "seeds": [0, runs - 1], "reads": reads}
    results = setup.run.execute(f"paper-5-updates-{sampler}", settings, jobs)
    outcomes = np.transpose([results[key]["optimal"] for key in jobs])
    rows = [{"update": number, **share(row)} for number, row in enumerate(outcomes, start=1)]
    results.conclude(rows)
    print_table(f"Share of {runs} runs that are optimal, on {_where(sampler)}", rows)

    figure, panel = new_figure()
    steps = [row["update"] for row in rows]
    panel.plot(steps, [row["share"] for row in rows], label="share of runs", **style(0))
    band = np.transpose([row["interval"] for row in rows])
    panel.fill_between(steps, *band, color=style(0)["color"], alpha=0.2, label="95% interval")
    panel.set(xlabel="policy update", ylabel="optimal policies", xticks=steps, ylim=(-0.03, 1.03))
    panel.set_title(f"4x4, {runs} runs\non {_where(sampler)}")
    panel.legend(loc="lower right")
    save(figure, results.path.with_suffix(".png"))


def _policies_by_update(sampler: str, reads: int | None, seed: int) -> Result:
    options = {} if reads is None else {"num_reads": reads}
    agent, optimal = paper_agent(seed, sampler=sampler, sampler_kwargs=options), []
    agent.learn(callback=lambda *_: optimal.append(is_optimal(agent)))
    return {"optimal": optimal}


def _where(sampler: str) -> str:
    return SAMPLER_NAMES[sampler] + (
        "" if sampler in CLOUD else " (local CPU, not D-Wave hardware)"
    )


def _announce(sampler: str, calls: int) -> None:
    if sampler in CLOUD:
        click.echo(f"This experiment makes up to {calls:,} paid calls to D-Wave.", err=True)
