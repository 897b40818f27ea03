"""`python -m benchmarks.approx`"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import click
import numpy as np

from benchmarks import running
from benchmarks.approx.controls import SOLVERS, on_mock_pegasus
from benchmarks.approx.drawing import curves
from benchmarks.approx.quadrotor import QUADROTOR
from benchmarks.approx.training import run_agent, run_ppo
from benchmarks.reporting import print_table, save
from benchmarks.results import Result, Results
from qepi_agents import ApproxPI, ApproxQEPI
from qepi_agents.comparison.zoo import STOCK, TUNED_PAST_THE_GRID
from qepi_agents.errors import import_extra
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS

LANDER = "LunarLander-v3"
# RL Zoo has no settings for the quadrotor, so there PPO has stock ones, and ApproxPI's steps.
RIVALS = TUNED_PAST_THE_GRID | {QUADROTOR: replace(STOCK, steps=DEFAULT_TIMESTEPS)}
SAMPLER_TASKS = [LANDER, "InvertedDoublePendulum-v5", QUADROTOR]


def pi(run: running.Run) -> None:
    jobs = {
        f"{task} {seed}": _job(run, ApproxPI, task, seed, (task, seed) == (LANDER, 0))
        for seed in _seeds(run)
        for task in RIVALS
    }
    run.execute("approx-pi", _settings(run), jobs, any_hardware=True)


def ppo(run: running.Run) -> None:
    jobs = {}
    for task, tuning in RIVALS.items():
        sized = replace(tuning, steps=run.pick(256, 10_000, tuning.steps))
        jobs[task] = partial(run_ppo, task, sized, 0, _episodes(run))
    run.execute("approx-ppo", _ppo_settings(run), jobs, any_hardware=True)


def qepi(run: running.Run) -> None:
    jobs = {
        f"{task} {name} {seed}": _job(run, make, task, seed)
        for seed in _seeds(run)
        for task in SAMPLER_TASKS
        for name, make in SOLVERS.items()
        if seed == 0 or (make is ApproxQEPI and task != QUADROTOR)  # the rest are controls
    }
    run.execute("approx-qepi", _settings(run), jobs, any_hardware=True)


def chip(run: running.Run) -> None:
    jobs = {LANDER: _job(run, on_mock_pegasus, LANDER, 0)}
    run.execute("approx-chip", _settings(run), jobs, any_hardware=True)


def report(run: running.Run) -> None:
    """The tables and pictures of the jobs that have finished, since all of them take hours."""
    _report_pi(run)
    results = Results(run.folder, "approx-qepi", _settings(run), any_hardware=True)
    rows = [
        {"task": _name(task), "solver": name, **_of_sampler(runs)}
        for task in SAMPLER_TASKS
        for name in SOLVERS
        if (runs := _finished(results, (f"{task} {name} {seed}" for seed in _seeds(run))))
    ]
    if runs := _finished(
        Results(run.folder, "approx-chip", _settings(run), any_hardware=True), [LANDER]
    ):
        rows.append({"task": LANDER, "solver": "mock Pegasus", **_of_sampler(runs)})
    if rows:
        results.conclude(rows)
        print_table("ApproxQEPI and its controls", rows)


def _report_pi(run: running.Run) -> None:
    results = Results(run.folder, "approx-pi", _settings(run), any_hardware=True)
    rivals = Results(run.folder, "approx-ppo", _ppo_settings(run), any_hardware=True)
    runs = {
        _name(task): {"ApproxPI": ours, "PPO": _finished(rivals, [task])}
        for task in RIVALS
        if (ours := _finished(results, (f"{task} {seed}" for seed in _seeds(run))))
    }
    if not runs:
        return
    rows = [
        {"task": task, **_beside_ppo(each["ApproxPI"], each["PPO"])} for task, each in runs.items()
    ]
    results.conclude(rows)
    print_table("ApproxPI with its defaults, and one seed of PPO", rows)
    for each in runs.values():
        each["ApproxPI"] = _timed_with(each["PPO"], each["ApproxPI"])
    save(curves(runs), run.folder / "approx-curves.png")
    for landing in _finished(results, [f"{LANDER} 0"]):
        image = import_extra("PIL.Image", "plot").fromarray(landing["picture"])
        image.quantize(256).save(run.folder / "approx-lander.png", optimize=True)


def _job(
    run: running.Run, make: Callable[..., Any], task: str, seed: int, with_picture: bool = False
) -> Callable[[], Result]:
    steps = _settings(run)["steps"]
    return partial(run_agent, make, task, steps, seed, _episodes(run), with_picture)


def _settings(run: running.Run) -> dict[str, Any]:
    steps = run.pick(512, 10_000, DEFAULT_TIMESTEPS)
    return {"steps": steps, "evaluation_seeds": [0, _episodes(run) - 1]}


def _ppo_settings(run: running.Run) -> dict[str, Any]:
    tunings = {task: asdict(tuning) for task, tuning in RIVALS.items()}
    return {"seed": 0, "evaluation_seeds": [0, _episodes(run) - 1], "ppo": tunings}


def _episodes(run: running.Run) -> int:
    return run.pick(2, 10, 100)


def _seeds(run: running.Run) -> range:
    return range(run.pick(1, 1, 5))


def _name(task: str) -> str:
    return task.rpartition(":")[2]


def _finished(results: Results, jobs: Iterable[str]) -> list[Result]:
    return [results[job] for job in jobs if job in results]


def _returns(runs: Sequence[Result]) -> dict[str, Any]:
    means = [np.mean(each["returns"]) for each in runs]
    return {
        "seeds": len(runs),
        "median": float(np.median(means)),
        "worst": float(min(means)),
        "best": float(max(means)),
    }


def _timed_with(of_ppo: Sequence[Result], ours: Sequence[Result]) -> list[Result]:
    """Our runs whose times compare with PPO's, since they had the same hardware."""
    machine = (of_ppo or ours)[0]["hardware"]
    if alike := [each for each in ours if each["hardware"] == machine]:
        return alike
    raise click.ClickException(
        "No run of ApproxPI had the hardware of PPO's, so their times do not compare. Delete "
        "approx-pi.json, and run it on PPO's machine."
    )


def _beside_ppo(ours: Sequence[Result], of_ppo: Sequence[Result]) -> dict[str, Any]:
    seconds = float(np.median([each["cpu_seconds"] for each in _timed_with(of_ppo, ours)]))
    overhead = float(np.median([each["cpu_seconds"] / each["env_seconds"] for each in ours]))
    row = _returns(ours) | {"cpu_seconds": seconds, "times_the_bare_steps": overhead}
    for rival in of_ppo:
        row["PPO's_return"] = float(np.mean(rival["returns"]))
        row["PPO's_cpu_seconds"] = rival["cpu_seconds"]
        row["share_of_PPO's_time"] = seconds / rival["cpu_seconds"]
    return row


def _of_sampler(runs: Sequence[Result]) -> dict[str, Any]:
    row = _returns(runs)
    for key in ("sampler_calls", "variables"):
        row[key] = max(each[key] for each in runs)
    for key in ("residual_kept", "chain_break_fraction"):
        if key in runs[0]:
            row[key] = float(np.median([each[key] for each in runs]))
    return row | {"warned": sum(each["warned"] for each in runs)}


main = running.command_of(
    [pi, ppo, qepi, chip, report], "ApproxPI beside PPO, and ApproxQEPI beside its controls."
)

if __name__ == "__main__":
    main()
