"""`evaluate`: any agent or function, in the real environment."""

import inspect
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, cast

import gymnasium as gym
import numpy as np

from qepi_agents.common.view import Access, View, view_of
from qepi_envs import FiniteMDP, ModelError
from qepi_envs.errors import brief, check_integer, warn
from qepi_envs.mdp.env import as_env
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.mdp.toy_text import is_table
from qepi_envs.progress import Bar
from qepi_envs.simulation.copying import CopyError, private_copy
from qepi_envs.simulation.evaluator import Paired
from qepi_envs.simulation.generators import generator_types, global_generators, seeded
from qepi_envs.simulation.mask_place import SCALING
from qepi_envs.simulation.masks import Masks
from qepi_envs.simulation.runner import Episode, Runner, make_env
from qepi_envs.simulation.vector import find_normaliser, first_env, is_vector, vector_layers
from qepi_envs.simulation.wrappers import is_stock, layers, wrapper_names
from qepi_envs.types import Action, EnvLike, Observation, PolicyLike, Rule, VecEnv

DEFAULT_MAX_STEPS = 10_000  # where there is no time limit
_RECORDERS = ("VecVideoRecorder", "RecordVideo", "RenderCollection")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns.

    Attributes:
        returns, lengths: One entry per episode.
        terminated: The share of the episodes that terminated, as against running out of time.
        mean, std: Of the returns.
        interval: The mean's 95% interval, from Student's t. One episode gives an infinite one.
        reward_per_step: All the reward over all the steps, for a task that has no natural end.
        reward_per_step_interval: Its 95% interval.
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

    @property
    def reward_per_step(self) -> float:
        return float(self.returns.sum() / self.lengths.sum())

    @property
    def reward_per_step_interval(self) -> tuple[float, float]:
        """By the delta method for a ratio, since the steps of an episode are not independent."""
        rate = self.reward_per_step
        margin = float(Paired(rate * self.lengths, self.returns).margin() / self.lengths.mean())
        return rate - margin, rate + margin

    def __repr__(self) -> str:
        low, high = self.reward_per_step_interval
        interval = f" (95% interval {low:.4g} to {high:.4g})" if math.isfinite(low) else ""
        digits = ".3g" if 0 < abs(self.mean) + self.std < 0.1 else ".2f"
        return (
            f"return {self.mean:{digits}} +- {self.std:{digits}} (standard deviation) over "
            f"{len(self.returns)} episodes, mean length {self.lengths.mean():.1f}, "
            f"{self.terminated:.0%} terminated, "
            f"reward per step {self.reward_per_step:.4g}{interval}"
        )


def evaluate(
    agent: PolicyLike,
    env: EnvLike,
    n_episodes: int = 100,
    seed: int = 0,
    *,
    max_steps: int | None = None,
    deterministic: bool = True,
) -> Evaluation:
    """Run an agent's policy in real episodes.

    Args:
        agent: Anything with `predict`. It is given its state and the environment's action masks,
            if its signature takes them. Or a function from one observation to an action.
        env: An id, an environment, an MDP, or a vector environment, of which the first is used.
            One in a vector, or that the agent trains on, is copied, so that training can go on.
        n_episodes: How many to run.
        seed: Episode i is reset with `seed + i`.
        max_steps: Episodes are cut there. With no time limit either, they are cut at 10,000.
        deterministic: With False, `predict` samples its actions, with noise that follows `seed`.
    """
    seeds = episode_seeds(n_episodes, seed)
    if deterministic not in (True, False):
        raise TypeError(f"deterministic must be True or False, got {brief(deterministic)}.")
    agent = as_agent(agent)
    if not hasattr(agent, "predict"):
        raise TypeError(
            "evaluate takes an agent with predict, or a function of the observation, and then env; "
            f"got {brief(agent)}."
        )
    normaliser = find_normaliser(env)
    with opened(env, agent) as single:
        _check_sizes(agent, single)
        if view := view_of(agent):
            _check_space(agent, single, "observation_space")
            _check_space(agent, single, "action_space")
            _check_scaling(view, single)
        elif normaliser is None and getattr(own_normaliser(agent), "norm_obs", False):
            warn(
                "This policy has a VecNormalize, and env has none, so it is shown raw "
                "observations. Pass model.get_vec_normalize_env() as env. To score it on another "
                "environment, save that VecNormalize, and pass "
                "VecNormalize.load(path, DummyVecEnv([lambda: env]))."
            )
        runner = Runner(single)
        return summarise(run_episodes(agent, runner, seeds, max_steps, normaliser, deterministic))


def as_agent(policy: Any) -> Any:
    """Gives a plain function a `predict`. Anything else is left for the caller to judge."""
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        return policy.__self__
    is_function = callable(policy) and not isinstance(policy, type)
    return _Function(policy) if is_function and not hasattr(policy, "predict") else policy


@dataclass(frozen=True)
class _Function:
    act: Rule

    def predict(self, observation: Observation) -> tuple[Action, None]:
        action = self.act(observation)
        if action is None or (isinstance(action, tuple) and any(each is None for each in action)):
            raise TypeError(
                f"The function must return the action alone, and returned {brief(action)}. If it "
                "calls predict, return predict(...)[0]."
            )
        return action, None


def own_normaliser(policy: Any) -> VecEnv | None:
    return policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None


def episode_seeds(n_episodes: int, seed: int) -> range:
    n_episodes = check_integer("n_episodes", n_episodes)
    seed = check_integer("seed", seed, least=0)
    return range(seed, seed + n_episodes)


def _check_space(agent: object, env: gym.Env, name: str) -> None:
    """Bounds may differ, so that an agent can be tried on a variant of its environment."""
    learned = getattr(agent, name)
    given = getattr(env, name)
    aspects = "shape", "start"
    if not all(np.array_equal(getattr(learned, a, 0), getattr(given, a, 0)) for a in aspects):
        raise _mismatch(name, learned, given)


def _check_scaling(view: View, env: gym.Env) -> None:
    """An agent keeps the statistics of an outermost VecNormalize, and of no other wrapper."""
    learned = SCALING.intersection(view.origin.changed_by)
    if learned and SCALING.isdisjoint(wrapper_names(env)):
        warn(
            f"The agent learned on observations that {min(learned)} had normalised, and is shown "
            "raw ones here. Our agents scale observations themselves, so learn without it."
        )


def _check_sizes(agent: object, env: gym.Env) -> None:
    """Unlike a bound, another size of a Discrete space gives its numbers another meaning."""
    for name in ("observation_space", "action_space"):
        learned = getattr(agent, name, None)
        given = getattr(env, name)
        if type(learned) is not type(given) or _sizes(learned) == _sizes(given):
            continue
        # Some environments mask actions by shrinking their space, and may have done so already.
        has_shrunk = name == "action_space" and _sizes(given) < _sizes(learned)
        if not (has_shrunk and _knows_of_masks(view_of(agent))):
            raise _mismatch(name, learned, given)


def _knows_of_masks(view: View | None) -> bool:
    if view is None or view.plan is None:
        return bool(view and view.needs_masks)
    return bool(view.plan.q.min() == -np.inf)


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
    agent: PolicyLike,
    runner: Runner,
    seeds: Sequence[int],
    max_steps: int | None,
    normaliser: VecEnv | None = None,
    deterministic: bool = True,
) -> Iterator[Episode]:
    """One for each seed, and a warning at the end if some had to be cut unasked.

    The runner's observations are raw. Our agents know how they must be normalised, and others go
    by `normaliser`.
    """
    if max_steps is not None:
        cap: int | None = check_integer("max_steps", max_steps)
    else:
        cap = None if runner.has_time_limit else DEFAULT_MAX_STEPS
    policy = _AgentPolicy(agent, runner.env, normaliser, deterministic)
    cut = 0
    for seed in Bar(seeds, desc="Evaluating", disable=None, delay=2):
        with nullcontext() if deterministic else seeded(_generators_of(agent), seed):
            episode = Episode(runner.rollout(policy, seed, cap))
        if not (episode[-1].terminated or episode[-1].truncated):
            cut += 1
        yield episode
    if cut and max_steps is None:
        warn(
            f"{cut} episodes had not ended after {cap:,} steps, and were cut there. "
            "Give the environment a TimeLimit, or pass max_steps to evaluate or regret."
        )


def _generators_of(agent: object) -> list[object]:
    """Those that sampling may draw from: the global ones, the agent's, and any inner agent's."""
    held = list(getattr(agent, "__dict__", {}).values())
    held += [each for inner in held if view_of(inner) for each in vars(inner).values()]
    held += [space.np_random for space in held if isinstance(space, gym.Space)]
    return [*global_generators(), *(each for each in held if isinstance(each, generator_types()))]


class PolicyCaller:
    """Calls an agent's `predict` on raw observations, with as much as its signature takes."""

    def __init__(
        self, agent: Any, normaliser: VecEnv | None = None, deterministic: bool = True
    ) -> None:
        takes = inspect.signature(agent.predict).parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in takes.values())
        view = view_of(agent)
        self.takes_masks = "action_masks" in takes or (takes_all and view is not None)
        self.state: Any = None  # the agent's memory, as it last returned it
        self._predict = agent.predict
        self._is_recurrent = takes_all or {"state", "episode_start"} <= takes.keys()
        is_stochastic = takes_all or "deterministic" in takes
        self._options = {"deterministic": bool(deterministic)} if is_stochastic else {}
        self._normalise = view.normalise if view else normaliser and normaliser.normalize_obs

    def act(self, observation: Observation, mask: np.ndarray | None, is_first: bool) -> Action:
        if is_first:
            self.state = None
        options: dict[str, Any] = dict(self._options)
        if self._is_recurrent:
            options["episode_start"] = np.array([is_first])
        if self._is_recurrent or self.state is not None:
            options["state"] = self.state
        if self.takes_masks:
            options["action_masks"] = mask
        answer = self._predict(
            self._normalise(observation) if self._normalise else observation, **options
        )
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError(
                f"predict must return (action, state), and returned {brief(answer)}. "
                "A policy with no memory ends in `return action, None`."
            )
        action, self.state = answer
        if isinstance(action, np.ndarray) and action.ndim == 0:
            return action[()]  # Stable-Baselines3's 0-d array is no key for a toy-text table
        return action


class _AgentPolicy:
    """An agent as a `Runner`'s policy, which gives it the masks that it needs."""

    def __init__(
        self, agent: Any, env: gym.Env, normaliser: VecEnv | None, deterministic: bool
    ) -> None:
        self._caller = PolicyCaller(agent, normaliser, deterministic)
        self._view = view = view_of(agent)
        # Of Gymnasium's own environments only Taxi has a mask, which a plan has no use for.
        has_no_use = view and view.plan and not view.needs_masks and is_stock(env)
        self._reads_masks = self._caller.takes_masks and not has_no_use
        space = agent.action_space if view and view.needs_masks else None
        self._n_actions = int(space.n) if isinstance(space, gym.spaces.Discrete) else 0
        self._masks = Masks(env, self._n_actions) if self._n_actions else None

    def __call__(self, runner: Runner) -> Action:
        mask = self._mask(runner) if self._reads_masks else None
        return self._caller.act(runner.observation, mask, is_first=runner.t == 0)

    def _mask(self, runner: Runner) -> np.ndarray | None:
        mask = runner.action_mask()
        if mask is None and self._masks:  # a table, or a space that shrinks, restricts actions too
            legal = self._masks.legal(runner.env, runner.observation, runner.info)
            return np.isin(np.arange(self._n_actions), legal) if legal else None
        if mask is None or (self._view and not runner.masks.is_usable(mask)):
            return None  # as when the model is built, since the key in `info` may mean anything
        return np.asarray(mask, bool)


@contextmanager
def opened(env: EnvLike, agent: object = None) -> Iterator[gym.Env]:
    """The single environment to step. One that was made from an id is closed afterwards.

    One that is in the middle of an episode of training is copied, unless that would lose its
    pictures, or cannot be done.
    """
    single = single_env(env)
    if (is_vector(env) or trains_on(agent, single)) and not _draws(single):
        with suppress(CopyError):
            single = private_copy(single)
    try:
        yield single
    finally:
        if isinstance(env, str):
            single.close()
    if trains_on(agent, single):
        single.reset()  # or the next step of training would come after an episode's end


def trains_on(policy: Any, env: gym.Env) -> bool:
    """Whether to step `env` would cut into the episodes of the policy's training."""
    view = view_of(policy)
    if (view and view.access is not Access.STEPS) or not hasattr(policy, "get_env"):
        return False
    return any(each.unwrapped is env.unwrapped for each in getattr(policy.get_env(), "envs", ()))


def is_image(space: gym.Space) -> bool:
    return space.dtype == np.uint8 and len(space.shape or ()) > 1


def _draws(env: gym.Env) -> bool:
    """Whether its frames are shown, recorded or observed. A copy renders none."""
    is_recorded = any(type(layer).__name__ in _RECORDERS for layer in layers(env))
    is_observed = any(map(is_image, leaf_spaces(env.observation_space)))
    return env.render_mode == "human" or bool(env.render_mode and (is_recorded or is_observed))


def single_env(env: EnvLike) -> gym.Env:
    if isinstance(env, str):
        return make_env(env)
    if is_table(env):
        env = FiniteMDP.from_env(cast(Any, env))
    if isinstance(env, FiniteMDP):
        discretizer = store_of(env).discretizer
        if env.grid is not None or not isinstance(
            discretizer.observation_space, gym.spaces.Discrete
        ):
            raise TypeError("Episodes need the environment that this MDP was made from. Pass that.")
        return as_env(env)
    if is_vector(env):
        if any(type(layer).__name__ in _RECORDERS for layer in vector_layers(env)):
            warn(
                "A single environment is stepped, so the vector wrapper records no video. Use "
                "Stable-Baselines3's evaluate_policy, or gymnasium.wrappers.RecordVideo."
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
