"""Whether one environment can stand for another, as the first of a vector does for the rest."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym

from qepi_envs.diagnostics.findings import Finding, PolicyFault
from qepi_envs.mdp.discretizer import Discretizer
from qepi_envs.mdp.observations import key_of
from qepi_envs.simulation.evaluator import Evaluator, Paired, TabularPolicy
from qepi_envs.simulation.fingerprint import Fingerprint
from qepi_envs.simulation.simulator import Simulator, TimeLimits, random_steps
from qepi_envs.simulation.vector import all_envs, vector_layers
from qepi_envs.simulation.wrappers import time_limit

_EPISODES = 20


def check_vector(venv: Any, discretizer: Discretizer, policy: TabularPolicy) -> Iterator[Finding]:
    *_, innermost = vector_layers(venv)
    if options := next(filter(None, getattr(innermost, "_options", ())), None):
        yield PolicyFault.RESET_OPTIONS(options=options)
    first, *others = all_envs(venv)
    index = find_unlike(first, others, discretizer, policy, steps=6000)
    if index is not None:
        yield PolicyFault.OTHERS_DIFFER(number=index + 1)


def find_unlike(
    first: gym.Env,
    others: Sequence[gym.Env],
    discretizer: Discretizer,
    policy: TabularPolicy,
    steps: int,
    compares_time_limits: bool = True,
) -> int | None:
    """The index of one of `others` that behaves otherwise than `first`, in about `steps` in all."""
    actions = discretizer.actions
    fingerprint = Fingerprint.of(first, actions)
    # A rank or the name of a log may differ and change nothing, so rollouts have the last word.
    changed = {n: env for n, env in enumerate(others) if fingerprint.differs_from(env, actions)}
    if not changed:
        return None
    steps //= 2 + len(changed)
    shortest = TimeLimits(min(time_limit(env) or math.inf for env in (first, *others)))
    limits = None if compares_time_limits else shortest

    def trace(env: gym.Env) -> list[Any]:
        with Simulator.open(env, actions, limits=limits) as simulator:
            space = discretizer.observation_space
            results = [
                (
                    key_of(space, step.next_observation),
                    step.reward,
                    step.terminated or step.truncated,
                )
                for step in random_steps(simulator, steps)
            ]
            return [*results, *Evaluator(simulator, discretizer).returns(policy, 1)]

    def returns(env: gym.Env) -> Any:
        with Simulator.open(env, actions, limits=limits) as simulator:
            evaluator = Evaluator(simulator, discretizer)
            evaluator.episodes(policy, _EPISODES)
            evaluator.budget = steps
            return evaluator.returns(policy, 10 * _EPISODES)

    usual = trace(first)
    if usual == trace(first):
        return next((n for n, env in changed.items() if trace(env) != usual), None)
    # It has noise that no seed controls, so only the mean returns can be compared.
    earned = returns(first)
    for index, env in changed.items():
        pairs = Paired.of(earned, returns(env))
        if abs(pairs.gain) > 5 * pairs.standard_error + 0.1 * abs(earned.mean()):
            return index
    return None
