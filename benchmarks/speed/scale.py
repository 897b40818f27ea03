"""Time and memory on large grids, and at start-up."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks import CAR
from benchmarks.measuring import PeakMemory, best_time, timed
from benchmarks.results import Result
from benchmarks.speed.problems import random_arrays
from qepi_agents import QEPI, VI, SoftVI, evaluate
from qepi_envs import FiniteMDP

_AGENTS = {"VI": VI, "SoftVI": SoftVI, "QEPI": QEPI}


def train(name: str, grid: int, episodes: int) -> Result:
    """From the id to an agent that is ready to predict."""

    def run(size: int) -> VI:
        agent = _AGENTS[name](CAR, grid=size, seed=0).learn()
        agent.predict([-0.5, 0])
        return agent

    run(8)  # loads the kernels
    with PeakMemory() as memory:
        agent, seconds = timed(partial(run, grid))
    if seconds < 5:
        seconds = min(seconds, best_time(partial(run, grid), repeats=3))
    return {
        "grid": grid,
        "steps": agent.num_timesteps,
        "error_bound": agent.error_bound,
        "seconds": seconds,
        "peak_GB": memory.peak / 1e9,
        "added_GB": (memory.peak - memory.before) / 1e9,
        "return": evaluate(agent, CAR, episodes).mean,
    }


def solve_random(states: int) -> Result:
    """mdpsolver's benchmark, from its arrays on: 5 actions with 20 successors each."""
    VI(FiniteMDP.from_arrays(*random_arrays(50, 5, 20)), gamma=0.9).learn()  # loads the kernels
    arrays = random_arrays(states, 5, 20)
    with PeakMemory() as memory:
        mdp, reading = timed(lambda: FiniteMDP.from_arrays(*arrays))
        agent, solving = timed(lambda: VI(mdp, gamma=0.9).learn())
    return {
        "transitions": 100 * states,
        "from_arrays_seconds": reading,
        "learn_seconds": solving,
        "added_GB": (memory.peak - memory.before) / 1e9,
        "error_bound": agent.error_bound,
    }


def start_up() -> Result:
    """Whole processes, from an empty cache of compiled kernels."""
    solve = f"import qepi_agents as q; q.VI({CAR!r}, grid=64).learn().predict([-0.5, 0])"
    with tempfile.TemporaryDirectory() as cache:

        def seconds(code: str) -> float:
            settings = {**os.environ, "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", code]
            return timed(lambda: subprocess.run(command, env=settings, check=True))[1]

        return {
            "import_seconds": seconds("import qepi_agents"),
            "first_run_seconds": seconds(solve),
            "second_run_seconds": seconds(solve),
        }
