"""The jobs: Dyna and its controls, the agents that it is set beside, and plans from logs."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from benchmarks import CAR
from benchmarks.dyna.tasks import BESIDE_VI, make, order_up_to_16, push_the_way_you_move
from benchmarks.measuring import timed
from benchmarks.results import Result
from qepi_agents import QEPI, VI, ApproxPI, Dyna, evaluate
from qepi_envs import LearnedEnv
from qepi_envs.learned.log import KEYS
from qepi_envs.learned.regression import Regression

VARIANTS = ("default", "QEPI", "no bonus", "no smooth model")
# The rule that each log follows, and the share of its actions that are random.
LOGS: dict[str, tuple[Callable[[Any], Any] | None, float]] = {
    CAR: (push_the_way_you_move, 0),
    "Pendulum-v1": (None, 1),
    "LostSales": (order_up_to_16, 0.2),
}


def score(agent: Any, task: str, episodes: int) -> Result:
    """The episodes of `evaluate`, side by side, so that one call of `predict` serves them all."""
    envs = [make(task) for _ in range(episodes)]
    seen = {seed: env.reset(seed=seed)[0] for seed, env in enumerate(envs)}
    returns = np.zeros(episodes)
    ended = 0
    while seen:
        actions, _ = agent.predict(np.array(list(seen.values())), deterministic=True)
        for seed, action in zip(list(seen), actions, strict=True):
            seen[seed], reward, terminated, truncated, _ = envs[seed].step(action)
            returns[seed] += float(reward)
            ended += terminated
            if terminated or truncated:
                del seen[seed]
    return {"mean": float(returns.mean()), "terminated": float(ended / episodes)}


def run_dyna(task: str, variant: str, steps: int, seed: int, episodes: int) -> Result:
    agent = Dyna(make(task), planner=QEPI if variant == "QEPI" else None, seed=seed)
    with _recording() as told, _crippled(variant):
        _, seconds = timed(partial(agent.learn, steps), time.process_time)
        result = score(agent, task, episodes)
    planner = type(agent.planner).__name__
    return result | {"cpu_seconds": seconds, "planner": planner, "warnings": told}


def run_reference(task: str, steps: int, episodes: int) -> Result:
    """VI on the environment's own table, or else ApproxPI on 16 real environments. Seed 0."""
    if task in BESIDE_VI:
        return score(VI(make(task)).learn(), task, episodes)
    venv = gym.vector.SyncVectorEnv([partial(make, task)] * 16)
    with _recording():
        return score(ApproxPI(venv, seed=0).learn(steps), task, episodes)


def run_log(task: str, steps: int, seed: int, episodes: int) -> Result:
    """VI's plan from a log alone: its real return, and its return in the learned environment."""
    env = make(task)
    rule, randomness = LOGS[task]
    log = _record(env, steps, rule, randomness, seed)
    with _recording() as told:
        learned = LearnedEnv(log, env.observation_space, env.action_space, seed=seed)
        agent = VI(learned).learn()
        estimate = evaluate(agent, learned, n_episodes=max(1, episodes // 5)).mean
        result = score(agent, task, episodes)
    logged = evaluate(rule, env, n_episodes=episodes).mean if rule else None
    return result | {"estimate": estimate, "rule": logged, "warnings": told}


def _record(env: gym.Env, steps: int, rule: Any, randomness: float, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    env.action_space.seed(seed)
    observation, _ = env.reset(seed=10_000 + seed)  # no episode that is scored later
    rows = []
    for _ in range(steps):
        action = env.action_space.sample() if rng.random() < randomness else rule(observation)
        reached, reward, terminated, truncated, _ = env.step(action)
        rows.append((observation, action, reward, reached, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else reached
    return dict(zip((*KEYS, "truncations"), map(list, zip(*rows, strict=True)), strict=True))


@contextmanager
def _recording() -> Iterator[list[str]]:
    """What the user would have been told. The list is filled at the end of the block."""
    told: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield told
    told += dict.fromkeys(str(each.message) for each in caught)


def _crippled(variant: str) -> ExitStack:
    """With no smooth model, a step's change is the mean one plus the nearest step's residual."""

    def mean_only(inputs: np.ndarray, targets: np.ndarray, *_: Any, **__: Any) -> Regression:
        return Regression(targets.mean(keepdims=True), np.zeros(0), None)

    stack = ExitStack()
    if variant == "no bonus":
        stack.enter_context(patch("qepi_envs.learned.smooth._BONUS", 0))
    if variant == "no smooth model":
        stack.enter_context(patch.object(Regression, "fit", mean_only))
        unfaded = staticmethod(np.ones_like)
        stack.enter_context(patch("qepi_envs.learned.residuals.Residuals._fade", unfaded))
    return stack
