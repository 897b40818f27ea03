"""Policy iteration with a value function that is linear in features.

This is the natural actor-critic of Peters and Schaal, with Boyan's LSTD(lambda) as its critic.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Never

import numpy as np
from threadpoolctl import threadpool_limits

from qepi_agents.agents.approx_base import ApproxAgent
from qepi_agents.common.adapter import VectorStep
from qepi_agents.common.base import Record
from qepi_agents.errors import StoppedShort
from qepi_agents.linear import convergence
from qepi_agents.linear.batch import Batch
from qepi_agents.linear.critic import gae, lstd
from qepi_agents.linear.model import ActorCritic
from qepi_agents.linear.rollout import Decision, RolloutBuffer
from qepi_agents.linear.schedule import UpdateSchedule
from qepi_envs.types import Action, EnvLike, Observation

_PARTIAL_SYSTEMS = 4  # in an update, where one system cannot hold all the weights
_LARGEST_REWARD = 1e30  # returns are summed in float32
_LARGEST_OBSERVATION = 1e150  # its square must be a float64


class ApproxPI(ApproxAgent):
    """Policy iteration on features, for any environment that has `reset` and `step`.

    Each update collects steps, evaluates the policy by solving one linear system A w = b, and
    improves it by one natural-gradient step. There is no error bound: it may stop at a local
    optimum, and it misses goals that random actions never reach.

    Its steps shrink towards the end of each call of `learn`, which takes 500,000 real steps by
    default, and are large again at the start of the next.

    Args:
        env: An id, an environment, or a vector environment of Gymnasium or Stable-Baselines3. From
            an id the agent makes 16 of its own. Any other is stepped as it is, as PPO steps it.
        features: The number of unknowns in each linear system. The value function has at least 200
            weights. With fewer unknowns, an update solves four systems, each for the weights that
            are furthest off.
        gamma: The discount. Left out, it is 0.995, or 1 - 2 / n once a time limit has cut episodes
            at n steps, since values cannot be learned far beyond it.
        seed: Seeds the agent's own generator, and from that its environments.
        verbose: 1 shows progress and a summary; 2 also prints every update.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. A policy's name may also come first, as in Stable-Baselines3.

    >>> from qepi_agents import evaluate
    >>> agent = ApproxPI("CartPole-v1", seed=0).learn(20_000)
    >>> evaluate(agent, "CartPole-v1", n_episodes=5).mean > 100  # random actions earn 22
    True
    """

    _lambda = 0.85  # of the eligibility traces, and of the advantages

    def __init__(
        self,
        policy_or_env: Any = None,
        /,
        env: EnvLike = None,
        *,
        features: int = 200,
        gamma: float | None = None,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        super().__init__(env, features, gamma, seed, verbose, tensorboard_log)

    # The algorithm

    def _update(self, newest: Batch, recent: Batch, kl_limit: float) -> Record:
        """One step of policy iteration, on the `recent` steps, which include the `newest`."""
        decay = self.gamma * self._lambda

        # 1. Fit the value function's features to where the policy goes now.
        critic = self._model.critic.rebased(recent.observations)

        # 2. Evaluate the policy: solve A w = b, correcting the largest residuals first.
        matrix, rhs, differences = lstd(critic, recent, self.gamma, decay)
        weights = critic.weights.copy()
        row_scales = np.sqrt(np.linalg.norm(matrix, axis=1))
        for _ in range(self._systems_per_update):
            residual = rhs - matrix @ weights
            block = np.argsort(-np.abs(residual) / row_scales, kind="stable")[: self.features]
            weights[block] += self._solve(matrix[np.ix_(block, block)], residual[block])

        # 3. Improve it, towards the actions that did better than those values predict.
        td_errors = recent.rewards - differences @ weights.astype(np.float32)
        advantages = gae(td_errors, recent.last, decay)
        moments = self._model.moments.including(newest.observations)
        policy = copy.copy(self._model.policy)
        policy.improve(recent, advantages, moments, kl_limit)

        if not (np.isfinite(weights).all() and np.isfinite(policy.weights).all()):
            raise StoppedShort("the values have overflowed. Scale the rewards down.")
        self._model = ActorCritic(moments, policy, replace(critic, weights=weights))
        return {"kl_limit": kl_limit, "td_error": float(np.sqrt(np.mean(td_errors**2)))}

    def _solve(self, matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The x with `matrix` x = `rhs`, of `features` unknowns."""
        return np.linalg.solve(matrix, rhs)

    @property
    def _systems_per_update(self) -> int:
        return 1 if self.features == len(self._model.critic.weights) else _PARTIAL_SYSTEMS

    # The rollouts that it learns from

    @contextmanager
    def _learning(self, total_timesteps: int) -> Iterator[None]:
        self._schedule = UpdateSchedule.of(total_timesteps, self.n_envs, self._encoder.size)
        with threadpool_limits(1, user_api="blas"):  # or the rounding would depend on the threads
            yield

    def _begin_rollout(self) -> int:
        self._buffer = RolloutBuffer()
        self._kl_limit = self._schedule.kl_limit(self._timesteps_so_far)
        return self._schedule.steps_after(self._timesteps_so_far)

    def _explore(self, observations: Observation, masks: np.ndarray) -> Action:
        policy = self._model.policy
        rows = self._encoder(observations)
        outputs = policy.outputs(rows)
        self._decision = Decision(rows, masks, outputs, policy.sample(outputs, masks, self._rng))
        return policy.to_env(self._decision.actions)

    def _store(self, step: VectorStep) -> None:
        self._reached = step.next_observations
        finals = {}
        if step.episodes:
            rows = self._encoder(self._reached)
            ended = np.flatnonzero(step.terminated | step.truncated).tolist()
            finals = {index: rows[index].copy() for index in ended}
        self._buffer.add(self._decision, step.rewards, step.terminated, finals, step.is_real)

    def _train(self, returns: list[float]) -> Record:
        newest = self._buffer.take(self._model.policy, self._encoder(self._reached))
        _refuse_huge_numbers(newest)
        recent = self._window.add(newest, len(returns))
        record: Record = {"reward_mean": float(newest.rewards.mean())}
        if convergence.has_signal(recent):
            record |= self._update(newest, recent, self._kl_limit)
        return record

    def _finish(self, is_complete: bool) -> list[str]:
        shortfall = self._shortfall() if is_complete else None
        return [shortfall] if shortfall else []

    def _shortfall(self) -> str | None:
        return convergence.shortfall(self.history[self._first_record :])


def _refuse_huge_numbers(batch: Batch) -> None:
    if (reward := np.abs(batch.rewards).max()) > _LARGEST_REWARD:
        raise StoppedShort(
            f"a reward of size {reward:.3g} would overflow the values. Scale the rewards down, "
            "and rule out an action with a mask, not with a penalty."
        )
    if (number := np.abs(batch.observations).max()) > _LARGEST_OBSERVATION:
        raise StoppedShort(
            f"an observation holds a number of size {number:.3g}, whose square would overflow. "
            "Find where the environment diverges, or clip its observations with a wrapper."
        )
