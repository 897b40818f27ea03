"""`python -m benchmarks.dyna`"""

import json
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import CAR, running
from benchmarks.dyna.baselines import OFF_POLICY, run_off_policy, time_ppo
from benchmarks.dyna.drawing import draw
from benchmarks.dyna.runs import LOGS, run_dyna, run_log, run_reference
from benchmarks.dyna.tasks import BESIDE_APPROX_PI, BESIDE_VI, REAL_STEPS
from benchmarks.reporting import print_table
from benchmarks.results import Result, Results

PENDULUM = "Pendulum-v1"
PUBLISHED = Path(__file__).parents[2] / "docs" / "results"

Case = tuple[str, str, int]  # a task, a variant of Dyna, and its real steps
DEFAULTS: list[Case] = [(task, "default", steps) for task, steps in REAL_STEPS.items()]
CURVE: list[Case] = [(CAR, "default", steps) for steps in (250, 500, 1000, 2000)]
OTHERS: list[Case] = [
    (PENDULUM, "default", 400),
    (CAR, "QEPI", 2000),
    *(
        (task, control, REAL_STEPS[task])
        for control in ("no bonus", "no smooth model")
        for task in (CAR, PENDULUM)
    ),
]


def returns(run: running.Run) -> None:
    """Dyna on every task, and its controls."""
    cases = run.pick([(CAR, "default", 100)], CURVE, list(dict.fromkeys(DEFAULTS + CURVE + OTHERS)))
    runs = _run_cases(run, cases)
    rows = [
        {"task": task, "variant": variant, "steps": steps}
        | _spread(each, "mean")
        | {"cpu_seconds": median(x["cpu_seconds"] for x in each)}
        | {"warned": sum(bool(x["warnings"]) for x in each)}
        for (task, variant, steps), each in runs.items()
    ]
    print_table("Dyna's return: the median and the worst seed", rows)


def references(run: running.Run) -> None:
    """ApproxPI with 200,000 real steps, and VI with the environment's table."""
    tasks = run.pick(["NoisyCart"], ["NoisyCart"], [*BESIDE_APPROX_PI, *BESIDE_VI])
    settings = {"steps": run.pick(500, 20_000, 200_000), "episodes": _episodes(run)}
    jobs = {task: partial(run_reference, task, **settings) for task in tasks}
    results = run.execute("dyna-references", settings, jobs)
    print_table("ApproxPI's return, or VI's", [{"task": x} | results[x] for x in tasks])


def logs(run: running.Run) -> None:
    """VI in a `LearnedEnv`, with no real step beyond the log."""
    tasks = run.pick(["LostSales"], list(LOGS), list(LOGS))
    settings = {"steps": run.pick(200, 3000, 3000), "episodes": _episodes(run)}
    jobs = {
        f"{task} {seed}": partial(run_log, task, seed=seed, **settings)
        for seed in _seeds(run)
        for task in tasks
    }
    results = run.execute("dyna-logs", settings, jobs)
    rows = []
    for task in tasks:
        each = [results[f"{task} {seed}"] for seed in _seeds(run)]
        rows.append(
            {"task": task, "rule": each[0]["rule"]}
            | _spread(each, "mean")
            | {"estimate": median(x["estimate"] for x in each)}
            | {"warned": sum(bool(x["warnings"]) for x in each)}
        )
    print_table("Plans from a log", rows)


def baselines(run: running.Run) -> None:
    """SAC or DQN, and tuned PPO's CPU time. PPO's curves are those that are published."""
    results = _run_baselines(run)
    curves = {name: results[name]["curve"] for name in _off_policy_jobs(run)}
    rows = [{"run": x, "steps": n, "return": mean} for x in curves for n, mean in curves[x]]
    print_table("Off-policy agents", rows)


def picture(run: running.Run) -> None:
    """Return against real steps, on MountainCar."""
    runs = _run_cases(run, run.pick([(CAR, "default", 100)], CURVE, CURVE))
    dyna = {steps: [x["mean"] for x in each] for (*_, steps), each in runs.items()}
    jobs = json.loads((PUBLISHED / f"versus-ppo-{CAR}.json").read_text())["jobs"]
    ppo = [job for name, job in jobs.items() if name.startswith("PPO")]
    by_steps = zip(*([mean for _, mean in job["curve"]] for job in ppo), strict=True)
    curves = {
        "Dyna": dyna,
        "tuned PPO": dict(zip(ppo[0]["curve_steps"], by_steps, strict=True)),
        "tuned DQN": {n: [mean] for n, mean in _run_baselines(run)[f"{CAR} DQN"]["curve"]},
    }
    draw(curves, run.folder / "dyna-curve.png")


def _seeds(run: running.Run) -> range:
    return range(run.pick(1, 2, 5))


def _episodes(run: running.Run) -> int:
    return run.pick(2, 20, 100)


def _run_cases(run: running.Run, cases: list[Case]) -> dict[Case, list[Result]]:
    """Seed by seed, so that a run that is cut short has every task."""
    episodes = _episodes(run)
    names = {
        (case, seed): " ".join(map(str, (*case, seed))) for seed in _seeds(run) for case in cases
    }
    jobs = {name: partial(run_dyna, *case, seed, episodes) for (case, seed), name in names.items()}
    results = run.execute("dyna", {"episodes": episodes}, jobs)
    return {case: [results[names[case, seed]] for seed in _seeds(run)] for case in cases}


def _off_policy_jobs(run: running.Run) -> dict[str, Any]:
    return {
        f"{task} {name}": partial(run_off_policy, task, run.pick(20, 2000, steps), _episodes(run))
        for task, (name, steps, _) in OFF_POLICY.items()
        if run.size == "full" or task == CAR
    }


def _run_baselines(run: running.Run) -> Results:
    jobs = {f"{CAR} PPO": partial(time_ppo, _episodes(run))} if run.size == "full" else {}
    settings = {"off_policy": OFF_POLICY, "episodes": _episodes(run)}
    return run.execute("dyna-baselines", settings, jobs | _off_policy_jobs(run))


def _spread(runs: list[Result], key: str) -> dict[str, float]:
    return {"median": median(x[key] for x in runs), "worst": min(x[key] for x in runs)}


main = running.command_of(
    (returns, references, logs, baselines, picture),
    "Run Dyna, its controls and its baselines, and plan from logs.",
)

if __name__ == "__main__":
    main()
