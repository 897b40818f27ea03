"""`regret`: runs a policy and a planner on the same seeds, and accounts for the gap."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import gymnasium as gym
import numpy as np

from qepi_agents.common.base import BaseAgent
from qepi_agents.evaluation import fairness, rollouts
from qepi_agents.evaluation.losses import step_losses, value_left
from qepi_agents.evaluation.result import Mistake, Regret, figure, word_worst
from qepi_envs.simulation.evaluator import Paired
from qepi_envs.simulation.runner import Episode, Runner
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.types import EnvLike, PolicyLike, VecEnv

_AGREEMENT = 0.1  # the share by which the losses may miss the gap without a note
_MORE = "regret with more episodes would tell."


def regret(
    policy: PolicyLike,
    planner: BaseAgent,
    env: EnvLike,
    n_episodes: int = 100,
    seed: int = 0,
    *,
    max_steps: int | None = None,
) -> Regret:
    """How much less `policy` earns than `planner`, and at which decisions. Print the result.

    Args:
        policy: Anything with `predict`. It acts deterministically, and is given its state, the
            environment's action masks, and observations normalised as in its training. Or a
            function from one observation to an action.
        planner: A VI, SoftVI, PI or QEPI agent that has learned.
        env: As for `evaluate`. If the policy is training on it, a copy is used. For a loaded policy
            that was trained under VecNormalize, it is that VecNormalize, loaded too.
        n_episodes, seed, max_steps: As for `evaluate`.
    """
    seeds = rollouts.episode_seeds(n_episodes, seed)
    policy = rollouts.as_agent(policy)
    with rollouts.opened(env) as single:
        on_copy = rollouts.trains_on(policy, single)
        normaliser = find_normaliser(env)
        return RegretAccounts(
            policy, planner, single, seeds, max_steps, normaliser, on_copy
        ).result()


class RegretAccounts:
    """Runs the episodes of both, pair by pair, and prices the policy's steps.

    `offered` is the VecNormalize that came with `env`, if any.
    """

    def __init__(
        self,
        policy: PolicyLike,
        planner: BaseAgent,
        env: gym.Env,
        seeds: range,
        max_steps: int | None,
        offered: VecEnv | None,
        on_copy: bool,
    ) -> None:
        self._plan = plan = fairness.check_planner(planner, env)
        normaliser, self._notes = fairness.normaliser_for(policy, offered)
        self._notes += fairness.check_policy(policy, env)
        self._env_notes = fairness.check_env(plan, env)
        self._task = plan.task
        with ExitStack() as stack:
            runner = Runner(env)
            if on_copy:
                runner = stack.enter_context(Simulator.open(env, self._task.discretizer.actions))
            self.of_policy = list(
                rollouts.run_episodes(policy, runner, seeds, max_steps, normaliser)
            )
            fairness.check_actions(self.of_policy, env.action_space)
            self.of_planner = list(rollouts.run_episodes(planner, runner, seeds, max_steps))
        self._by_step = [step_losses(each, plan.predictor) for each in self.of_policy]
        # Two equally good actions may differ by this much.
        self._error = 2 * min(plan.error_bound, plan.tol) + 1e-12

    def result(self) -> Regret:
        policy = rollouts.summarise(self.of_policy)
        planner = rollouts.summarise(self.of_planner)
        returns = Paired(policy.returns, planner.returns)
        # These two are discounted, with one entry per episode.
        gaps = self._discounted_returns(self.of_planner) - self._discounted_returns(self.of_policy)
        finite = (np.nan_to_num(each.losses, posinf=0) for each in self._by_step)
        losses = np.array([self._discounted(each) for each in finite])
        mistakes = self._mistakes()
        uncounted = list(self._uncounted())
        disagreement = self._disagreement(gaps, losses, is_explained=bool(uncounted))
        return Regret(
            policy,
            planner,
            returns.gain,
            (returns.gain - returns.margin(), returns.gain + returns.margin()),
            [each.losses for each in self._by_step],
            mistakes,
            float(gaps.mean()),
            float(losses.mean()),
            [*self._notes, *uncounted, *self._env_notes, *disagreement],
            word_worst(self._task, mistakes),
        )

    def _discounted(self, by_step: Sequence[float] | np.ndarray) -> float:
        return float(self._plan.gamma ** np.arange(len(by_step)) @ by_step)

    def _discounted_returns(self, episodes: list[Episode]) -> np.ndarray:
        return np.array([self._discounted([step.reward for step in each]) for each in episodes])

    def _mistakes(self) -> list[Mistake]:
        found = [
            Mistake(step.observation, step.action, better, float(loss), number, step.t)
            for number, (episode, priced) in enumerate(
                zip(self.of_policy, self._by_step, strict=True)
            )
            for step, loss, better in zip(episode, *priced, strict=True)
            if loss > self._error
        ]
        return sorted(found, key=lambda mistake: -mistake.loss)

    def _uncounted(self) -> Iterator[str]:
        losses = np.concatenate([each.losses for each in self._by_step])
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

    def _disagreement(
        self, gaps: np.ndarray, losses: np.ndarray, is_explained: bool
    ) -> Iterator[str]:
        """By the performance difference lemma, the two have the same mean if the model is right."""
        opening = "The losses disagree with the gap"
        allowed = max(_AGREEMENT * max(abs(gaps.mean()), abs(losses.mean())), self._error)
        # The model's values also count what would have come after the time limit.
        beyond = self._beyond_the_end(self.of_planner) - self._beyond_the_end(self.of_policy)
        remaining = Paired(losses, gaps + beyond)
        unexplained = abs(remaining.gain)
        chance = remaining.margin(0.99)
        if not self._plan.aims_at_tol:
            yield "The paper's method has rough values, so its losses may be far off. Use VI."
        elif not self._plan.converged:
            yield "The planner has not converged, so its losses may be far off. Let it learn on."
        elif abs(Paired(losses, gaps).gain) <= allowed or is_explained:
            return
        elif self._env_notes:
            yield f"{opening}, as is to be expected on another environment."
        elif unexplained <= max(allowed, chance) and abs(beyond.mean()) > max(unexplained, allowed):
            yield (
                f"{opening}, because of the time limit: the planner looks past it, and what it "
                f"expects there accounts for {figure(abs(beyond.mean()))} of the difference."
            )
        elif unexplained > chance:
            yield f"{opening}, so take them as rough. {self._likely_cause()}"
        elif self._task.discretizer.grid is not None:  # its error looks like chance
            yield f"{opening}, perhaps by chance: {_MORE} {self._likely_cause()}"
        else:
            yield f"Chance can explain the difference between losses and gap: {_MORE}"

    def _beyond_the_end(self, episodes: list[Episode]) -> np.ndarray:
        gamma = self._plan.gamma
        predictor = self._plan.predictor
        return np.array([gamma ** len(each) * value_left(each, predictor) for each in episodes])

    def _likely_cause(self) -> str:
        discretizer = self._task.discretizer
        if self._task.is_stale():
            return fairness.ENV_DIFFERS
        if self._plan.blur:
            return "SoftVI's values are blurred: use VI as the planner."
        if discretizer.repeat > 1:
            return (
                f"The planner's values are of actions repeated for {discretizer.repeat} steps: "
                "leave repeat out."
            )
        if horizon := self._plan.horizon:
            lengths = [len(each) for each in self.of_policy if not each[-1].terminated]
            if any(length != horizon for length in lengths):
                return f"The planner's horizon of {horizon} steps is not the episodes' time limit."
        if discretizer.grid is not None:
            return f"The planner's {discretizer.grid} grid may be too coarse: try a finer one."
        return "The planner's model may be of another environment, or from too few samples."
