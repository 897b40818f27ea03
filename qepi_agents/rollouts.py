"""Plays any agent that has `predict` in the real environment."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import trange

from qepi_agents.shell.agent import Agent, normalised_for
from qepi_envs import FiniteMDP, MDPEnv, ModelError
from qepi_envs.errors import brief, whole_number
from qepi_envs.handling.layers import time_limit
from qepi_envs.handling.stepping import as_float, make_env
from qepi_envs.handling.vector import find_normaliser, first_env, is_vector, vector_layers
from qepi_envs.mdp.env import as_env
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.listing import is_table

_STEPS_WITHOUT_LIMIT = 10_000
_RECORDERS = ("VecVideoRecorder", "RecordVideo")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One entry per episode, and their summary. `terminated` is a share of the episodes."""

    returns: np.ndarray
    lengths: np.ndarray
    terminated: float

    @property
    def mean(self) -> float:
        return float(self.returns.mean())

    @property
    def std(self) -> float:
        return float(self.returns.std())

    def __repr__(self) -> str:
        return (
            f"return {self.mean:.2f} +- {self.std:.2f} over {len(self.returns)} episodes, "
            f"mean length {self.lengths.mean():.1f}, {self.terminated:.0%} terminated"
        )


class Step(NamedTuple):
    observation: Any  # the one that the action was chosen for
    successor: Any
    reward: float
    terminated: bool
    truncated: bool


def evaluate(
    agent: Any, env: Any, n_episodes: int = 100, seed: int = 0, *, max_steps: int | None = None
) -> Evaluation:
    """Play `n_episodes` deterministically, resetting episode i with `seed + i`.

    `env` is an id, an environment, an MDP, or a vector environment, of which the first is used.
    Episodes end after `max_steps`; where the environment has no time limit either, after 10,000.
    """
    n_episodes, seed = whole_number("n_episodes", n_episodes), whole_number("seed", seed, least=0)
    if not hasattr(agent, "predict"):
        raise TypeError(f"evaluate takes an agent with predict, and then env; got {brief(agent)}.")
    single = single_env(env)
    for name in ("observation_space", "action_space") if isinstance(agent, Agent) else ():
        learned, given = getattr(agent, name), getattr(single, name)
        shifted = isinstance(single, MDPEnv) and np.any(getattr(learned, "start", 0))
        if shifted:
            raise ValueError(
                f"MDPEnv counts from 0, and the agent's {name} is {learned}. Pass the MDP itself."
            )
        if learned.shape != given.shape:
            raise ValueError(f"The agent's {name} is {learned}, but this environment's is {given}.")
    cap = default_cap(single) if max_steps is None else whole_number("max_steps", max_steps)
    returns, lengths, terminated, cut = [], [], 0, 0
    for episode in trange(n_episodes, desc="Evaluating", leave=False, disable=None, delay=2):
        steps = list(play(agent, single, seed + episode, cap, find_normaliser(env)))
        returns.append(sum(step.reward for step in steps))
        lengths.append(len(steps))
        terminated += steps[-1].terminated
        cut += not (steps[-1].terminated or steps[-1].truncated)
    if isinstance(env, str):
        single.close()
    if cut and max_steps is None:
        warnings.warn(
            f"{cut} episodes had not ended after {cap:,} steps, and were cut there. "
            "Set the limit with max_steps.",
            stacklevel=2,
        )
    return Evaluation(np.array(returns), np.array(lengths), terminated / n_episodes)


def default_cap(env: gym.Env) -> int | None:
    return None if time_limit(env) else _STEPS_WITHOUT_LIMIT


def play(
    agent: Any, env: gym.Env, seed: int, cap: int | None, normaliser: Any = None
) -> Iterator[Step]:
    """`env` is raw. Our agents know what they must be shown, and others go by `normaliser`."""
    show = (
        normalised_for(agent)
        if isinstance(agent, Agent)
        else normaliser and normaliser.normalize_obs
    )
    observation, _ = env.reset(seed=seed)
    takes = inspect.signature(agent.predict).parameters
    recurrent = {"state", "episode_start"} <= takes.keys() or any(
        p.kind is p.VAR_KEYWORD for p in takes.values()
    )
    memory: dict[str, Any] = {"state": None, "episode_start": np.array([True])} if recurrent else {}
    count, done, going_on = 0, False, np.array([False])
    while not done and count != cap:
        action, state = agent.predict(
            show(observation) if show else observation, deterministic=True, **memory
        )
        memory = {} if state is None else {"state": state}
        if recurrent:
            memory = {"state": state, "episode_start": going_on}
        if isinstance(action, np.ndarray) and action.ndim == 0:
            action = action[()]  # Stable-Baselines3's 0-d array is no key for a toy-text table
        seen = copy.copy(observation)
        observation, reward, terminated, truncated, _ = env.step(action)
        yield Step(seen, observation, as_float(reward), bool(terminated), bool(truncated))
        count, done = count + 1, terminated or truncated


def single_env(env: Any) -> gym.Env:
    if isinstance(env, str):
        return make_env(env)
    if is_table(env):
        env = FiniteMDP.from_env(env)
    if isinstance(env, FiniteMDP):
        interface = store_of(env).interface
        if env.grid is not None or not isinstance(interface.observation_space, gym.spaces.Discrete):
            raise TypeError(
                "evaluate needs the environment that this MDP was made from. Pass that."
            )
        return as_env(env)
    if is_vector(env):
        if any(type(layer).__name__ in _RECORDERS for layer in vector_layers(env)):
            warnings.warn(
                "evaluate plays a single environment, so the vector wrapper records no video. Use "
                "Stable-Baselines3's evaluate_policy, or gymnasium.wrappers.RecordVideo.",
                stacklevel=3,
            )
        try:
            return first_env(env)
        except ModelError as error:
            raise ValueError(
                f"evaluate plays single episodes, which {type(env).__name__} does not offer. "
                "Pass a single environment, or use Stable-Baselines3's evaluate_policy."
            ) from error
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be an environment or its id, got {brief(env)}.")
    return env
