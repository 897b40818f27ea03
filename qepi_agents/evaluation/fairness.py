"""Checks that a policy, a planner and an environment mean the same by their numbers."""

from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents.common.normalising import is_fresh
from qepi_agents.common.view import plan_of, view_of
from qepi_agents.evaluation.rollouts import own_normaliser
from qepi_agents.planning.plan import Plan
from qepi_agents.planning.predictor import QuietPolicy
from qepi_envs.diagnostics.environments import find_unlike
from qepi_envs.errors import brief, warn
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.wrappers import wrapper_names

_COMPARED_STEPS = 1500
_ASPECTS = ("shape", "start", "n", "low", "high")
_PASS_ENV = (
    "Pass the environment that the planner learned on. If the policy was trained under a wrapper "
    "that changes observations or actions, do the same within its predict."
)
_PASS_NORMALISER = (
    "Pass VecNormalize.load(path, venv) as env, with the statistics saved in training."
)
ENV_DIFFERS = (
    "This environment differs from the one that the planner learned on, so the planner's values "
    "and policy may not fit it. Let the planner learn on this one."
)


def check_planner(planner: object, env: gym.Env) -> Plan:
    plan = plan_of(planner)
    if plan is None:
        raise TypeError(
            f"planner must be a VI, SoftVI, PI or QEPI agent, whose tables price each action; got "
            f"{brief(planner)}. The order is regret(policy, planner, env), and "
            "RegretCallback(planner, env)."
        )
    plan.predictor  # noqa: B018  # fails if it has learned nothing
    for name in ("observation_space", "action_space"):
        if difference := _difference("planner", planner, env, name):
            raise ValueError(difference)
    return plan


def check_policy(policy: Any, env: gym.Env) -> list[str]:
    """Refuses what must be wrong, and returns a note on what may be."""
    if not hasattr(policy, "predict"):
        raise TypeError(
            "policy must have a predict that returns (action, state), or be a function of the "
            f"observation; got {brief(policy)}."
        )
    if difference := _difference("policy", policy, env, "action_space"):
        raise ValueError(difference)
    difference = _difference("policy", policy, env, "observation_space")
    return [difference] if difference else []


def check_model_in_training(model: Any, env: gym.Env) -> None:
    """A model of Stable-Baselines3 takes observations of its own sizes alone."""

    def sizes(space: gym.Space) -> list[Any]:  # it may have moved an image's channels
        return [
            (sorted(part.shape or ()), np.max(getattr(part, "n", 0))) for part in leaf_spaces(space)
        ]

    notes = check_policy(model, env)
    if notes and sizes(model.observation_space) != sizes(env.observation_space):
        raise ValueError(notes[0])


def check_env(plan: Plan, env: gym.Env) -> list[str]:
    """A note, if `env` is not what the planner learned on."""
    task = plan.task
    learned = task.single
    if learned is not None and (odd := set(wrapper_names(learned)) ^ set(wrapper_names(env))):
        names = " or ".join(sorted(odd))
        return [f"Only one of env and the planner's own has {names}. {_PASS_ENV}"]
    with suppress(ValueError):  # either may be impossible to make, or to copy
        # A file keeps the id and the arguments, and cannot know of changes made by hand.
        if learned is None and env.spec and not task.origin.is_made_like(env):
            learned = task.origin.remake()
        if learned is not None and learned.unwrapped is not env.unwrapped:
            policy = QuietPolicy(plan.predictor)
            unlike = find_unlike(
                learned,
                [env],
                task.discretizer,
                policy,
                _COMPARED_STEPS,
                compares_time_limits=False,
            )
            return [] if unlike is None else [ENV_DIFFERS]
    return []


def check_actions(episodes: list[Episode], space: gym.Space) -> None:
    for step in (step for episode in episodes for step in episode):
        if np.size(step.action) != np.prod(space.shape or 1) or np.isnan(step.action).any():
            raise ValueError(f"predict gave the action {brief(step.action)}, for {space}.")


def normaliser_for(policy: Any, offered: Any) -> tuple[Any, list[str]]:
    """The policy's VecNormalize, or else the one `offered` with the environment; and any note."""
    if view_of(policy):  # it carries its statistics
        return None, []
    own = own_normaliser(policy)
    steps = getattr(policy, "num_timesteps", 0)
    was_normalised = _was_normalised(policy)
    if own is None and steps and was_normalised is False:
        return None, []
    candidates = [each for each in (own, offered) if each is not None]
    for normaliser in candidates:
        if not is_fresh(normaliser, steps):
            return normaliser, []
    if candidates:
        note = (
            f"This VecNormalize has seen next to nothing of the policy's training. "
            f"{_PASS_NORMALISER}"
        )
        warn(note)
        return candidates[0], [note]
    if was_normalised:
        raise ValueError(
            "This policy was trained under VecNormalize, and its file does not say what that did "
            f"to observations. {_PASS_NORMALISER}"
        )
    if was_normalised is None and _is_from_a_file(policy):
        return None, [
            f"It saw raw observations. Was it trained under VecNormalize? {_PASS_NORMALISER}"
        ]
    return None, []


def _was_normalised(policy: Any) -> bool | None:
    """By the traces that training leaves in a Stable-Baselines3 model. None if they cannot tell."""
    traces = getattr(policy, "__dict__", {})
    if "_last_original_obs" not in traces:
        return None
    original = traces["_last_original_obs"]
    if original is None or "replay_buffer" not in traces:
        return original is not None
    # Off-policy algorithms keep that observation in any case.
    space = policy.observation_space
    shown = traces.get("_last_obs")
    if isinstance(space, spaces.Box) and shown is not None and _beyond(space, shown):
        return None if _beyond(space, original) else True
    return None


def _is_from_a_file(policy: Any) -> bool:
    """Whether it is an off-policy model that has lost its replay buffer, or a bare `policy`."""
    if hasattr(policy, "replay_buffer"):
        return not (policy.replay_buffer and policy.replay_buffer.size() and policy.get_env())
    return hasattr(policy, "obs_to_tensor")


def _beyond(space: spaces.Box, batch: Any) -> bool:
    return bool(((batch < space.low) | (batch > space.high)).any())


def _difference(role: str, agent: Any, env: gym.Env, name: str) -> str:
    """Bounds count too, since they show a wrapper that rescales."""
    learned = getattr(agent, name, None)
    given = getattr(env, name)
    if not isinstance(learned, gym.Space) or all(
        np.array_equal(getattr(learned, each, 0), getattr(given, each, 0)) for each in _ASPECTS
    ):
        return ""
    return f"The {role}'s {name} is {learned}, but this environment's is {given}. {_PASS_ENV}"
