"""`qepi demo`: every agent on MountainCar, rolled out in the real environment."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

from qepi_agents import QEPI, VI, SoftVI, evaluate
from qepi_agents.agents.planner import Planner

ENV_ID = "MountainCar-v0"
_AGENTS: list[tuple[str, Callable[..., Planner], int]] = [  # with the action repeat
    ("VI", VI, 1),
    ("SoftVI", SoftVI, 1),
    ("QEPI (refine)", QEPI, 1),
    ("QEPI (refine)", partial(QEPI, grid=32), 8),
    ("QEPI (paper)", partial(QEPI, method="paper", grid=4), 1),
    ("QEPI (paper)", partial(QEPI, method="paper", grid=4), 16),
]
_ROW = "{:<15}{:>11}{:>8}{:>10}{:>14}{:>15}"


def report(n_episodes: int, seed: int) -> Iterator[str]:
    """The lines of the table, each as soon as its agent has been trained and rolled out."""
    yield f"{ENV_ID}, {n_episodes} episodes from seed {seed}\n"
    yield _ROW.format("agent", "grid", "repeat", "return", "reached flag", "training time")
    failures = []
    for name, make, repeat in _AGENTS:
        start = time.perf_counter()
        agent = make(ENV_ID, repeat=repeat, seed=seed).learn(progress_bar=sys.stderr.isatty())
        seconds = time.perf_counter() - start
        result = evaluate(agent, ENV_ID, n_episodes, seed)
        grid = str(agent.mdp.grid)
        yield _ROW.format(
            name, grid, repeat, f"{result.mean:.2f}", f"{result.terminated:.0%}", f"{seconds:.1f} s"
        )
        if not result.terminated:
            failures.append(
                f"{name} with repeat={repeat} does not reach the flag: "
                f"its {grid} grid is too coarse."
            )
    yield ""
    yield from failures
    yield "repeat is the model's action repeat, or frame skip. The paper has 1."
    yield "QEPI ran on simulated annealing, on this CPU. No quantum hardware was used."
    yield "Times include building the model and, on a first run, compiling the kernels."
