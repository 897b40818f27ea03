"""One job for each task: `VI(env).learn()`, `tune(env)`, and a return to hold them against."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from scipy import stats

from benchmarks.approx.quadrotor import QUADROTOR
from benchmarks.measuring import timed
from benchmarks.results import Result
from benchmarks.tuning import tasks
from qepi_agents import VI, evaluate, tune
from qepi_envs import FiniteMDP, ModelError, ModelWarning

# Each with the return of a rule that was written for it, on episodes 0 to 99.
TASKS: dict[str, tuple[Callable[[], gym.Env], float | None]] = {
    "SoftLanding": (tasks.SoftLanding, 98.0),
    "TwoRooms": (tasks.TwoRooms, 1),
    "Homing": (tasks.Homing, -2.27),
    "NoisyCart": (tasks.NoisyCart, -6.36),
    "RandomMassCart": (tasks.RandomMassCart, -6.25),
    "Offset": (tasks.Offset, 8.97),
    "Progress": (tasks.Progress, 14.89),
    "Battery": (tasks.Battery, None),  # its exact model is solved instead
    "Quadrotor": (partial(gym.make, QUADROTOR), 195),
    "Robot": (tasks.Robot, None),
}


class Target(NamedTuple):
    mean: float
    steps: int


# Those of version 0.3.0. A change to the search must lose no return, and take no more steps in all.
TO_MATCH = {
    "TwoRooms": Target(1.0, 6_828_234),
    "Homing": Target(-2.273, 4_084_932),
    "NoisyCart": Target(-6.29, 612_669),
    "RandomMassCart": Target(-6.232, 614_100),
    "Offset": Target(8.972, 602_907),
    "Progress": Target(14.886, 605_967),
    "Battery": Target(-235.913, 7_089_660),
    "Quadrotor": Target(196.226, 3_970_186),
    "SoftLanding": Target(97.693, 927_142),
    "Robot": Target(-12.56, 19_904_022),
}


def solve(name: str, settings: dict[str, int]) -> Result:
    make, reference = TASKS[name]
    search = partial(tune, make(), budget=settings["budget"], n_episodes=settings["n_episodes"])
    result, seconds = timed(search, time.process_time)
    evaluation = evaluate(result.agent, make())
    return {
        "reference": _exact_battery() if name == "Battery" else reference,
        **_with_defaults(make()),
        "tuned": evaluation.mean,
        "margin": evaluation.interval[1] - evaluation.mean,
        "agent": type(result.agent).__name__,
        "settled": result.settled,
        "steps": sum(trial.steps for trial in result.trials),
        "cpu_seconds": seconds,
        "bare_step_microseconds": _bare_step(make()) * 1e6,
        "report": str(result),
    }


def _with_defaults(env: gym.Env) -> Result:
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        try:
            agent = VI(env).learn()
        except ModelError:
            return {"default": None, "told": True}
    return {"default": evaluate(agent, env).mean, "told": bool(caught)}


def _bare_step(env: gym.Env) -> float:
    """CPU seconds, which say how much of `tune`'s time is the environment's own."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(5000)]
    began = time.process_time()
    for action in actions:
        env.step(action)
    return (time.process_time() - began) / len(actions)


def _exact_battery() -> float:
    """The return of the policy that is optimal for the true chances, at the same discount."""
    chances = stats.poisson.pmf(range(20), tasks.Battery.mean_demand)
    n_actions = int(tasks.Battery.action_space.n)
    transitions = np.zeros((n_actions, 22 * 24, 22 * 24))
    rewards = np.zeros((22 * 24, n_actions))
    for charge, hour, bought, demand in np.ndindex(22, 24, n_actions, len(chances)):
        after, reward = tasks.Battery.after(charge, hour, bought, demand)
        transitions[bought, charge * 24 + hour, after * 24 + (hour + 1) % 24] += chances[demand]
        rewards[charge * 24 + hour, bought] += chances[demand] * reward
    policy = VI(FiniteMDP.from_arrays(transitions, rewards)).learn().greedy_actions
    return evaluate(lambda seen: policy[seen[0] * 24 + seen[1]], tasks.Battery()).mean
