"""Return against states, for several lengths of hold."""

from functools import partial

import gymnasium as gym

from benchmarks import CAR
from benchmarks.reporting import print_table, save, style
from benchmarks.results import Result
from benchmarks.running import Run
from qepi_agents import VI, evaluate
from qepi_agents.plotting.figures import new_figure
from qepi_envs import GridMDPWrapper

_SIDES = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256)
_REPEATS = (1, 2, 4, 8, 16, 24)


def grids(run: Run) -> None:
    """By VI, since refinement finds the same values."""
    sides, episodes = _SIDES[: run.pick(2, 7, None)], run.pick(1, 10, 100)
    jobs = {f"{n} {k}": partial(_drive, n, k, episodes) for n in sides for k in _REPEATS}
    settings = {"grids": sides, "repeats": _REPEATS, "episodes": episodes}
    results = run.execute("held-grids", settings, jobs)
    returns = {f"repeat={k}": [results[f"{n} {k}"]["return"] for n in sides] for k in _REPEATS}
    rows = [{"grid": n} | {k: each[i] for k, each in returns.items()} for i, n in enumerate(sides)]
    results.conclude(rows)
    print_table(f"Mean return over {episodes} episodes", rows)

    figure, (whole, top) = new_figure(columns=2, height=4.2)
    for series, (label, each) in enumerate(returns.items()):
        whole.plot([n * n for n in sides], each, label=label, **style(series))
        top.plot([n * n for n in sides], each, **style(series))
    for panel in (whole, top):
        panel.set(xscale="log", xlabel="states")
        panel.set_xticks([4**n for n in range(2, 9)], [f"{4**n:,}" for n in range(2, 9)])
        panel.minorticks_off()
        panel.grid(alpha=0.25)
    whole.set(ylabel="mean return", title=f"MountainCar by VI, {episodes} episodes")
    top.set(xlim=(200, 80_000), ylim=(-108, -96.5), title="The top, enlarged")
    figure.legend(loc="outside lower center", ncols=len(_REPEATS))
    save(figure, results.path.with_suffix(".png"))


def _drive(side: int, repeat: int, episodes: int) -> Result:
    agent = VI(GridMDPWrapper(gym.make(CAR), side, repeat=repeat).mdp).learn()
    played = evaluate(agent, CAR, episodes)
    return {"return": played.mean, "terminated": played.terminated}
