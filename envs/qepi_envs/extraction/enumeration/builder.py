"""State enumeration: by snapshots if they work and observations hide nothing, else by rollouts."""

import math
from typing import Any

import numpy as np

from qepi_envs.extraction.draft import DraftSolution
from qepi_envs.extraction.enumeration.aliasing import Aliasing, find_aliasing, is_deterministic
from qepi_envs.extraction.enumeration.budget import Budget
from qepi_envs.extraction.enumeration.counts import TransitionCounts
from qepi_envs.extraction.enumeration.rollouts import count_in_rollouts
from qepi_envs.extraction.enumeration.search import FIRST_SAMPLES, Search
from qepi_envs.extraction.model import Model, SamplingLoss
from qepi_envs.extraction.source import Source
from qepi_envs.mdp.discretizer import IndexDiscretizer
from qepi_envs.simulation.constants import Constants, StaleSnapshots
from qepi_envs.simulation.copying import CopyError
from qepi_envs.simulation.dynamics import HiddenState
from qepi_envs.simulation.evaluator import Evaluator, GreedyPolicy, Shortfall
from qepi_envs.simulation.generators import holds_jax_key
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.snapshots import InPlaceSnapshots, NeedsPickling, PickledSnapshots
from qepi_envs.simulation.time_limit import limits_under_policy

_RESTARTS = 8  # for things that seemed constant, before snapshots share nothing
_ROLLOUT_STEPS = 200_000
_ALIASED_STEPS = 10_000  # counting cannot make up for hidden state that moves, so it gets few


def enumerate_states(source: Source, samples: int | None) -> Model:
    """`samples` is per noisy state and action. With None, each gets as many as it needs."""
    options = source.options
    with source.simulator(options.seed) as simulator, Budget(options.max_states, samples) as budget:
        return _Enumeration(source, simulator, budget, samples).run()


class _Enumeration:
    def __init__(
        self, source: Source, simulator: Simulator, budget: Budget, samples: int | None
    ) -> None:
        self._simulator = simulator
        self._budget = budget
        self._samples = samples
        self._seed = source.options.seed
        self._has_keyed_noise = holds_jax_key(simulator.env) and source.rollout().varies()
        self._discretizer = IndexDiscretizer(
            observation_space=source.env.observation_space,
            action_space=source.env.action_space,
            actions=source.actions,
            idle_action=source.idle_action,
            keys=np.zeros(0, np.uint64),
        )

    def run(self) -> Model:
        if self._has_keyed_noise:
            return self._finish(self._count(_ROLLOUT_STEPS), noisy=True)
        constants = Constants(self._simulator.env)
        kinds = [InPlaceSnapshots, PickledSnapshots]
        restarts = 0
        while kinds:
            try:
                with constants.locked():
                    if self._simulator.use_snapshots(kinds[0](constants)):
                        return self._by_search()
                del kinds[0]
            except (NeedsPickling, CopyError):
                del kinds[0]
            except StaleSnapshots:
                restarts += 1
                if restarts == _RESTARTS:
                    constants.share_nothing()
        return self._by_rollouts()

    def _by_rollouts(self) -> Model:
        counts = self._count(_ROLLOUT_STEPS)
        # With no noise to explain them, two results of one step show state that no copy holds.
        if not (counts.varied().any() and is_deterministic(self._simulator)):
            return self._finish(counts, noisy=True)
        if self._detect_time_limit(counts):
            return self._by_rollouts()
        return self._finish(counts, noisy=False, hidden_state=HiddenState.ALIASED)

    def _by_search(self) -> Model:
        simulator = self._simulator
        counts = TransitionCounts(self._discretizer, self._budget)
        search = Search(simulator, counts, self._seed)
        search.find_starts(self._samples)
        search.expand(min(FIRST_SAMPLES, self._samples or FIRST_SAMPLES))
        aliasing = find_aliasing(simulator, search)
        simulator.snapshots.constants.review()
        hidden_state = None
        if aliasing.in_successor or aliasing.in_reward:
            if not simulator.use_snapshots(simulator.snapshots, steps=600):  # they fail, but rarely
                raise NeedsPickling
            if aliasing.in_successor and self._detect_time_limit(counts):
                return self._by_search()
            if model := self._despite_aliasing(search, aliasing):
                return model
            hidden_state = HiddenState.HARMLESS
        if self._samples:
            search.sample_all(self._samples)
        else:
            search.sample_adaptively()
        simulator.snapshots.constants.review()
        return self._finish(counts, bool(search.noisy), hidden_state)

    def _detect_time_limit(self, counts: TransitionCounts) -> bool:
        """Adopt a time limit that only a policy which avoids every end meets, if there is one."""
        simulator = self._simulator
        if simulator.limits.own < math.inf or not counts.has_ends:
            return False
        store = counts.model()
        surviving = DraftSolution(store, rewards=np.where(store.rewards > -np.inf, 1.0, -np.inf))
        policy = GreedyPolicy(store.discretizer, [surviving.q])
        simulator.limits = limits_under_policy(simulator, policy.act)
        return simulator.limits.own < math.inf

    def _despite_aliasing(self, search: Search, aliasing: Aliasing) -> Model | None:
        """A model for aliased states, or None if the search's own predicts real returns well."""
        first = self._finish(search.counts, bool(search.noisy), HiddenState.ALIASED)
        shortfall = self._shortfall(first)
        if not (shortfall.is_clear or aliasing.for_the_better):
            return None
        if not aliasing.in_successor and not is_deterministic(self._simulator):
            # It only sways rewards, like a dealer's card. The mean will do.
            can_branch = isinstance(self._simulator.snapshots, InPlaceSnapshots)
            counts = self._count(_ROLLOUT_STEPS, search.drawn if can_branch else None)
            return self._finish(counts, noisy=True, hidden_state=HiddenState.HARMLESS)
        counts = self._count(_ALIASED_STEPS)
        averaged = self._finish(counts, noisy=True, hidden_state=HiddenState.ALIASED)
        return averaged if self._shortfall(averaged).earned > shortfall.earned else first

    def _count(self, steps: int, drawn: list[Any] | None = None) -> TransitionCounts:
        counts = TransitionCounts(self._discretizer, self._budget)
        count_in_rollouts(self._simulator, counts, self._samples, self._seed, steps, drawn)
        return counts

    def _shortfall(self, model: Model) -> Shortfall:
        draft = DraftSolution(model.store)
        policy = GreedyPolicy(model.store.discretizer, [draft.q])
        evaluator = Evaluator(self._simulator, model.store.discretizer)
        evaluator.episodes(policy, 10)
        evaluator.budget = 3000
        episodes = evaluator.episodes(policy, 300)
        value_range = np.ptp(draft.values)
        return evaluator.shortfall(
            model.store, policy, episodes, value_range, model.noisy_reward_range
        )

    def _finish(
        self, counts: TransitionCounts, noisy: bool, hidden_state: HiddenState | None = None
    ) -> Model:
        rewards = np.array(counts.rewards)
        samples = counts.per_pair(counts.samples)
        has_choice = (samples > 0).sum(axis=1).max() > 1
        all_equal = counts.is_endless and np.ptp(rewards) == 0 and has_choice
        sampling_loss = None
        if noisy and hidden_state is not HiddenState.ALIASED:
            draft = DraftSolution(counts.model())
            sizes = counts.means(np.abs(rewards))
            starts = np.array(counts.starts, float)
            sampling_loss = SamplingLoss.of(draft, counts.errors(draft), sizes, samples, starts)
        return Model(
            counts.model(final=True),
            self._simulator.limits,
            steps=self._budget.done,
            noisy=noisy,
            reward_range=np.ptp(rewards),
            hidden_state=hidden_state,
            sampling_loss=sampling_loss,
            all_policies_equal=bool(all_equal),
            nan_observation=next(
                (shown for state, shown in counts.with_nan.items() if samples[state].any()), None
            ),
        )
