"""One job for each task and seed: `tune` on few steps, against `ApproxPI` on many more."""

import time
from functools import partial

import gymnasium as gym

from benchmarks.dyna.tasks import Springs, Trolley
from benchmarks.measuring import timed
from benchmarks.results import Result
from qepi_agents import ApproxPI, evaluate, tune

TASKS = {"Trolley": Trolley, "Springs": Springs}


def solve(name: str, seed: int, budget: int, longer: int) -> Result:
    """`longer` is the number of ApproxPI's steps."""
    make = TASKS[name]
    result, seconds = timed(partial(tune, make(), budget=budget, seed=seed), time.process_time)
    tuned = evaluate(result.agent, make())
    copies = gym.vector.SyncVectorEnv([make] * 16, autoreset_mode="SameStep")
    reference = evaluate(ApproxPI(copies, seed=seed).learn(longer), make())
    return {
        "tuned": tuned.mean,
        "margin": tuned.interval[1] - tuned.mean,
        "approx_pi": reference.mean,
        "approx_pi_margin": reference.interval[1] - reference.mean,
        "shortfall": (reference.mean - tuned.mean) / abs(reference.mean),
        "agent": type(result.agent).__name__,
        "steps": sum(trial.steps for trial in result.trials) + int(result.evaluation.lengths.sum()),
        "cpu_seconds": seconds,
        "report": str(result),
    }
