"""Exploring by play: count transitions, and head for those that are rare or in doubt.

It needs no copies, and it averages fairly over whatever the observation hides, such as a card.
"""

import random
from collections import Counter

import numpy as np

from qepi_envs.extraction.enumeration.searching import Search
from qepi_envs.extraction.enumeration.tally import Tally
from qepi_envs.mdp.rough import Rough
from qepi_envs.simulation.game import STEPS_WITHOUT_LIMIT, Game
from qepi_envs.simulation.noise import kept, repeater
from qepi_envs.simulation.scenarios import first_scenario
from qepi_envs.simulation.stepping import raw_step

STEPS = 200_000
_LEAST_SAMPLES, _RARE_RISKS = 32, 256  # the second where results vary
_MOST_SAMPLES = 2048
_FORESIGHT = 0.1  # the weight of bonuses to come, against that of the step itself
_SIDE_STEPS = 2, 16  # of each action in doubt, from an arrival at a common state and at a rare one


def count(
    game: Game, tally: Tally, samples: int | None, seed: int, budget: int, search: Search | None
) -> None:
    """Play until every pair has its samples and none is in doubt, or for `budget` steps.

    While states are still being found, it goes on for up to three times as long. The snapshots of
    an earlier `search` let it make more of each arrival.
    """
    player = _Player(game, tally, seed, search)
    while True:
        known, stop = len(player.arrivals), max(200, len(tally.pairs) * 3 // 2)
        stop = min(stop, budget) if len(tally.pairs) < budget else stop
        while len(tally.pairs) < stop:
            player.play_episode(left=budget - len(tally.pairs))
        tally.settle_ends(player.unsure)
        counts = tally.per_pair(tally.counts)
        is_open = np.zeros(counts.shape, bool)
        is_open[list(player.arrivals)] = True
        is_open.flat[list(tally.forbidden)] = False
        noisy = samples is None and tally.varied().any()
        least = samples or (_RARE_RISKS if noisy else _LEAST_SAMPLES)
        doubtful = (
            (tally.doubts() > 0) & (counts < _MOST_SAMPLES) if noisy else np.zeros_like(is_open)
        )
        wanted = is_open & (doubtful | (counts < least))
        allowed = max(budget, 4 * (samples or 0) * counts.size)
        allowed *= 3 if len(player.arrivals) > known else 1
        if not wanted.any() or len(tally.pairs) >= allowed:
            return
        bonus = (is_open / 4 + wanted) / np.sqrt(counts + 0.1)
        player.ahead = (_FORESIGHT * (Rough(tally.model(), rewards=bonus).q - bonus)).tolist()
        player.doubtful = (is_open & (doubtful | (counts < _LEAST_SAMPLES))).tolist()


class _Player:
    """Takes the action that was tried least, or that leads to others that were."""

    def __init__(self, game: Game, tally: Tally, seed: int, search: Search | None) -> None:
        self._game, self._tally, self._search = game, tally, search
        self._draw = random.Random(seed).random
        self._repeat = repeater(search.drawn if search else [], seed, slow_too=False)
        self._longest = STEPS_WITHOUT_LIMIT if game.clock.steps == np.inf else np.inf
        self.arrivals, self._aside, self._steps = Counter[int](), Counter[int](), 0
        self.ahead: list[list[float]] = []  # per state and action: the appeal of what follows
        self.doubtful: list[list[bool]] = []
        self.unsure: list[int] = []  # samples whose flag the state and the clock could both explain

    def play_episode(self, left: int) -> None:
        game, tally, began = self._game, self._tally, len(self._tally.pairs)
        game.reset()
        state = tally.number(game.observation)
        tally.starts[state] += 1
        while not game.over and game.steps < self._longest:
            self.arrivals[state] += 1
            self._steps += 1
            if self._search and state < len(self.doubtful) and any(self.doubtful[state]):
                self._step_aside(self._search, state)
            action = self._choose(state)
            reward = game.step(game.actions[action])
            before, state = state, tally.number(game.observation)
            tally.add(before * tally.n_actions + action, state, reward, game.ended)
        if not game.ended:
            tally.cut(before, state, game.steps)
            self.unsure += [len(tally.pairs) - 1] * (game.terminated or game.truncated)
        tally.effort.spend(len(tally.pairs) - began, len(tally), left)

    def _step_aside(self, search: Search, state: int) -> None:
        """Getting here again would take a reset and more steps, so try each action in doubt."""
        game, tally, here = self._game, self._tally, search.camera.take(self._game.env)
        rarity = self._steps / len(self.arrivals) / self.arrivals[state]
        times = min(round(_SIDE_STEPS[0] * max(1, rarity)), _SIDE_STEPS[1])
        with kept(search.drawn):
            for action in [each for each in game.legal() if self.doubtful[state][each]]:
                for turn in range(times):
                    self._repeat((first_scenario(state) + self._aside[state] + turn) % 2**15)
                    seen, reward, terminated, truncated, _ = raw_step(here(), game.actions[action])
                    ended = game.clock.ended(game.steps + 1, terminated, truncated)
                    if ended or tally.find(seen) in self.arrivals:
                        tally.add(
                            state * tally.n_actions + action, tally.number(seen), reward, ended
                        )
        self._aside[state] += times
        here()

    def _choose(self, state: int) -> int:
        n_actions, legal = self._tally.n_actions, self._game.legal()
        self._tally.allow(state, legal)
        counts = self._tally.counts[state * n_actions : (state + 1) * n_actions]
        if untried := [action for action in legal if not counts[action]]:
            return untried[0]
        ahead = self.ahead[state] if state < len(self.ahead) else [0.0] * n_actions
        if self._draw() < 0.05:  # so that a stale plan cannot go round in circles
            return legal[int(self._draw() * len(legal))]
        return max(legal, key=lambda action: counts[action] ** -0.5 + ahead[action])
