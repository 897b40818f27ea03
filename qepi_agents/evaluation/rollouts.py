"""`evaluate`: any agent or function, in the real environment."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents.agents.planner import Planner
from qepi_agents.common.base import BaseAgent, normaliser_of
from qepi_envs import FiniteMDP, ModelError
from qepi_envs.errors import brief, check_integer
from qepi_envs.mdp.env import as_env
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.mdp.toy_text import is_table
from qepi_envs.progress import Bar
from qepi_envs.simulation.evaluator import Paired
from qepi_envs.simulation.runner import Episode, Runner, make_env
from qepi_envs.simulation.vector import find_normaliser, first_env, is_vector, vector_layers
from qepi_envs.simulation.wrappers import is_stock

DEFAULT_MAX_STEPS = 10_000  # where there is no time limit
_RECORDERS = ("VecVideoRecorder", "RecordVideo")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns.

    Attributes:
        returns, lengths: One entry per episode.
        terminated: The share of the episodes that terminated, as against running out of time.
        mean, std: Of the returns.
        interval: The mean's 95% interval, from Student's t. One episode gives an infinite one.
    """

    returns: np.ndarray
    lengths: np.ndarray
    terminated: float

    @property
    def mean(self) -> float:
        return float(self.returns.mean())

    @property
    def std(self) -> float:
        return float(self.returns.std())

    @property
    def interval(self) -> tuple[float, float]:
        margin = Paired(np.zeros_like(self.returns), self.returns).margin()
        return self.mean - margin, self.mean + margin

    def __repr__(self) -> str:
        return (
            f"return {self.mean:.2f} +- {self.std:.2f} over {len(self.returns)} episodes, "
            f"mean length {self.lengths.mean():.1f}, {self.terminated:.0%} terminated"
        )


def evaluate(
    agent: Any, env: Any, n_episodes: int = 100, seed: int = 0, *, max_steps: int | None = None
) -> Evaluation:
    """Run an agent's deterministic policy in real episodes.

    Args:
        agent: Anything with `predict`. It is given its state and the environment's action masks,
            if its signature takes them. Or a function from one observation to an action.
        env: An id, an environment, an MDP, or a vector environment, of which the first is used.
        n_episodes: How many to run.
        seed: Episode i is reset with `seed + i`.
        max_steps: Episodes are cut there. With no time limit either, they are cut at 10,000.
    """
    seeds = episode_seeds(n_episodes, seed)
    agent = as_agent(agent)
    if not hasattr(agent, "predict"):
        raise TypeError(
            "evaluate takes an agent with predict, or a function of the observation, and then env; "
            f"got {brief(agent)}."
        )
    with opened(env) as single:
        _check_sizes(agent, single)
        if isinstance(agent, BaseAgent):
            _check_space(agent, single, "observation_space")
            _check_space(agent, single, "action_space")
        elif find_normaliser(env) is None and getattr(own_normaliser(agent), "norm_obs", False):
            warnings.warn(
                "This policy has a VecNormalize, and env has none, so it is shown raw "
                "observations. Pass a VecNormalize with its statistics as env.",
                stacklevel=2,
            )
        return summarise(
            run_episodes(agent, Runner(single), seeds, max_steps, find_normaliser(env))
        )


def as_agent(policy: Any) -> Any:
    """Gives a plain function a `predict`. Anything else is left for the caller to judge."""
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        return policy.__self__
    is_function = callable(policy) and not isinstance(policy, type)
    return _Function(policy) if is_function and not hasattr(policy, "predict") else policy


@dataclass(frozen=True)
class _Function:
    act: Callable[[Any], Any]

    def predict(self, observation: Any) -> tuple[Any, None]:
        action = self.act(observation)
        if action is None or (isinstance(action, tuple) and any(each is None for each in action)):
            raise TypeError(
                f"The function must return the action alone, and returned {brief(action)}. If it "
                "calls predict, return predict(...)[0]."
            )
        return action, None


def own_normaliser(policy: Any) -> Any:
    return policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None


def episode_seeds(n_episodes: int, seed: int) -> range:
    n_episodes = check_integer("n_episodes", n_episodes)
    seed = check_integer("seed", seed, least=0)
    return range(seed, seed + n_episodes)


def _check_space(agent: BaseAgent, env: gym.Env, name: str) -> None:
    """Bounds may differ, so that an agent can be tried on a variant of its environment."""
    learned = getattr(agent, name)
    given = getattr(env, name)
    aspects = "shape", "start"
    if not all(np.array_equal(getattr(learned, a, 0), getattr(given, a, 0)) for a in aspects):
        raise _mismatch(name, learned, given)


def _check_sizes(agent: Any, env: gym.Env) -> None:
    """Unlike a bound, another size of a Discrete space gives its numbers another meaning."""
    for name in ("observation_space", "action_space"):
        learned = getattr(agent, name, None)
        given = getattr(env, name)
        if type(learned) is not type(given) or _sizes(learned) == _sizes(given):
            continue
        # Some environments mask actions by shrinking their space, and may have done so already.
        has_shrunk = name == "action_space" and _sizes(given) < _sizes(learned)
        if not (has_shrunk and isinstance(agent, Planner) and agent.q_values.min() == -np.inf):
            raise _mismatch(name, learned, given)


def _sizes(space: Any) -> list[int]:
    return [int(part.n) for part in leaf_spaces(space) if isinstance(part, gym.spaces.Discrete)]


def _mismatch(name: str, learned: Any, given: Any) -> ValueError:
    return ValueError(
        f"The agent's {name} is {learned}, but this environment's is {given}. "
        "Pass the MDP itself, or the environment, that it learned on."
    )


def summarise(episodes: Iterable[Episode]) -> Evaluation:
    rows = ((episode.total, len(episode), episode[-1].terminated) for episode in episodes)
    returns, lengths, terminated = map(np.array, zip(*rows, strict=True))
    return Evaluation(returns, lengths, float(terminated.mean()))


def run_episodes(
    agent: Any, runner: Runner, seeds: range, max_steps: int | None, normaliser: Any = None
) -> Iterator[Episode]:
    """One for each seed, and a warning at the end if some had to be cut unasked.

    The runner's observations are raw. Our agents know how they must be normalised, and others go
    by `normaliser`.
    """
    if max_steps is not None:
        cap: int | None = check_integer("max_steps", max_steps)
    else:
        cap = None if runner.has_time_limit else DEFAULT_MAX_STEPS
    policy = _AgentPolicy(agent, runner.env, normaliser)
    cut = 0
    for seed in Bar(seeds, desc="Evaluating", disable=None, delay=2):
        episode = Episode(runner.rollout(policy, seed, cap))
        if not (episode[-1].terminated or episode[-1].truncated):
            cut += 1
        yield episode
    if cut and max_steps is None:
        warnings.warn(
            f"{cut} episodes had not ended after {cap:,} steps, and were cut there. "
            "Set the limit with max_steps.",
            stacklevel=4,
        )


class _AgentPolicy:
    """Calls an agent's `predict`, with as much as its signature takes."""

    def __init__(self, agent: Any, env: gym.Env, normaliser: Any) -> None:
        takes = inspect.signature(agent.predict).parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in takes.values())
        self._predict = agent.predict
        self._is_ours = isinstance(agent, BaseAgent)
        self._is_recurrent = takes_all or {"state", "episode_start"} <= takes.keys()
        self._is_stochastic = takes_all or "deterministic" in takes
        # Of Gymnasium's own environments only Taxi has a mask, which a planner has no use for.
        has_no_use = isinstance(agent, Planner) and is_stock(env)
        self._takes_masks = (
            "action_masks" in takes or (takes_all and self._is_ours)
        ) and not has_no_use
        self._normalise = normaliser and normaliser.normalize_obs
        if self._is_ours:
            self._normalise = normaliser_of(agent)
        self._state: Any = None

    def __call__(self, runner: Runner) -> Any:
        if runner.t == 0:
            self._state = None
        options: dict[str, Any] = {"deterministic": True} if self._is_stochastic else {}
        if self._is_recurrent:
            options["episode_start"] = np.array([runner.t == 0])
        if self._is_recurrent or self._state is not None:
            options["state"] = self._state
        if self._takes_masks:
            options["action_masks"] = self._mask(runner)
        observation = runner.observation
        answer = self._predict(
            self._normalise(observation) if self._normalise else observation, **options
        )
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError(
                f"predict must return (action, state), and returned {brief(answer)}. "
                "A policy with no memory ends in `return action, None`."
            )
        action, self._state = answer
        if isinstance(action, np.ndarray) and action.ndim == 0:
            return action[()]  # Stable-Baselines3's 0-d array is no key for a toy-text table
        return action

    def _mask(self, runner: Runner) -> np.ndarray | None:
        mask = runner.action_mask()
        if mask is None or (self._is_ours and not runner.masks.is_usable(mask)):
            return None  # as when the model is built, since the key in `info` may mean anything
        return np.asarray(mask, bool)


@contextmanager
def opened(env: Any) -> Iterator[gym.Env]:
    """The single environment to step. One that was made from an id is closed afterwards."""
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
        discretizer = store_of(env).discretizer
        if env.grid is not None or not isinstance(
            discretizer.observation_space, gym.spaces.Discrete
        ):
            raise TypeError("Episodes need the environment that this MDP was made from. Pass that.")
        return as_env(env)
    if is_vector(env):
        if any(type(layer).__name__ in _RECORDERS for layer in vector_layers(env)):
            warnings.warn(
                "A single environment is stepped, so the vector wrapper records no video. Use "
                "Stable-Baselines3's evaluate_policy, or gymnasium.wrappers.RecordVideo.",
                stacklevel=5,
            )
        try:
            return first_env(env)
        except ModelError as error:
            raise ValueError(
                f"Episodes are run one by one, which {type(env).__name__} does not offer. "
                "Pass a single environment, or use Stable-Baselines3's evaluate_policy."
            ) from error
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be an environment or its id, got {brief(env)}.")
    return env
