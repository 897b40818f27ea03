"""Finds the VecNormalize that another policy was trained under, which its file does not hold."""

import warnings
from typing import Any

from gymnasium import spaces

from qepi_agents.common.agent import Agent
from qepi_agents.common.normalising import is_fresh
from qepi_agents.rollouts import own_normaliser

_ADVICE = "Pass VecNormalize.load(path, venv) as env, with the statistics saved in training."
_OF_SB3 = ("replay_buffer", "obs_to_tensor")  # an off-policy model, and a model's bare `policy`


def normaliser_for(policy: Any, offered: Any) -> tuple[Any, list[str]]:
    """The policy's own, or else the one `offered` with the environment; and any doubt about it."""
    if isinstance(policy, Agent):  # it carries its statistics
        return None, []
    own = own_normaliser(policy)
    steps, normalised = getattr(policy, "num_timesteps", 0), _was_normalised(policy)
    if own is None and steps and normalised is False:
        return None, []
    candidates = [each for each in (own, offered) if each is not None]
    for normaliser in candidates:
        if not is_fresh(normaliser, steps):
            return normaliser, []
    if candidates:
        doubt = f"This VecNormalize has seen next to nothing of the policy's training. {_ADVICE}"
        warnings.warn(doubt, stacklevel=4)
        return candidates[0], [doubt]
    if normalised:
        raise ValueError(
            "This policy was trained under VecNormalize, and its file does not say what that did "
            f"to observations. {_ADVICE}"
        )
    if normalised is None and any(hasattr(policy, name) for name in _OF_SB3):
        return None, [f"It saw raw observations. Was it trained under VecNormalize? {_ADVICE}"]
    return None, []


def _was_normalised(policy: Any) -> bool | None:
    """By the traces that training leaves in a Stable-Baselines3 model. None if they cannot tell."""
    traces = getattr(policy, "__dict__", {})
    if "_last_original_obs" not in traces:
        return None
    kept_raw = traces["_last_original_obs"] is not None
    if not kept_raw or "replay_buffer" not in traces:
        return kept_raw
    # Off-policy algorithms keep that observation in any case.
    space, shown = policy.observation_space, traces.get("_last_obs")
    if isinstance(space, spaces.Box) and shown is not None and _beyond(space, shown):
        return not _beyond(space, traces["_last_original_obs"]) or None
    return False if policy.replay_buffer.size() else None  # a file holds no replay buffer


def _beyond(space: spaces.Box, batch: Any) -> bool:
    return bool(((batch < space.low) | (batch > space.high)).any())
