"""QEPI with and without held actions, over several seeds."""

import time
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any

import numpy as np

from benchmarks import CAR, HELD, POLE
from benchmarks.mocks import REFINING, mock_chip
from benchmarks.reporting import print_table
from benchmarks.results import Result
from benchmarks.running import Run
from qepi_agents import QEPI, evaluate

Options = dict[str, Any]
_UNSEEN = 2000  # the first seed of episodes that had no part in choosing any setting


def car(run: Run) -> None:
    settings = [{"grid": 64}, {"grid": 32}, HELD[CAR], {"grid": 32, "repeat": 6}]
    _compare(run, "car", CAR, settings, passes=run.pick(1, 1, 5))


def paper(run: Run) -> None:
    four = {"method": "paper", "grid": 4, "repeat": 16}
    five = {"method": "paper", "grid": 5, "repeat": 12, "n_bits": 6}
    _compare(run, "paper", CAR, [four, five])


def chip(run: Run) -> None:
    """By refinement: with 2% of its qubits broken, the mock has no clique for the paper's QUBO."""
    settings = [{"grid": 4, "repeat": 16}, {"grid": 12, "repeat": 16}, HELD[CAR]]
    _compare(run, "chip", CAR, settings[: run.pick(1, 1, None)], on_chip=True)


def pole(run: Run) -> None:
    _compare(run, "pole", POLE, [{}, {"repeat": 2}, HELD[POLE]])


def _compare(
    run: Run,
    part: str,
    env_id: str,
    settings: list[Options],
    on_chip: bool = False,
    passes: int = 1,
) -> None:
    """A job has all settings of one seed, so that its times are from one process."""
    seeds, episodes = range(run.pick(1, 1, 3)), run.pick(1, 10, 100)
    cases = {
        ", ".join(f"{name}={value}" for name, value in options.items()) or "defaults": (
            options | run.pick(_tiny(options), {}, {})
        )
        for options in settings
    }
    jobs = {
        f"seed {seed}": partial(_train_all, env_id, cases, seed, episodes, on_chip, passes)
        for seed in seeds
    }
    header = {"env": env_id, "cases": cases, "seeds": list(seeds), "episodes": episodes}
    results = run.execute(f"held-{part}", header, jobs, timing="one core")
    rows = [{"case": case} | _spans([results[job][case] for job in jobs]) for case in cases]
    results.conclude(rows)
    sampler = "a mock Pegasus" if on_chip else "simulated annealing"
    print_table(f"{env_id} on {sampler}: least to most over {len(seeds)} seeds", rows)


def _tiny(options: Options) -> Options:
    brief = {"n_updates": 1, "sampler_kwargs": {"num_reads": 1}}
    return {"grid": 2, "gamma": 0.5} | (brief if "method" in options else {})


def _train_all(
    env_id: str, cases: dict[str, Options], seed: int, episodes: int, on_chip: bool, passes: int
) -> Result:
    """Each case's median pass by time: one timing of a tenth of a second is mostly luck."""
    QEPI(env_id, grid=2, gamma=0.5, seed=0).learn()  # loads the kernels
    runs: dict[str, list[tuple[QEPI, float]]] = {case: [] for case in cases}
    for _, (case, options) in product(range(passes), cases.items()):
        sampler = mock_chip("pegasus", **REFINING) if on_chip else "sa"
        runs[case].append(_train(env_id, sampler=sampler, seed=seed, **options))
    results = {}
    for case, each in runs.items():
        agent, seconds = sorted(each, key=itemgetter(1))[passes // 2]
        results[case] = _figures(agent, seconds, env_id, episodes, on_chip)
    first = next(iter(results.values()))["CPU_seconds"]
    return {case: r | {"times_quicker": first / r["CPU_seconds"]} for case, r in results.items()}


def _train(env_id: str, **options: Any) -> tuple[QEPI, float]:
    start = time.process_time()
    return QEPI(env_id, **options).learn(), time.process_time() - start


def _figures(agent: QEPI, seconds: float, env_id: str, episodes: int, on_chip: bool) -> Result:
    played = evaluate(agent, env_id, episodes)
    result = {
        "return": played.mean,
        "terminated": played.terminated,
        "rounds": agent.num_timesteps,
        "calls": agent.sampler_calls,
        "variables": max(record["variables"] for record in agent.history),
        "CPU_seconds": seconds,
    }
    if on_chip:
        estimate = agent.resources()
        return result | {"estimated_calls": estimate.calls, "estimated_seconds": estimate.seconds}
    unseen = evaluate(agent, env_id, 5 * episodes, _UNSEEN)
    return result | {"unseen_return": unseen.mean, "unseen_terminated": unseen.terminated}


def _spans(runs: list[Result]) -> Result:
    """Each figure's least and most, or the one value that all runs share."""
    found = {key: np.unique([run[key] for run in runs]).tolist() for key in runs[0]}
    return {key: each[0] if len(each) == 1 else [each[0], each[-1]] for key, each in found.items()}
