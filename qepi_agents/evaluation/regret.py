"""`regret`: plays a policy and a planner on the same seeds, and accounts for the gap."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import special

from qepi_agents import rollouts
from qepi_agents.common.agent import Agent, predictor_of, snapshot
from qepi_agents.evaluation.fairness import check_actions, check_planner, check_setting, trains_on
from qepi_agents.evaluation.losses import Costs, costs_of, value_left
from qepi_agents.evaluation.normalisers import normaliser_for
from qepi_agents.evaluation.result import Mistake, Regret, figure, word_worst
from qepi_agents.rollouts import Episode
from qepi_agents.storage import Saved
from qepi_envs.simulation.copying import timed_copy
from qepi_envs.simulation.vector import find_normaliser

_AGREEMENT = 0.1  # the share by which the losses may miss the gap without a note
_MORE = "regret with more episodes would tell."


def regret(
    policy: Any,
    planner: Agent,
    env: Any,
    n_episodes: int = 100,
    seed: int = 0,
    *,
    max_steps: int | None = None,
) -> Regret:
    """How much less `policy` earns than `planner`, and at which decisions. Print the result.

    Args:
        policy: Anything with `predict`. It plays deterministically, and is given its state, the
            environment's action masks, and observations normalised as in its training.
        planner: An agent of this package that has learned.
        env, n_episodes, seed, max_steps: As for `evaluate`. For a loaded policy that was trained
            under VecNormalize, `env` is that VecNormalize, loaded too.
    """
    seeds = rollouts.episode_seeds(n_episodes, seed)
    with rollouts.opened(env) as single:
        stage = timed_copy(single) if trains_on(policy, single) else single
        return Match.play(policy, planner, stage, seeds, max_steps, find_normaliser(env)).result()


@dataclass(frozen=True)
class Match:
    """The episodes of both, pair by pair."""

    planner: Agent
    played: list[Episode]  # by the policy
    planned: list[Episode]
    doubts: list[str]  # about what the policy was shown

    @classmethod
    def play(
        cls, policy: Any, planner: Agent, env: gym.Env, seeds: range, cap: int | None, offered: Any
    ) -> "Match":
        """`offered` is the VecNormalize that came with `env`, if any."""
        check_planner(planner, env)
        normaliser, doubts = normaliser_for(policy, offered)
        doubts += check_setting(policy, planner, env)
        played = list(rollouts.episodes(policy, env, seeds, cap, normaliser))
        check_actions(played, env.action_space)
        return cls(planner, played, list(rollouts.episodes(planner, env, seeds, cap)), doubts)

    def result(self) -> Regret:
        policy, planner = rollouts.summarise(self.played), rollouts.summarise(self.planned)
        gaps, mistakes = planner.returns - policy.returns, self._mistakes()
        gap, margin = float(gaps.mean()), _margin(gaps)
        return Regret(
            policy,
            planner,
            gap,
            (gap - margin, gap + margin),
            [costs.losses for costs in self._costs],
            mistakes,
            float(self._gaps.mean()),
            float(self._losses.mean()),
            [*self.doubts, *self._uncounted(), *self._disagreement()],
            word_worst(self._saved.task, mistakes),
        )

    @cached_property
    def _saved(self) -> Saved:
        return snapshot(self.planner)

    @cached_property
    def _costs(self) -> list[Costs]:
        predictor, interface = predictor_of(self.planner), self._saved.task.interface
        return [costs_of(episode, predictor, interface) for episode in self.played]

    @cached_property
    def _gaps(self) -> np.ndarray:
        """In discounted return, by episode."""
        planned, played = (
            np.array([self._discounted([step.reward for step in each]) for each in episodes])
            for episodes in (self.planned, self.played)
        )
        return planned - played

    @cached_property
    def _losses(self) -> np.ndarray:
        """Discounted and summed, by episode."""
        finite = (np.nan_to_num(costs.losses, posinf=0) for costs in self._costs)
        return np.array([self._discounted(losses) for losses in finite])

    @cached_property
    def _error(self) -> float:
        """Two equally good actions may differ by this much."""
        return 2 * min(self.planner.error_bound, self.planner.tol) + 1e-12

    def _discounted(self, by_step: Any) -> float:
        return float(self.planner.gamma ** np.arange(len(by_step)) @ by_step)

    def _mistakes(self) -> list[Mistake]:
        found = [
            Mistake(step.observation, step.action, better, float(loss), number, t)
            for number, (episode, costs) in enumerate(zip(self.played, self._costs, strict=True))
            for t, (step, loss, better) in enumerate(zip(episode, *costs, strict=True))
            if loss > self._error
        ]
        return sorted(found, key=lambda mistake: -mistake.loss)

    def _uncounted(self) -> Iterator[str]:
        losses = np.concatenate([costs.losses for costs in self._costs])
        if count := np.isinf(losses).sum():
            yield (
                f"{count:,} steps took an action that their state does not allow. Their loss is "
                "inf, and is left out of the sum."
            )
        if count := np.isnan(losses).sum():
            yield (
                f"{count:,} steps were at observations that the planner has never seen. Their "
                "loss is NaN, and is left out of the sum."
            )

    def _disagreement(self) -> Iterator[str]:
        opening = "The losses disagree with the gap"
        beyond = self._beyond_the_end(self.planned) - self._beyond_the_end(self.played)
        misses = self._gaps - self._losses
        rest, chance = abs((misses + beyond).mean()), _margin(misses + beyond, 0.99)
        size = max(abs(self._gaps.mean()), abs(self._losses.mean()))
        allowed = max(_AGREEMENT * size, self._error)
        if self._saved.options.get("method") == "paper":
            yield "The paper's method has rough values, so its losses may be far off. Use VI."
        elif not self._saved.converged:
            yield "The planner has not converged, so its losses may be far off. Let it learn on."
        elif abs(misses.mean()) <= allowed or any(self._uncounted()):
            return
        elif rest <= max(allowed, chance) and abs(beyond.mean()) > max(rest, allowed):
            yield (
                f"{opening}, because of the time limit: the planner looks past it, and what it "
                f"expects there accounts for {figure(abs(beyond.mean()))} of the difference."
            )
        elif rest > chance:
            yield f"{opening}, so take them as rough. {self._likely_cause()}"
        elif self._saved.task.interface.grid is not None:  # its error looks like chance
            yield f"{opening}, perhaps by chance: {_MORE} {self._likely_cause()}"
        else:
            yield f"Chance can explain the difference between losses and gap: {_MORE}"

    def _beyond_the_end(self, episodes: list[Episode]) -> np.ndarray:
        gamma, predictor = self.planner.gamma, predictor_of(self.planner)
        return np.array([gamma ** len(each) * value_left(each, predictor) for each in episodes])

    def _likely_cause(self) -> str:
        saved = self._saved
        if any(saved.options.get("sigma", ())):
            return "SoftVI's values are blurred: use VI as the planner."
        if (repeat := saved.task.interface.repeat) > 1:
            return f"The planner's values are of actions held for {repeat} steps: leave repeat out."
        if horizon := saved.options.get("horizon"):
            lengths = [len(each) for each in self.played if not each[-1].terminated]
            if any(length != horizon for length in lengths):
                return f"The planner's horizon of {horizon} steps is not the episodes' time limit."
        if (grid := saved.task.interface.grid) is not None:
            return f"The planner's {grid} grid may be too coarse: try a finer one."
        return "The planner's model may be of another environment, or from too few samples."


def _margin(sample: np.ndarray, level: float = 0.95) -> float:
    """Half the width of the interval for its mean."""
    if len(sample) < 2:
        return math.inf
    error = sample.std(ddof=1) / math.sqrt(len(sample))
    return float(special.stdtrit(len(sample) - 1, (1 + level) / 2) * error)
