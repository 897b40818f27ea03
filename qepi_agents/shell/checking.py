"""Holds what an agent has learned against the real environment, in a few episodes on a copy."""

import time
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_agents.bellman.tolerance import ROUNDING
from qepi_agents.shell.normalising import Denormaliser
from qepi_agents.shell.predictor import Predictor
from qepi_envs.errors import ModelError, brief, warn_of_model
from qepi_envs.handling.copying import private_env
from qepi_envs.handling.layers import suspects, time_limit
from qepi_envs.handling.snapshots import own_global_noise
from qepi_envs.handling.trials import STEPS_WITHOUT_LIMIT, Episode, falls_short, means, play_episode
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.store import Store

_LEAST_SECONDS = 0.08
_EPISODES = 5  # more are played only while these look poor
_MOST_EPISODES = 2000


@dataclass(frozen=True)
class Learned:
    interface: Interface
    predictor: Predictor
    values: np.ndarray
    gamma: float
    floor: float  # no value can be lower
    own_cause: str  # what the algorithm itself may be to blame for, as a sentence

    @property
    def horizon(self) -> int | None:
        return getattr(self.predictor, "horizon", None)

    def act(self, observation: Any, step: int) -> Any:
        return self.predictor.quietly(observation, step)

    def value(self, observation: Any, step: int) -> float:
        if step and self.horizon:  # only the first step's values are kept
            return 0.0 if step == self.horizon else np.nan
        states, weights = self.interface.locate(observation)
        return float(weights @ self.values[states]) if weights.any() else self.floor


def check_in_play(env: gym.Env, store: Store, learned: Learned, seconds: float) -> list[Episode]:
    """Warn if play falls clearly short of the values. It takes a tenth of `seconds`, at most."""
    try:
        own = private_env(env)
    except ModelError:  # only a model from dynamics= gets this far, and the docs say so
        return []
    span = learned.floor, float(learned.values.max())
    limit = min(filter(None, (learned.horizon, time_limit(env))), default=STEPS_WITHOUT_LIMIT)
    episodes: list[Episode] = []

    def enough() -> bool:
        if len(episodes) % _EPISODES:
            return False
        doubtful = not store.trusted and falls_short(episodes, span, noisy=False)
        return not doubtful or len(episodes) >= (_MOST_EPISODES if store.noisy else 4 * _EPISODES)

    try:
        with own_global_noise(0):
            learned.act(own.reset(seed=0)[0], 0)  # loading the kernel is no part of the budget
            deadline = time.perf_counter() + max(_LEAST_SECONDS, 0.08 * seconds)
            while not episodes or not (enough() or time.perf_counter() > deadline):
                episodes.append(
                    play_episode(own, learned, learned.gamma, len(episodes), limit, deadline)
                )
    except Exception as error:  # whatever the environment does, what was learned is kept
        warn_of_model(f"The policy could not be checked in real episodes. {error}")
        return []
    if judged := [episode for episode in episodes if not np.isnan(episode.earned)]:
        _judge(env, store, learned, judged, span)
    return episodes


def warn_if_clipped(denormaliser: Denormaliser, learned: Learned, episodes: list[Episode]) -> None:
    """The episodes were raw. Statistics that `learn` could not settle may clip what they saw."""
    for episode in episodes[:_EPISODES]:
        for step, observation in enumerate(episode.observations):
            shown = denormaliser.clipped(observation)
            if shown is not None and np.any(
                learned.act(shown, step) != learned.act(observation, step)
            ):
                warn_of_model(
                    f"VecNormalize clips the observation {brief(observation)}, and the agent then "
                    "takes another action. Raise its clip_obs, or give it norm_obs=False."
                )
                return


def _judge(
    env: gym.Env, store: Store, learned: Learned, episodes: list[Episode], span: tuple[float, float]
) -> None:
    promised, earned = means(episodes)
    unseen_goal = (
        not learned.horizon
        and promised - span[0] <= 100 * ROUNDING * abs(span[0]) < span[1] - span[0]
    )
    has_goal = store.can_end and (store.hidden_state or not store.endless)
    if not store.trusted and falls_short(episodes, span, store.noisy):
        warn_of_model(
            f"In real episodes the policy earned {earned:.3g} where the model promised "
            f"{promised:.3g} (discounted, over {len(episodes)}), so the model does not match the "
            f"environment. {learned.own_cause}{_likely_cause(env, store, episodes)}"
        )
    elif not (store.trusted or store.noisy) and _waits_in_vain(episodes, span):
        warn_of_model(
            f"In real episodes the policy earned nothing before time ran out, where the model "
            f"promised {promised:.3g}. Unless the reward lies beyond the time limit, the model "
            f"does not match. {learned.own_cause}{_likely_cause(env, store, episodes)}"
        )
    elif unseen_goal and span[0] < 0 and has_goal and not any(e.terminated for e in episodes):
        cause = (
            f"Either nothing better can be reached from the start, or gamma={learned.gamma:g} "
            "discounts it to less than float64 can tell. Raise gamma."
        )
        warn_of_model(
            f"In real episodes the policy earned {earned:.3g}, the least possible. "
            f"{_likely_cause(env, store, episodes) if store.hidden_state else cause}"
        )


def _waits_in_vain(episodes: list[Episode], span: tuple[float, float]) -> bool:
    """With a discount near 1, the promise is as good at the time limit as it was at the start."""
    whole = [episode for episode in episodes if episode.whole]
    empty = not any(episode.terminated or episode.total > 0 for episode in whole)
    return bool(whole) and empty and means(whole)[0] > max(span[1], -span[0]) / 2


def _likely_cause(env: gym.Env, store: Store, episodes: list[Episode]) -> str:
    grid, hidden = store.interface.grid, f"hidden state{suspects(env)}"
    remedy = "put what is missing into the observation."
    if store.hidden_state or (grid is None and not store.noisy):
        return f"The likely cause is {hidden}: {remedy}"
    if grid is None:
        return (
            "The likely cause is too few samples: give the agent FiniteMDP.from_env(env, "
            f"samples=1000). If that does not help, it is {hidden}."
        )
    seen = np.concatenate([episode.observations for episode in episodes]).astype(float)
    states = store.interface.states(seen)
    low, high = (
        f"[{', '.join(f'{x:.3g}' for x in end)}]" for end in (states.min(0), states.max(0))
    )
    if grid.outside(states).mean() > 0.02:
        return (
            f"The likely cause is the bounds, since play went from {low} to {high}. Give "
            "GridMDPWrapper bounds that cover this."
        )
    finer = tuple(2 * n - 1 for n in grid.shape)
    samples = "too few samples, so leave samples= out or raise it, or " if store.noisy else ""
    return (
        f"The likely cause is a coarse grid: try grid={finer}, or narrower bounds, since play "
        f"stayed within {low} and {high}. Otherwise it is {samples}{hidden}."
    )
