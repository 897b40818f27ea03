"""`python -m benchmarks.pretrain`"""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import running
from benchmarks.pretrain.runs import CASES, LEARNERS, go_on, score_planner, teach_once
from benchmarks.reporting import print_table, save
from benchmarks.results import Result, Results
from qepi_agents.comparison.run import CURVE_EPISODES
from qepi_agents.plotting.curves import plot_curves


def teach(run: running.Run) -> None:
    settings = _settings(run)
    jobs: dict[str, Any] = {}
    for case in CASES:
        jobs[case] = partial(score_planner, case, settings)
        jobs |= {
            f"{case} {seed}": partial(teach_once, case, seed, settings) for seed in _seeds(run)
        }
    run.execute("pretrain-teach", settings, jobs)


def train(run: running.Run) -> None:
    settings = _settings(run)
    jobs = {
        f"{learner} {seed}": partial(go_on, learner, seed, settings)
        for seed in _seeds(run)
        for learner in LEARNERS
    }
    run.execute("pretrain-train", settings, jobs)


def report(run: running.Run) -> None:
    """The tables and the picture of the jobs that have finished."""
    settings = _settings(run)
    results = Results(run.folder, "pretrain-teach", settings)
    rows = [
        {"task and planner": case, **_beside(results[case], taught)}
        for case in CASES
        if (taught := _runs(run, results, case))
    ]
    results.conclude(rows)
    print_table("Stock PPO after pretrain, with no training of its own", rows)

    results = Results(run.folder, "pretrain-train", settings)
    runs = {learner: each for learner in LEARNERS if (each := _runs(run, results, learner))}
    rows = [{"model": learner, "returns": _means(each)} for learner, each in runs.items()]
    results.conclude(rows)
    print_table(f"MountainCar, after {settings['ppo_steps']:,} steps of PPO, by seed", rows)
    curves = {learner: [one["curve"] for one in each] for learner, each in runs.items()}
    picture = plot_curves(curves, "MountainCar-v0", min(CURVE_EPISODES, settings["episodes"]))
    save(picture, run.folder / "pretrain.png")


def _settings(run: running.Run) -> dict[str, Any]:
    return {
        "episodes": run.pick(2, 10, 100),
        "grid": run.pick(5, 15, None),
        "teaching": run.pick({"total_timesteps": 32}, {"total_timesteps": 4000}, {}),
        "ppo_steps": run.pick(0, 4000, 100_000),
    }


def _seeds(run: running.Run) -> range:
    return range(run.pick(1, 1, 3))


def _runs(run: running.Run, results: Results, name: str) -> list[Result]:
    return [results[key] for seed in _seeds(run) if (key := f"{name} {seed}") in results]


def _beside(planner: Result, taught: list[Result]) -> dict[str, Any]:
    target = float(np.mean(planner["returns"]))
    mean = float(np.mean([each["returns"] for each in taught]))
    return {
        "planner": target,
        "taught": mean,
        "by_seed": _means(taught),
        "shortfall": f"{(target - mean) / abs(target):.1%}",
        "steps": max(each["steps"] for each in taught),
        "cpu_seconds": max(each["cpu_seconds"] for each in taught),
    }


def _means(runs: list[Result]) -> str:
    return ", ".join(f"{np.mean(each['returns']):.2f}" for each in runs)


main = running.command_of(
    [teach, train, report], "Teach stock PPO a planner's policy, and let it train on."
)

if __name__ == "__main__":
    main()
