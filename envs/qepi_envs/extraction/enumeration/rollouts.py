"""Enumeration by rollouts: count transitions, and head for those that are rare or in doubt.

It needs no snapshots, and it averages fairly over whatever the observation hides, such as a card.
"""

import math
import random
from collections import Counter
from typing import Any

import numpy as np

from qepi_envs.extraction.draft import DraftSolution
from qepi_envs.extraction.enumeration.counts import USUAL_SAMPLES, TransitionCounts
from qepi_envs.simulation.common_random_numbers import first_noise
from qepi_envs.simulation.generators import common_noise, restoring
from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT, Simulator

_LEAST_SAMPLES = 32
_MOST_SAMPLES = 2048
_FORESIGHT = 0.1  # the weight of bonuses to come, against that of the step itself
_LEAST_BRANCHES = 2  # of each action in doubt, from an arrival at a common state
_MOST_BRANCHES = 16  # and at a rare one


def count_in_rollouts(
    simulator: Simulator,
    counts: TransitionCounts,
    samples: int | None,
    seed: int,
    steps: int,
    drawn: list[Any] | None = None,
) -> None:
    """Run until every pair has its samples and none is in doubt, or for about `steps` steps.

    While states are still being found, it goes on for up to three times as long. If the simulator
    has snapshots, give the generators that steps have `drawn` from, and rollouts will branch too.
    """
    explorer = _Explorer(simulator, counts, seed, drawn)
    while True:
        known = len(explorer.arrivals)
        stop = max(200, len(counts.pairs) * 3 // 2)
        if len(counts.pairs) < steps:
            stop = min(stop, steps)
        while len(counts.pairs) < stop:
            explorer.run_episode(left=steps - len(counts.pairs))
        counts.resolve_ends(explorer.unsure)

        have = counts.per_pair(counts.samples)
        is_open = np.zeros(have.shape, bool)
        is_open[list(explorer.arrivals)] = True
        is_open.flat[list(counts.masked)] = False
        least = samples or _LEAST_SAMPLES
        in_doubt = np.zeros_like(is_open)
        if samples is None and counts.varied().any():
            least = USUAL_SAMPLES
            in_doubt = (counts.stakes() > 0) & (have < _MOST_SAMPLES)
        wanted = is_open & (in_doubt | (have < least))
        allowed = max(steps, 4 * (samples or 0) * have.size)
        if len(explorer.arrivals) > known:
            allowed *= 3
        if not wanted.any() or len(counts.pairs) >= allowed:
            return
        bonus = (is_open / 4 + wanted) / np.sqrt(have + 0.1)
        ahead = DraftSolution(counts.model(), rewards=bonus).q - bonus
        explorer.ahead = (_FORESIGHT * ahead).tolist()
        explorer.in_doubt = (is_open & (in_doubt | (have < _LEAST_SAMPLES))).tolist()


class _Explorer:
    """A count-based policy: it takes the action that was tried least, or that leads to such."""

    def __init__(
        self, simulator: Simulator, counts: TransitionCounts, seed: int, drawn: list[Any] | None
    ) -> None:
        self.arrivals: Counter[int] = Counter()
        self.ahead: list[list[float]] = []  # per state and action: the bonuses that follow
        self.in_doubt: list[list[bool]] = []
        self.unsure: list[int] = []  # samples whose end either the state or the time could explain
        self._simulator = simulator
        self._counts = counts
        self._random = random.Random(seed).random
        self._drawn = drawn
        self._set_noise = common_noise(drawn or [], seed, only_quick=True)
        self._branches: Counter[int] = Counter()
        self._steps = 0
        self._state = 0
        self._action = 0

    def run_episode(self, left: int) -> None:
        counts = self._counts
        began = len(counts.pairs)
        longest = STEPS_WITHOUT_LIMIT if self._simulator.limits.steps == math.inf else None
        for step in self._simulator.rollout(self._policy, max_steps=longest):
            before = self._state
            self._state = counts.number(step.next_observation)
            pair = before * counts.n_actions + self._action
            counts.add(pair, self._state, step.reward, step.terminal)
        if not step.terminal:
            counts.time_out(before, self._state, step.t + 1)
            if step.terminated or step.truncated:
                self.unsure.append(len(counts.pairs) - 1)
        counts.budget.spend(len(counts.pairs) - began, len(counts), left)

    def _policy(self, simulator: Simulator) -> Any:
        if simulator.t == 0:
            self._state = self._counts.number(simulator.observation)
            self._counts.starts[self._state] += 1
        state = self._state
        self.arrivals[state] += 1
        self._steps += 1
        if self._drawn is not None and state < len(self.in_doubt) and any(self.in_doubt[state]):
            self._branch(state, self._drawn)
        self._action = self._choose(state)
        return simulator.actions[self._action]

    def _branch(self, state: int, drawn: list[Any]) -> None:
        """Getting here again would take a reset and more steps, so try each action in doubt."""
        simulator = self._simulator
        counts = self._counts
        rarity = self._steps / len(self.arrivals) / self.arrivals[state]
        times = min(round(_LEAST_BRANCHES * max(1, rarity)), _MOST_BRANCHES)
        first = first_noise(state) + self._branches[state]
        actions = [each for each in simulator.legal_actions() if self.in_doubt[state][each]]
        with simulator.branching() as here, restoring(drawn):
            for action in actions:
                for noise in range(first, first + times):
                    self._set_noise(noise % 2**15)
                    simulator.set_state(here)
                    seen, reward, *flags, _ = simulator.step_env(simulator.actions[action])
                    ended = simulator.limits.is_terminal(here.t + 1, *flags)
                    if ended or counts.find(seen) in self.arrivals:
                        pair = state * counts.n_actions + action
                        counts.add(pair, counts.number(seen), reward, ended)
        self._branches[state] += times

    def _choose(self, state: int) -> int:
        n_actions = self._counts.n_actions
        legal = self._simulator.legal_actions()
        self._counts.allow(state, legal)
        samples = self._counts.samples[state * n_actions : (state + 1) * n_actions]
        if untried := [action for action in legal if not samples[action]]:
            return untried[0]
        ahead = self.ahead[state] if state < len(self.ahead) else [0.0] * n_actions
        if self._random() < 0.05:  # so that outdated bonuses cannot lead round in circles
            return legal[int(self._random() * len(legal))]
        return max(legal, key=lambda action: samples[action] ** -0.5 + ahead[action])
