"""Plays any agent that has `predict` in the real environment."""

import copy
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from qepi_agents.common.agent import Agent, normalised_for
from qepi_envs import FiniteMDP, ModelError
from qepi_envs.errors import brief, check_integer
from qepi_envs.mdp.env import as_env
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.listing import is_table
from qepi_envs.simulation.layers import time_limit
from qepi_envs.simulation.masks import Masks
from qepi_envs.simulation.stepping import as_float, make_env
from qepi_envs.simulation.vector import find_normaliser, first_env, is_vector, vector_layers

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
    action: Any
    successor: Any
    reward: float
    terminated: bool
    truncated: bool


Episode = list[Step]


def evaluate(
    agent: Any, env: Any, n_episodes: int = 100, seed: int = 0, *, max_steps: int | None = None
) -> Evaluation:
    """Play `n_episodes` deterministically, resetting episode i with `seed + i`.

    `env` is an id, an environment, an MDP, or a vector environment, of which the first is used.
    Episodes end after `max_steps`; where the environment has no time limit either, after 10,000.
    """
    seeds = episode_seeds(n_episodes, seed)
    if not hasattr(agent, "predict"):
        raise TypeError(f"evaluate takes an agent with predict, and then env; got {brief(agent)}.")
    with opened(env) as single:
        if isinstance(agent, Agent):
            _check_space(agent, single, "observation_space")
            _check_space(agent, single, "action_space")
        elif find_normaliser(env) is None and getattr(own_normaliser(agent), "norm_obs", False):
            warnings.warn(
                "This policy has a VecNormalize, and env has none, so it is shown raw "
                "observations. Pass a VecNormalize with its statistics as env.",
                stacklevel=2,
            )
        return summarise(episodes(agent, single, seeds, max_steps, find_normaliser(env)))


def own_normaliser(policy: Any) -> Any:
    return policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None


def episode_seeds(n_episodes: int, seed: int) -> range:
    n_episodes, seed = check_integer("n_episodes", n_episodes), check_integer("seed", seed, least=0)
    return range(seed, seed + n_episodes)


def _check_space(agent: Agent, env: gym.Env, name: str) -> None:
    """Bounds may differ, so that an agent can be tried on a variant of its environment."""
    learned, given, aspects = getattr(agent, name), getattr(env, name), ("shape", "start")
    if not all(np.array_equal(getattr(learned, a, 0), getattr(given, a, 0)) for a in aspects):
        raise ValueError(
            f"The agent's {name} is {learned}, but this environment's is {given}. "
            "Pass the MDP itself, or the environment, that it learned on."
        )


def summarise(played: Iterable[Episode]) -> Evaluation:
    rows = ((sum(s.reward for s in steps), len(steps), steps[-1].terminated) for steps in played)
    returns, lengths, terminated = map(np.array, zip(*rows, strict=True))
    return Evaluation(returns, lengths, float(terminated.mean()))


def episodes(
    agent: Any, env: gym.Env, seeds: range, max_steps: int | None, normaliser: Any = None
) -> Iterator[Episode]:
    """One for each seed, and a warning at the end if some had to be cut unasked."""
    cap = None if time_limit(env) else _STEPS_WITHOUT_LIMIT
    cap, cut = cap if max_steps is None else check_integer("max_steps", max_steps), 0
    for seed in tqdm(seeds, desc="Evaluating", leave=False, disable=None, delay=2):
        steps = list(play(agent, env, seed, cap, normaliser))
        cut += not (steps[-1].terminated or steps[-1].truncated)
        yield steps
    if cut and max_steps is None:
        warnings.warn(
            f"{cut} episodes had not ended after {cap:,} steps, and were cut there. "
            "Set the limit with max_steps.",
            stacklevel=4,
        )


def play(
    agent: Any, env: gym.Env, seed: int, cap: int | None, normaliser: Any = None
) -> Iterator[Step]:
    """`env` is raw. Our agents know what they must be shown, and others go by `normaliser`."""
    observation, info = env.reset(seed=seed)
    act, count, done = _Actor(agent, env, normaliser), 0, False
    while not done and count != cap:
        action = act(observation, info)
        before = copy.deepcopy(observation), copy.copy(action)  # arrays may be used again
        try:
            observation, reward, terminated, truncated, info = env.step(action)
        except Exception as error:
            error.add_note(f"predict gave the action {action!r}, for {env.action_space}.")
            raise
        yield Step(*before, observation, as_float(reward), bool(terminated), bool(truncated))
        count, done = count + 1, terminated or truncated


class _Actor:
    """Calls `predict` through one episode, with as much as its signature takes."""

    def __init__(self, agent: Any, env: gym.Env, normaliser: Any) -> None:
        ours, takes = isinstance(agent, Agent), inspect.signature(agent.predict).parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in takes.values())
        self._recurrent = takes_all or {"state", "episode_start"} <= takes.keys()
        self._options: dict[str, Any] = {}
        if takes_all or "deterministic" in takes:
            self._options["deterministic"] = True
        if self._recurrent:
            self._options |= {"state": None, "episode_start": np.array([True])}
        self._show = normalised_for(agent) if ours else normaliser and normaliser.normalize_obs
        # Ours have the masks in their model.
        self._masks = Masks(env, 0) if "action_masks" in takes and not ours else None
        self._predict, self._env = agent.predict, env

    def __call__(self, observation: Any, info: dict[str, Any]) -> Any:
        options = self._options
        if self._masks is not None:
            shown = self._masks.shown(self._env, observation, info)
            options["action_masks"] = None if shown is None else np.asarray(shown, bool)
        answer = self._predict(self._show(observation) if self._show else observation, **options)
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError(
                f"predict must return (action, state), and returned {brief(answer)}. "
                "A policy with no memory ends in `return action, None`."
            )
        action, state = answer
        if state is not None or "state" in options:
            options["state"] = state
        if self._recurrent:
            options["episode_start"] = np.array([False])
        if isinstance(action, np.ndarray) and action.ndim == 0:
            return action[()]  # Stable-Baselines3's 0-d array is no key for a toy-text table
        return action


@contextmanager
def opened(env: Any) -> Iterator[gym.Env]:
    """The single environment to play. One that was made from an id is closed afterwards."""
    single = single_env(env)
    try:
        yield single
    finally:
        if isinstance(env, str):
            single.close()


def single_env(env: Any) -> gym.Env:
    if isinstance(env, str):
        return make_env(env)
    if is_table(env):
        env = FiniteMDP.from_env(env)
    if isinstance(env, FiniteMDP):
        interface = store_of(env).interface
        if env.grid is not None or not isinstance(interface.observation_space, gym.spaces.Discrete):
            raise TypeError("Episodes need the environment that this MDP was made from. Pass that.")
        return as_env(env)
    if is_vector(env):
        if any(type(layer).__name__ in _RECORDERS for layer in vector_layers(env)):
            warnings.warn(
                "A single environment is played, so the vector wrapper records no video. Use "
                "Stable-Baselines3's evaluate_policy, or gymnasium.wrappers.RecordVideo.",
                stacklevel=5,
            )
        try:
            return first_env(env)
        except ModelError as error:
            raise ValueError(
                f"Episodes are played one by one, which {type(env).__name__} does not offer. "
                "Pass a single environment, or use Stable-Baselines3's evaluate_policy."
            ) from error
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be an environment or its id, got {brief(env)}.")
    return env
