"""`python -m benchmarks.trees`"""

import sys
import time
import warnings
from functools import partial
from typing import Any

import click
import gymnasium as gym
import numpy as np
from scipy import sparse, stats

from benchmarks import CAR, POLE, running
from benchmarks.dyna.tasks import LostSales
from benchmarks.measuring import timed
from benchmarks.reporting import print_table
from benchmarks.results import Result
from qepi_agents import VI, analyze, simplify
from qepi_envs import FiniteMDP

INVENTORY = "LostSales"
LEAVES = {CAR: 8, POLE: 4, "Pendulum-v1": 16, "Acrobot-v1": 8, INVENTORY: 4}
STOCKS = np.indices((31, 11)).reshape(2, -1).T  # the observation of each state of the exact model


def exact_inventory() -> FiniteMDP:
    """`LostSales`, from Poisson's probabilities."""
    demand = np.arange(60)
    chances = stats.poisson.pmf(demand, 5)
    stock, coming = STOCKS.T[..., None]
    left = np.maximum(stock - demand, 0)
    costs = (left + 4 * np.maximum(demand - stock, 0)) @ chances
    rows = np.repeat(np.arange(len(STOCKS)), len(demand))
    next_stocks = np.minimum(left + coming, 30).ravel()
    data = np.tile(chances, len(STOCKS))
    shape = len(STOCKS), len(STOCKS)
    tables = [sparse.csr_array((data, (rows, 11 * next_stocks + n)), shape) for n in range(11)]
    return FiniteMDP.from_arrays(tables, -costs)


def true_cost(policy: Any) -> float:
    """For a day of `LostSales`, in the long run."""
    result = analyze(policy.predict(STOCKS)[0], VI(exact_inventory()), start=0)
    assert result.reward_per_step is not None
    return -result.reward_per_step


@click.command()
@click.option("--env", "name", type=click.Choice(list(LEAVES), case_sensitive=False))
@running.options
def main(name: str | None, **common: Any) -> None:
    """Simplify VI's policy to a small tree, and run both on fresh episodes."""
    run = running.Run(**common)
    settings: dict[str, Any] = {"seeds": run.pick(1, 1, 3), "grid": run.pick(7, None, None)}
    names = [name] if name else list(LEAVES)
    results = run.execute("trees", settings, {e: partial(measure, e, **settings) for e in names})
    rows = [row for each in names for row in results[each]["rows"]]
    results.conclude(rows)
    print_table("Mean returns in 100 fresh episodes", rows)


def measure(name: str, seeds: int, grid: int | None) -> Result:
    is_inventory = name == INVENTORY
    if not is_inventory:
        planner = VI(name, grid=grid).learn()
    rows, rules = [], []
    for seed in range(seeds):
        if is_inventory:  # its model is sampled, so each seed has its own
            planner = VI(endless_inventory(), seed=seed).learn()
        job = partial(simplify, planner, max_leaves=LEAVES[name], seed=seed)
        with warnings.catch_warnings(record=True) as caught:
            tree, seconds = timed(job, time.process_time)
        row = {
            "env": name,
            "seed": seed,
            "max_leaves": LEAVES[name],
            "leaves": tree.n_leaves,
            "tree": tree.evaluation.mean,
            "std": tree.evaluation.std,
            "VI": tree.planner_evaluation.mean,
            "CPU_seconds": seconds,
            "warned": bool(caught),
        }
        rows.append(row | ({"true_cost": true_cost(tree)} if is_inventory else {}))
        rules.append(str(tree))
    return {"rows": rows, "rules": rules}


def endless_inventory() -> gym.Env:
    env = LostSales()
    env.limit = sys.maxsize
    return env


if __name__ == "__main__":
    main()
