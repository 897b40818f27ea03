"""The numbers in an observation that a user gave, or an error that says what is wrong with it."""

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import brief
from qepi_envs.mdp.observations import flatten_batch
from qepi_envs.types import Observation


def read_numbers(space: spaces.Space, observation: Observation) -> np.ndarray:
    """A vector for one observation, and a row for each of a batch."""
    try:
        numbers = flatten_batch(space, observation)
    except (LookupError, TypeError, ValueError):
        raise _refusal(space, observation) from None
    if not np.isfinite(numbers).all():
        row = next(row for row in np.atleast_2d(numbers) if not np.isfinite(row).all())
        raise ValueError(
            f"An observation holds NaN or infinity: {brief(row.tolist())}. "
            "Find where the environment makes it, or replace it with a wrapper."
        )
    return numbers


def _refusal(space: spaces.Space, observation: Observation) -> ValueError:
    if isinstance(observation, tuple) and observation and isinstance(observation[-1], dict):
        return ValueError(
            "This is the (observation, info) pair that env.reset() returns. "
            "Write `obs, info = env.reset()`, and pass obs."
        )
    got = f"shape {observation.shape}" if hasattr(observation, "shape") else brief(observation)
    return ValueError(f"Expected an observation of {brief(space)}, or a batch of them; got {got}.")
