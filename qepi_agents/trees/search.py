"""The search for a good tree, after VIPER (Bastani, Pu and Solar-Lezama, arXiv:1805.08328).

A tree is fitted to the planner's action values, its own episodes add to the examples, and it is
fitted again. The returns of those episodes choose among the trees.
"""

import itertools
import math
import sys
from collections import defaultdict

import numpy as np

from qepi_agents.trees.conditions import Conditions
from qepi_agents.trees.fitting import Examples, fit, losses_of, nudge
from qepi_agents.trees.nodes import Node
from qepi_agents.trees.playing import Played, Player
from qepi_envs.mdp.discretizer import interpolate
from qepi_envs.mdp.observations import unflatten
from qepi_envs.simulation.evaluator import Paired

_FEWEST_EPISODES = 12
_FROM_PLANNER, _FROM_TREE = 3000, 1000  # examples
_FITTED, _KEPT = 5000, 20_000
_AS_GOOD = 0.002  # as a share of the rewards at stake


class TreeSearch:
    """What it does up to a number of leaves never depends on how many more are allowed.

    Its episodes have seeds above `seed`.
    """

    def __init__(self, player: Player, seed: int) -> None:
        self._player = player
        self._rng = np.random.default_rng(seed)
        first = seed + int(self._rng.integers(2**20, 2**30))
        length = len(player([None], range(first, first + 4))[0].times) / 4
        count = np.clip(
            player.effort.steps // length, _FEWEST_EPISODES, player.effort.most_episodes
        )
        self._seeds = list(range(first, first + int(count)))
        (played,) = player([None], self._seeds)
        self._of_planner = played.returns
        self._at_stake = played.at_stake
        self._slack = _AS_GOOD * played.at_stake
        self._conditions = Conditions(played.numbers[self._some(played.numbers, _KEPT)].T)
        self._examples = self._examples_from(played, _FROM_PLANNER)
        self._returns: dict[Node, dict[int, float]] = defaultdict(dict)  # by tree, and by seed
        self._losses: dict[Node, float] = {}  # in a tree's mean episode, by the action values
        self._from_leader = itertools.cycle([True, True, False])  # or else grown from nothing
        self._best = fit(None, self._examples, self._conditions, 1)
        self._best_mean = self._mean(self._best)
        self.next_size = 2

    def best(self, max_leaves: int) -> Node:
        """The search goes on from where the last call left it, until it matches the planner."""
        while self.next_size <= max_leaves:
            leader = self._leader_of_size(self.next_size)
            if self._mean(leader) > self._best_mean + self._slack / 4:
                self._best, self._best_mean = leader, self._mean(leader)
            # 2 to 8, and then 10, 12, 14, 16, 20, 24 and so on.
            self.next_size += 2 ** max(0, self.next_size.bit_length() - 3)
            gap = Paired(self._play(self._best, self._seeds), self._of_planner)
            if gap.gain + gap.standard_error <= self._slack:
                self.next_size = sys.maxsize
        return self._best

    @property
    def shortfall(self) -> float:
        """That of the best tree so far, in the episodes that chose it, as a share of the stake."""
        return (self._of_planner.mean() - self._best_mean) / (self._at_stake or 1)

    def _leader_of_size(self, size: int) -> Node:
        effort, leader = self._player.effort, self._best
        factor = size if size in (2, 4, 8) else 1  # most goes to the usual limits
        for number in range(factor * effort.rounds):
            trees = [self._fit(leader, size) for _ in range(effort.fitted)]
            if effort.nudged and number == 0 and factor > 1:
                # A smaller tree that nudges have polished would beat every new one, and stay.
                self._run(trees, self._seeds)
                leader = max(trees, key=self._mean)
                continue
            trees += [nudge(leader, self._conditions, self._rng) for _ in range(effort.nudged)]
            if effort.heats == 1:
                self._run(trees, self._seeds, min(self._best_mean, self._mean(leader)))
            for tree in trees:
                if self._wins(tree, leader):
                    leader = tree
        return leader

    def _fit(self, leader: Node, size: int) -> Node:
        examples = self._examples[self._some(self._examples, _FITTED)]
        return fit(leader if next(self._from_leader) else None, examples, self._conditions, size)

    def _wins(self, tree: Node, leader: Node) -> bool:
        """A race on the same seeds, which is cut short once the outcome is clear.

        Stepped episodes are few. Where they cannot tell, the losses do, which are far less noisy.
        """
        heats = self._player.effort.heats
        if heats == 1:
            return self._mean(tree) > self._mean(leader)
        heat = math.ceil(len(self._seeds) / heats)
        seeds = self._rng.permutation(self._seeds).tolist()
        for count in range(max(heat, 3), len(seeds) + heat, heat):
            pair = Paired(self._play(leader, seeds[:count]), self._play(tree, seeds[:count]))
            loses_less = self._losses[tree] < self._losses[leader]
            if not -pair.margin(0.9 if loses_less else 0.5) <= pair.gain <= pair.margin(0.99):
                return pair.gain > 0
        return loses_less if abs(pair.gain) <= pair.margin(0.9) else pair.gain > 0

    def _mean(self, tree: Node) -> float:
        return float(self._play(tree, self._seeds).mean())

    def _play(self, tree: Node, seeds: list[int]) -> np.ndarray:
        self._run([tree], seeds)
        return np.array([self._returns[tree][seed] for seed in seeds])

    def _run(self, trees: list[Node], seeds: list[int], floor: float = -math.inf) -> None:
        """Find their returns, unless those are known. A tree's first episodes add examples."""
        trees = [tree for tree in dict.fromkeys(trees) if {*seeds} - self._returns[tree].keys()]
        seeds = [seed for seed in seeds if any(seed not in self._returns[tree] for tree in trees)]
        if not trees:
            return
        all_played = self._player(trees, seeds, floor)
        for number, (tree, played) in enumerate(zip(trees, all_played, strict=True)):
            if number < self._player.effort.fitted and not self._returns[tree]:
                kept = self._examples[self._some(self._examples, _KEPT)]
                own = self._examples_from(played, _FROM_TREE)
                self._examples = kept + own
                per_step = losses_of(tree, own).mean() if len(own) else math.inf
                self._losses[tree] = per_step * len(played.times) / len(seeds)
            self._returns[tree].update(zip(seeds, played.returns, strict=True))

    def _some(self, rows: np.ndarray | Examples, count: int) -> np.ndarray:
        return self._rng.choice(len(rows), min(count, len(rows)), replace=False)

    def _examples_from(self, played: Played, count: int) -> Examples:
        plan = self._player.plan
        discretizer = plan.discretizer
        rows = self._some(played.numbers, count)
        numbers = played.numbers[rows]
        observations = list(unflatten(discretizer.observation_space, numbers))
        states, weights = discretizer.locate(discretizer.stack(observations))
        pairs = zip(played.times[rows].tolist(), states, strict=True)
        around = np.array([plan.predictor.table(t)[each] for t, each in pairs], float)
        is_known = weights.any(axis=1)  # the planner may never have seen a state
        scores, numbers = interpolate(around, weights)[is_known], numbers[is_known]
        allowed = scores > -np.inf
        losses = np.where(allowed, scores.max(axis=1, keepdims=True) - scores, 0)
        typical = losses.sum(axis=1, keepdims=True) / allowed.sum(axis=1, keepdims=True)
        bins = self._conditions.bins(numbers.T)
        return Examples(numbers, bins, np.where(allowed, losses, typical), allowed)
