"""Experiments 1 and 2: policies and values, side by side."""

import dataclasses
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks import CAR
from benchmarks.measuring import PeakMemory, timed
from benchmarks.paper.common import Setup, is_optimal, paper_agent
from benchmarks.reporting import print_table, save
from benchmarks.results import Result
from benchmarks.running import quietly
from qepi_agents import VI, ConvergenceWarning, SoftVI, evaluate
from qepi_agents.plotting.figures import new_figure
from qepi_agents.plotting.plane import Plane
from qepi_envs.classic_control.mountain_car import MOUNTAIN_CAR

SWEEPS = 400
_PIXELS = 750


def soft_vi(setup: Setup) -> None:
    """VI and soft VI: policies and values."""
    grid = setup.grid or setup.run.pick(24, 300, 1200)
    episodes = setup.run.pick(2, 10, 100)
    usual = setup.run.pick(16, 128, MOUNTAIN_CAR.grids["medium"][0])
    jobs = {
        "VI": partial(solve_car, grid, None, episodes),
        "Soft VI": partial(solve_car, grid, grid / 600, episodes),
        "VI usual": partial(solve_car, usual, None, episodes, pictures=False),
        "Soft VI usual": partial(solve_car, usual, 1.0, episodes, pictures=False),
    }
    settings = {"grid": grid, "usual_grid": usual, "sweeps": SWEEPS, "episodes": episodes}
    results = setup.run.execute(f"paper-1-soft-vi-{grid}", settings, jobs, timing="all cores")
    print_table("VI and soft VI", [{"agent": name, **figures(results[name])} for name in jobs])
    draw_soft_vi(results["VI"], results["Soft VI"], results.path)


def solve_car(grid: int, sigma: float | None, episodes: int, pictures: bool = True) -> Result:
    """At most `SWEEPS` sweeps, measured from the id to an agent that is ready to predict."""

    def train(size: int) -> Any:
        agent = VI(CAR, grid=size) if sigma is None else SoftVI(CAR, grid=size, sigma=sigma)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            agent.learn(SWEEPS).predict([-0.5, 0])  # error_bound is reported below
        return agent

    train(8)  # loads the kernels
    with PeakMemory() as memory:
        agent, seconds = timed(partial(train, grid))
    actions, thin = agent.greedy_actions, np.linspace(0, grid - 1, min(grid, _PIXELS), dtype=int)
    result = {
        "grid": grid,
        "sigma": sigma,
        "sweeps": agent.num_timesteps,
        "error_bound": agent.error_bound,
        "seconds": seconds,
        "peak_GB": memory.peak / 1e9,
        "return": evaluate(agent, CAR, episodes).mean,
        "regions": sum(ndimage.label(actions == action)[1] for action in range(3)),
    }
    if pictures:
        index = np.ix_(thin, thin)
        result |= {"values": agent.values[index].astype(np.float32), "choices": actions[index]}
    return result


def figures(result: Result) -> dict[str, Any]:
    return {name: value for name, value in result.items() if not isinstance(value, np.ndarray)}


def draw_soft_vi(hard: Result, soft: Result, path: Path) -> None:
    size = f"{hard['grid']}x{hard['grid']}"
    _draw({f"VI, {size}": hard, f"Soft VI, {size}, sigma {soft['sigma']:g} cells": soft}, path)


def qepi_4x4(setup: Setup) -> None:
    """QEPI against VI at 4x4: policies and values."""
    reads = setup.run.pick(2, 100, 100)
    settings = {"seed": 0, "num_reads": reads, "num_sweeps": 1280}
    results = setup.run.execute("paper-2-qepi-4x4", settings, {"QEPI": partial(_anneal, reads)})
    exact, annealed = quietly(VI(CAR, grid=4).learn), results["QEPI"]
    gap = float(np.abs(exact.values - annealed["values"]).max())
    summary = {"optimal": annealed["optimal"], "largest_value_error": gap, "level_gap": 100 / 1023}
    results.conclude(summary)
    print_table("QEPI against VI at 4x4", [summary])
    panels = {"VI, 4x4": {"values": exact.values, "choices": exact.greedy_actions}}
    _draw(panels | {"QEPI on simulated annealing, 4x4": annealed}, results.path)


def _anneal(reads: int) -> Result:
    agent = paper_agent(0, sampler_kwargs={"num_reads": reads}).learn()
    values, choices = agent.values.tolist(), agent.greedy_actions.tolist()
    return {"values": values, "choices": choices, "optimal": is_optimal(agent)}


def _draw(agents: dict[str, Result], path: Path) -> None:
    template = Plane.of(quietly(VI(CAR, grid=2).learn))
    lowest = min(np.min(result["values"]) for result in agents.values())
    (policies, policy_panels), (values, value_panels) = new_figure(2), new_figure(2)
    for column, (title, result) in enumerate(agents.items()):
        table = np.array(result["values"])
        grid = dataclasses.replace(template.grid, shape=table.shape)
        plane = dataclasses.replace(
            template, grid=grid, values=table, choices=np.array(result["choices"])
        )
        plane.draw_policy(policy_panels[column])
        plane.draw_values(value_panels[column], vmin=lowest, vmax=0)
        policy_panels[column].set_title(title)
        value_panels[column].set_title(title)
        if table.size <= 16:
            for (x, y), value in zip(grid.vertices(), table.ravel(), strict=True):
                ink = "white" if value < lowest / 2 else "black"
                value_panels[column].text(x, y, f"{value:.1f}", ha="center", va="center", color=ink)
    save(policies, path.with_name(f"{path.stem}-policies.png"))
    save(values, path.with_name(f"{path.stem}-values.png"))
