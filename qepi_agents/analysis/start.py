"""Where episodes start, as a distribution over a model's states."""

from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents.planning.plan import Plan
from qepi_envs.errors import brief
from qepi_envs.mdp.discretizer import Discretizer, IndexDiscretizer
from qepi_envs.simulation.simulator import Simulator

_RESETS = 1000


def default_start(plan: Plan, env: gym.Env | None) -> tuple[np.ndarray, str]:
    """The distribution, and a sentence on it unless it is exactly the environment's."""
    discretizer, weights = plan.discretizer, plan.store.start_weights()
    declared: Any = getattr(getattr(env, "unwrapped", None), "initial_state_distrib", None)
    if isinstance(discretizer, IndexDiscretizer):  # enumeration counted its resets
        resets = int(weights.sum())
    elif env is None:
        return weights / weights.sum(), "With no environment, episodes start in any state alike."
    elif np.shape(declared) == weights.shape and discretizer.observation_shape == ():
        return np.divide(declared, np.sum(declared), dtype=float), ""
    else:
        resets, firsts = _RESETS, []
        with Simulator.open(env, discretizer.actions) as simulator:
            for _ in range(resets):
                simulator.reset()
                firsts.append(simulator.observation)
        weights = _spread(discretizer, discretizer.stack(firsts))
    note = f"Its starts are those of {resets:,} resets." if np.count_nonzero(weights) > 1 else ""
    return weights / weights.sum(), note


def given_start(discretizer: Discretizer, start: Any) -> np.ndarray:
    """From one observation, or from a weight for each state."""
    n_states = int(np.prod(discretizer.shape))
    refusal = ValueError(
        f"start must be one observation that the model knows, or {n_states:,} weights, one for "
        f"each state, none negative and not all zero; got {brief(start)}."
    )
    try:
        batch, is_batch = discretizer.as_batch(start)
    except (LookupError, StopIteration, TypeError, ValueError):
        is_batch = True
    try:
        weights = np.array(start, float) if is_batch else _spread(discretizer, batch)
    except (TypeError, ValueError) as error:
        raise refusal from error
    fits = weights.shape in ((n_states,), discretizer.shape)
    if not (fits and weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise refusal
    return weights.ravel() / weights.sum()


def _spread(discretizer: Discretizer, batch: Any) -> np.ndarray:
    states, weights = discretizer.locate(batch)
    return np.bincount(states.ravel().clip(min=0), weights.ravel(), np.prod(discretizer.shape))
