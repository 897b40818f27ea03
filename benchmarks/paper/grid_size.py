"""Experiment 7, ours: what the grid, the hopping and the method do to the real return."""

from functools import partial

import gymnasium as gym

from benchmarks import CAR
from benchmarks.measuring import mean_interval
from benchmarks.paper.common import Setup, paper_agent
from benchmarks.reporting import print_table, save, style
from benchmarks.results import Result
from qepi_agents import QEPI, VI, evaluate
from qepi_agents.plotting.figures import new_figure
from qepi_envs import GridMDPWrapper

_LABELS = {
    "stochastic": "VI, stochastic hopping",
    "nearest": "VI, nearest vertex",
    "paper": "QEPI, the paper's",
    "refine": "QEPI, refined",
}


def grid_size(setup: Setup) -> None:
    """Return against grid size."""
    pick = setup.run.pick
    largest = {"stochastic": pick(8, 128, 2048), "nearest": pick(8, 128, 2048)}
    largest |= {"paper": pick(4, 8, 16), "refine": pick(8, 32, 256)}
    grids = {kind: [2**n for n in range(2, most.bit_length())] for kind, most in largest.items()}
    episodes, reads = pick(2, 10, 100), pick(1, 10, 100)
    jobs = {
        f"{kind} {grid}": partial(_drive, kind, grid, reads, episodes)
        for kind in reversed(grids)
        for grid in reversed(grids[kind])
    }
    settings = {"grids": grids, "episodes": episodes, "paper_reads": reads, "seed": 0}
    results = setup.run.execute("paper-7-grid-size", settings, jobs)
    rows = [
        {"grid": grid}
        | {kind: results[f"{kind} {grid}"]["return"] for kind in grids if grid in grids[kind]}
        for grid in grids["stochastic"]
    ]
    results.conclude(rows)
    print_table(f"Mean return over {episodes} episodes", rows)

    figure, panel = new_figure(height=4)
    figure.set_figwidth(8)
    for series, (kind, sizes) in enumerate(grids.items()):
        found = [results[f"{kind} {grid}"] for grid in sizes]
        annealed = {"linestyle": "--", "markersize": 9, "markerfacecolor": "none"}
        look = style(series, **(annealed if kind in ("paper", "refine") else {}))
        panel.plot(sizes, [each["return"] for each in found], label=_LABELS[kind], **look)
        band = zip(*(each["interval"] for each in found), strict=True)
        panel.fill_between(sizes, *band, color=look["color"], alpha=0.12, linewidth=0)
    panel.set(xscale="log", xlabel="vertices per axis", ylabel="mean return")
    panel.set_xticks(grids["stochastic"], grids["stochastic"])
    panel.minorticks_off()
    panel.set_title(f"{episodes} episodes, with 95% intervals; QEPI on simulated annealing")
    panel.legend(loc="lower right")
    save(figure, results.path.with_suffix(".png"))


def _drive(kind: str, grid: int, reads: int, episodes: int) -> Result:
    agent: VI | QEPI
    if kind == "paper":
        agent = paper_agent(0, grid, sampler_kwargs={"num_reads": reads})
    elif kind == "refine":
        agent = QEPI(CAR, grid=grid, seed=0)
    else:
        agent = VI(GridMDPWrapper(gym.make(CAR), grid, hopping=kind))
    result = evaluate(agent.learn(), CAR, episodes)
    interval = mean_interval([result.returns.tolist()])
    return {"return": result.mean, "interval": interval, "error_bound": agent.error_bound}
