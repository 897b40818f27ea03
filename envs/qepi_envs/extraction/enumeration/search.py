"""Enumeration by snapshots: breadth first from many resets, then more samples where it matters."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.extraction.enumeration.counts import USUAL_SAMPLES, TransitionCounts
from qepi_envs.simulation.common_random_numbers import first_noise
from qepi_envs.simulation.generators import common_noise, moved, positions, unique
from qepi_envs.simulation.runner import as_float
from qepi_envs.simulation.simulator import Simulator, blame_step
from qepi_envs.simulation.snapshots import Snapshot
from qepi_envs.simulation.step_counter import count_steps, require_steps

FIRST_SAMPLES = 8  # of a noisy step, while states are still being found
SAMPLING_STEPS = 200_000
_LEAST_SAMPLES = 16
_QUIET_STEPS = 20_000  # for all the pairs that draw noise, and have shown no effect of it
_QUIET_SAMPLES = 4096
_BATCH = 1024  # steps, after which the generators are looked at


class _Job(NamedTuple):
    state: int
    actions: Sequence[int]
    samples: int  # of each


class Search:
    """A state's actions are sampled with common random numbers, so that noise favours none."""

    def __init__(self, simulator: Simulator, counts: TransitionCounts, seed: int) -> None:
        self.counts = counts
        self.depths: dict[int, int] = {}  # the fewest steps to each state that episodes go on from
        self.snapshots: dict[int, Snapshot] = {}  # of the first arrival, while it may be needed
        self.noisy: set[int] = set()  # the pairs whose step drew from a generator
        self.drawn: list[Any] = []  # those generators
        self._simulator = simulator
        self._seed = seed
        self._queue: deque[_Job] = deque()
        self._observations: dict[int, Any] = {}  # for messages
        self._actions = list(simulator.actions)

    def find_starts(self, samples: int | None) -> None:
        simulator = self._simulator
        least = max(500, 20 * (samples or 0))
        resets = 0
        # Enough to meet each, if all are as likely.
        while (left := least + 20 * len(self.depths) - resets) > 0:
            resets += 1
            if resets > least:
                require_steps(left)
                count_steps(0, other_work=1)  # or endless starts would be beyond any budget
            simulator.reset()
            state = self.counts.number(simulator.observation)
            self.counts.starts[state] += 1
            if state not in self.depths:
                self._arrive(simulator.env, state, simulator.observation, simulator.info, depth=0)
                self.counts.budget.spend(0, len(self.counts))

    def expand(self, samples: int = FIRST_SAMPLES) -> None:
        """Try every action in every state that is new."""
        counts = self.counts
        while self._queue:
            generators = self._simulator.reachable_generators()
            before = positions(generators)
            since = len(counts.pairs)
            batch: list[_Job] = []
            self._sample(self._take_batch(self._queue, batch))
            self._spend(since, left=len(self._queue) * counts.n_actions)
            # A generator that is new to the snapshots may have been drawn from already.
            new = [
                each for each in self._simulator.reachable_generators() if each not in generators
            ]
            drawn = moved(generators, before) + new
            if drawn:
                counts.forget(since)
                self._find_noisy_pairs(batch, drawn, samples)
            for state, legal, _ in batch:
                if not drawn or self.noisy.isdisjoint(state * counts.n_actions + a for a in legal):
                    del self.snapshots[state], self._observations[state]

    def sample_all(self, samples: int) -> None:
        """Bring each noisy pair up to `samples`, those of the states that this finds too."""
        while jobs := self._jobs(sorted(self.noisy), samples):
            self._run(jobs)
            self.expand(min(samples, FIRST_SAMPLES))

    def sample_adaptively(self) -> None:
        """Sample enough to see rare risks, and then wherever the best action is still in doubt."""
        if not self.noisy:
            return
        taken = self.counts.pairs
        began = len(taken)
        usual = int(np.clip(SAMPLING_STEPS / 2 / len(self.noisy), _LEAST_SAMPLES, USUAL_SAMPLES))
        self.sample_all(usual)
        self._sample_quiet_pairs()
        last = max(began + SAMPLING_STEPS, len(taken) + SAMPLING_STEPS // 4)
        while jobs := self._jobs_in_doubt(min(last - len(taken), SAMPLING_STEPS // 8)):
            self._run(jobs)
            self.expand()
            self.sample_all(usual)

    def _find_noisy_pairs(self, batch: list[_Job], drawn: list[Any], samples: int) -> None:
        """Something in these states drew noise. Find the steps that do, and sample those."""
        counts = self.counts
        since = len(counts.pairs)
        noisy = []
        for state, legal, _ in batch:
            for action in legal:
                before = positions(drawn)
                self._sample([_Job(state, [action], 1)])
                if used := moved(drawn, before):
                    counts.forget(len(counts.pairs) - 1)
                    noisy.append(state * counts.n_actions + action)
                    self.drawn = unique([*self.drawn, *used])
        self._spend(since)
        self.noisy.update(noisy)
        self._run(self._jobs(noisy, samples))

    def _sample_quiet_pairs(self) -> None:
        """A step that draws noise and always does the same may do something else, rarely."""
        varied = self.counts.varied().ravel()
        if quiet := [pair for pair in sorted(self.noisy) if not varied[pair]]:
            self._run(self._jobs(quiet, min(_QUIET_SAMPLES, _QUIET_STEPS // len(quiet))))
            self.expand()

    def _jobs_in_doubt(self, steps: int) -> deque[_Job]:
        """About `steps` of work, which doubles the samples of the states with most at stake."""
        counts = self.counts
        jobs: deque[_Job] = deque()
        if steps <= 0:
            return jobs
        stakes = counts.stakes()
        worth = stakes.max(axis=1) / counts.per_pair(counts.samples).max(axis=1).clip(min=1)
        for state in np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)].tolist():
            contested = (state * counts.n_actions + np.flatnonzero(stakes[state])).tolist()
            pairs = [pair for pair in contested if pair in self.noisy]
            more = self._jobs(pairs, 2 * max((counts.samples[pair] for pair in pairs), default=0))
            jobs += more
            steps -= sum(job.samples for job in more)
            if steps <= 0:
                break
        return jobs

    def _jobs(self, pairs: Sequence[int], samples: int) -> deque[_Job]:
        """What it takes to bring these pairs up to `samples`."""
        n = self.counts.n_actions
        have = self.counts.samples
        return deque(_Job(p // n, [p % n], samples - have[p]) for p in pairs if have[p] < samples)

    def _run(self, jobs: deque[_Job]) -> None:
        set_noise = common_noise(self.drawn[-4:], self._seed, only_quick=True)
        taken = self.counts.pairs
        last = len(taken) + sum(job.samples for job in jobs)
        while jobs:
            since = len(taken)
            self._sample(self._take_batch(jobs, []), set_noise)
            self._spend(since, left=last - len(taken))

    def _take_batch(self, jobs: deque[_Job], batch: list[_Job]) -> Iterator[_Job]:
        """Moves jobs to `batch` one by one. Early batches are small, in case steps are slow."""
        taken = self.counts.pairs
        stop = len(taken) + min(_BATCH, 16 + len(taken))
        while jobs and len(taken) < stop:
            batch.append(jobs.popleft())
            yield batch[-1]

    def _sample(self, jobs: Iterable[_Job], set_noise: Callable[[int], None] | None = None) -> None:
        """Nearly all the time goes here, so `Simulator.step` and `counts.add` are inlined."""
        counts = self.counts
        known = counts.by_quick_key
        pairs = counts.pairs
        successors = counts.successors
        rewards = counts.rewards
        depths = self.depths
        limits = self._simulator.limits
        are_arrays = self._actions[0].ndim > 0
        for state, legal, samples in jobs:
            restore = self.snapshots[state]
            depth = depths[state] + 1
            is_late = depth >= limits.wrapper
            first = first_noise(state) if set_noise else 0
            count_steps(len(legal) * samples)
            for number in legal:
                pair = state * counts.n_actions + number
                action = self._actions[number]
                so_far = counts.samples[pair]
                for sample in range(so_far, so_far + samples):
                    env = restore()
                    if set_noise:
                        set_noise(first + sample)
                    try:
                        seen, reward, terminated, truncated, info = env.step(
                            action.copy() if are_arrays else action
                        )
                    except Exception as error:
                        raise blame_step(action, self._observations[state], error) from error
                    try:
                        successor = known.get(seen.tobytes() if type(seen) is np.ndarray else seen)
                    except TypeError:
                        successor = None
                    if successor is None:
                        successor = counts.number(seen)
                    if terminated or truncated or is_late:
                        if limits.is_terminal(depth, terminated, truncated):
                            successor = ~successor
                        else:
                            counts.time_out(state, successor, depth)
                    elif successor not in depths:
                        self._arrive(env, successor, seen, info, depth)
                    pairs.append(pair)
                    successors.append(successor)
                    rewards.append(reward if type(reward) is float else as_float(reward))
                counts.samples[pair] = so_far + samples

    def _arrive(self, env: gym.Env, state: int, observation: Any, info: Any, depth: int) -> None:
        simulator = self._simulator
        self.depths[state] = depth
        self.snapshots[state] = simulator.snapshots.take(env)
        self._observations[state] = observation
        legal = simulator.masks.legal(env, observation, info) or range(len(self._actions))
        self.counts.allow(state, legal)
        self._queue.append(_Job(state, legal, 1))

    def _spend(self, since: int, left: int = 0) -> None:
        budget = self.counts.budget
        budget.spend(len(self.counts.pairs) - since, len(self.counts), left)
        self._simulator.snapshots.constants.review_if_due(budget.done)
