"""Exploring by play alone: count transitions, and head for those that were rarely tried.

It needs no copies, and it averages fairly over whatever the observation hides, such as a card.
"""

import gymnasium as gym
import numpy as np

from qepi_envs.exploring.searching import LEAST_SAMPLES, USUAL_SAMPLES
from qepi_envs.exploring.tally import Outcome, Tally
from qepi_envs.handling.stepping import raw_step, reset
from qepi_envs.handling.trials import STEPS_WITHOUT_LIMIT
from qepi_envs.mdp.rough import Rough

_STEPS = 200_000
_FORESIGHT = 0.1  # the weight of bonuses to come, against that of the step itself


def count(
    env: gym.Env,
    tally: Tally,
    limit: int | None,
    samples: int | None,
    rng: np.random.Generator,
    budget: int = _STEPS,
) -> bool:
    """Play until every pair has its samples, or for `budget` steps. False if time ran out first.

    While states are still being found, it goes on for up to three times as long.
    """
    effort, player = tally.effort, _Player(env, tally, limit or STEPS_WITHOUT_LIMIT, rng)
    first_step, wanted = effort.steps, samples or LEAST_SAMPLES
    while not effort.overdue:
        known, stop = (
            len(player.acted_in),
            effort.steps + max(200, (effort.steps - first_step) // 4),
        )
        while effort.steps < stop and not effort.overdue:
            player.play_episode()
        varied = any(len(each) > 1 for each in tally.outcomes) or tally.reward_variances().any()
        if samples is None and varied:
            wanted = 4 * USUAL_SAMPLES
        counts = tally.per_pair(tally.counts)
        states, pairs = np.arange(len(tally))[:, None], tally.per_pair(np.arange(counts.size))
        is_open = np.isin(states, list(player.acted_in)) & ~np.isin(pairs, list(tally.forbidden))
        allowed = max(budget, 4 * (samples or 0) * counts.size)
        allowed *= 3 if len(player.acted_in) > known else 1
        if (counts[is_open] >= wanted).all() or effort.steps - first_step >= allowed:
            return True
        bonus = is_open / np.sqrt(counts + 0.1)
        player.ahead = (_FORESIGHT * (Rough(tally.model(), rewards=bonus).q - bonus)).tolist()
    return False


class _Player:
    """Takes the action that was tried least, or that leads to others that were."""

    def __init__(self, env: gym.Env, tally: Tally, limit: int, rng: np.random.Generator) -> None:
        self._env, self._tally, self._limit, self._rng = env, tally, limit, rng
        self.acted_in: set[int] = set()
        self.ahead: list[list[float]] = []  # per state and action: the appeal of what follows

    def play_episode(self) -> None:
        tally, observation = self._tally, reset(self._env)
        state = tally.number(observation)
        tally.starts[state] += 1
        for steps in range(1, self._limit + 1):
            self.acted_in.add(state)
            action = self._choose(state)
            step = raw_step(self._env, tally.layout.actions[action], observation)
            observation, reward, terminated, truncated = step
            successor = tally.number(observation)
            tally.effort.step()
            tally.add(state * tally.n_actions + action, Outcome(successor, reward, terminated))
            if not terminated and (truncated or steps == self._limit):
                tally.cut(state, successor, steps)
            if terminated or truncated:
                return
            state = successor

    def _choose(self, state: int) -> int:
        n_actions, legal = self._tally.n_actions, self._tally.open(state, self._env)
        counts = self._tally.counts[state * n_actions : (state + 1) * n_actions]
        if untried := [action for action in legal if not counts[action]]:
            return untried[0]
        ahead = self.ahead[state] if state < len(self.ahead) else [0.0] * n_actions
        if self._rng.random() < 0.05:  # so that a stale plan cannot go round in circles
            return legal[self._rng.integers(len(legal))]
        return max(legal, key=lambda action: counts[action] ** -0.5 + ahead[action])
