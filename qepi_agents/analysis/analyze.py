"""`analyze`: checks its input, picks the figures that apply, and says what they are exact for."""

import warnings
from collections.abc import Iterator
from typing import Any, cast

import gymnasium as gym
import numpy as np

from qepi_agents.analysis.figures import figures_of
from qepi_agents.analysis.result import Analysis
from qepi_agents.analysis.start import default_start, given_start
from qepi_agents.analysis.tabulating import Tabulator
from qepi_agents.common.view import plan_of
from qepi_agents.evaluation import fairness, rollouts
from qepi_agents.evaluation.own_env import episode_cap, name_episodes, own_env, require_plan
from qepi_agents.evaluation.result import figure
from qepi_agents.planning.plan import Plan
from qepi_envs.bellman.gain import best_gain
from qepi_envs.diagnostics.findings import warn_of
from qepi_envs.errors import ModelWarning, warn_of_model
from qepi_envs.finite import observations_of
from qepi_envs.learned.checks import UNKNOWN, check_unknown
from qepi_envs.learned.env import LearnedEnv, bare_learned, fit_of
from qepi_envs.learned.fit import Fit
from qepi_envs.mdp.discretizer import GridDiscretizer, IndexDiscretizer
from qepi_envs.mdp.observations import flatten, is_float_box
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.types import PolicyLike, Predicts, VecEnv

_PROMISED = 1e-3  # how near the bound is to the best reward per step, as a share of that
_REAL_STEPS = 100_000  # at most, unless the fewest episodes take more
_FEWEST_EPISODES, _MOST_EPISODES = 10, 100
_DRAWN_STATES = 2000


def analyze(policy: PolicyLike | np.ndarray, planner: Predicts, *, start: Any = None) -> Analysis:
    """Exact figures for any policy on the planner's model, with no rollouts. Print the result.

    Where the model is sampled or a grid, the result also has episodes in a copy of the environment.

    Args:
        policy: A function from one observation to an action, or anything with `predict`, which
            acts deterministically and is given the model's action masks. Or an array, as for
            `FiniteMDP.evaluate_policy`.
        planner: A VI, SoftVI, PI or QEPI agent, which need not have learned. Or a Dyna that plans
            with one of those, whose model and episodes are those of its learned environment.
        start: The first observation, or a weight for each state. By default, as `reset` gives it.
    """
    plan = require_plan(planner, "analyze")
    plan.model.get()  # it fails for a loaded agent that has no model
    env = own_env(plan.task)
    if start is None:
        weights, on_start = default_start(plan, env)
    else:
        weights, on_start = given_start(plan.discretizer, start), ""
    normaliser, notes = None, []
    if not isinstance(policy, np.ndarray | list):
        policy = rollouts.as_agent(policy)
        notes += fairness.check_policy(policy, cast(gym.Env, plan.discretizer))
        offered = find_normaliser(plan.task.env) if hasattr(policy, "learn") else None
        normaliser, on_normaliser = fairness.normaliser_for(policy, offered)
        notes += on_normaliser
    tabulator = Tabulator(policy, normaliser, plan)
    figures = figures_of(tabulator, plan, weights)
    best = None if figures.reward_per_step is None else _best_reward_per_step(plan, weights)
    if figures.terminated is None and best is None:  # the task can end, but not by this policy
        figures = figures._replace(terminated=0.0)

    unknown = []
    if env is not None and (learned := bare_learned(env)):
        share = _unknown_share(fit_of(learned), plan, tabulator.lasting.choices, figures.visits)
        unknown = list(check_unknown(fit_of(learned), share, is_plan=plan_of(policy) is plan))
        warn_of(unknown)

    is_exact, on_model = _provenance(plan, env)
    notes = [on_model, on_start, *_approximations(plan, tabulator), *notes]
    evaluation = None
    if env is not None and hasattr(policy, "predict") and (on_start or not is_exact):
        # The learned environment would say the same again.
        with warnings.catch_warnings(action="ignore" if unknown else None, category=ModelWarning):
            evaluation, on_episodes = _real_episodes(policy, normaliser, plan, env)
        notes.append(on_episodes)
    return Analysis(*figures, best, evaluation, list(filter(None, notes)))


def _best_reward_per_step(plan: Plan, start: np.ndarray) -> float | None:
    bracket = best_gain(plan.store, start)
    if bracket is None:
        return None
    repeat = plan.discretizer.repeat
    if not bracket.is_within(_PROMISED):
        warn_of_model(
            f"best_reward_per_step is a true bound, but may not be within {_PROMISED:.1%} of the "
            "best, since this model mixes very slowly. The best is from "
            f"{bracket.low / repeat:.5g} to {bracket.high / repeat:.5g}."
        )
    return float(bracket.high / repeat)


def _unknown_share(fit: Fit, plan: Plan, choices: np.ndarray, visits: np.ndarray) -> float:
    """Of the policy's time. Episodes could miss a trap that decides the long run."""
    rng = np.random.default_rng(0)
    states = rng.choice(visits.size, _DRAWN_STATES, p=visits.ravel())
    numbers = choices[states] if choices.ndim == 1 else choices[states].argmax(axis=1)
    observations = observations_of(plan.discretizer)
    rows = np.array([flatten(fit.observation_space, observations[state]) for state in states])
    actions = plan.discretizer.actions[numbers].reshape(len(rows), -1).astype(float)
    return float(np.mean(fit.step(rows, actions, rng).doubt > UNKNOWN))


def _provenance(plan: Plan, env: gym.Env | None) -> tuple[bool, str]:
    """Whether the model is the environment itself, and a sentence on it."""
    model, discretizer = plan.model.get(), plan.discretizer
    opening = "These figures are exact for"
    if plan.task.single is None and not isinstance(discretizer, GridDiscretizer):
        return True, f"{opening} the MDP as it was given."
    if env is not None and isinstance(env.unwrapped, LearnedEnv):
        return False, (
            f"{opening} a model of the learned environment, and not for the real one. Its rewards "
            "are lowered where the log says little."
        )
    if isinstance(discretizer, GridDiscretizer):
        return False, f"{opening} a model on a grid of {discretizer.grid} vertices."
    if not isinstance(discretizer, IndexDiscretizer):
        return not plan.model.findings, f"{opening} the table of transitions."
    if model.noisy:
        return False, f"{opening} a model from {model.steps:,} sampled steps, with their noise."
    return not plan.model.findings, f"{opening} the model that stepping the environment gave."


def _approximations(plan: Plan, tabulator: Tabulator) -> Iterator[str]:
    if plan.discretizer.repeat > 1:
        yield f"In it each action is held for {plan.discretizer.repeat} steps."
    if is_float_box(plan.discretizer.action_space) and tabulator.asks:
        count = len(plan.discretizer.actions)
        yield f"An action counts as a mixture of the nearest of the model's {count:,}."


def _real_episodes(
    policy: Any, normaliser: VecEnv | None, plan: Plan, env: gym.Env
) -> tuple[rollouts.Evaluation, str]:
    cap = episode_cap(plan, env)
    seeds = range(np.clip(_REAL_STEPS // cap, _FEWEST_EPISODES, _MOST_EPISODES))
    with Simulator.open(env, plan.discretizer.actions) as simulator:
        episodes = list(rollouts.run_episodes(policy, simulator, seeds, cap, normaliser))
    result = rollouts.summarise(episodes)
    low, high = map(figure, result.interval)
    return result, (
        f"In {len(episodes)} episodes of {name_episodes(episodes, env)}, the mean return is "
        f"{figure(result.mean)} (95% interval {low} to {high}), or "
        f"{result.reward_per_step:.4g} per step."
    )
