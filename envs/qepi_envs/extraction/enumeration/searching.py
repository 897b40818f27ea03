"""Exploring by snapshots: breadth first from many resets, then more samples where it matters."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.extraction.enumeration.tally import Tally
from qepi_envs.simulation.game import Game
from qepi_envs.simulation.noise import moved, positions, repeater, unique
from qepi_envs.simulation.scenarios import first_scenario
from qepi_envs.simulation.snapshots import Camera, Snapshot
from qepi_envs.simulation.stepping import as_float, blame_step, reset

FIRST_SAMPLES = 8  # of a noisy step, while states are still being found
LEAST_SAMPLES, USUAL_SAMPLES = 16, 256
SAMPLING_STEPS = 200_000
_QUIET_STEPS, _QUIET_SAMPLES = 20_000, 4096  # for steps that draw noise, and have shown no effect
_BATCH = 1024  # steps, after which the generators are looked at

Job = tuple[int, Sequence[int], int]  # a state, some of its actions, and the samples of each


class Search:
    """All of a state's actions meet the same run of scenarios, so that noise favours none."""

    def __init__(self, camera: Camera, game: Game, tally: Tally, seed: int) -> None:
        self.camera, self.tally, self._game, self._seed = camera, tally, game, seed
        self.depths: dict[int, int] = {}  # the fewest steps to each state from which play goes on
        self.snapshots: dict[int, Snapshot] = {}  # of the first arrival, while it may be needed
        self.noisy: set[int] = set()  # the pairs whose step drew from a generator
        self.drawn: list[Any] = []  # those generators
        self._queue: deque[Job] = deque()
        self._shown: dict[int, Any] = {}  # observations, for messages
        self._actions = list(tally.layout.actions)

    def find_starts(self, samples: int | None) -> None:
        resets, least, env = 0, max(500, 20 * (samples or 0)), self.camera.env
        while resets < least + 20 * len(self.depths):  # enough to meet each of them, if even
            resets += 1
            observation, info = reset(env)
            state = self.tally.number(observation)
            self.tally.starts[state] += 1
            if state not in self.depths:
                self._arrive(env, state, observation, info, depth=0)
                self.tally.effort.spend(0, len(self.tally))

    def reach(self, samples: int = FIRST_SAMPLES) -> None:
        """Try every action in every state that is new."""
        tally = self.tally
        while self._queue:
            generators, batch, since = self.camera.generators, list[Job](), len(tally.pairs)
            before = positions(generators)
            self._sample(self._batch(self._queue, batch))
            self._spent(since, left=len(self._queue) * tally.n_actions)
            # One that is new to the camera may have been drawn from already.
            fresh = [each for each in self.camera.generators if each not in generators]
            if drawn := moved(generators, before) + fresh:
                tally.forget(since)
                self._sort_out(batch, drawn, samples)
            for state, legal, _ in batch:
                if not drawn or self.noisy.isdisjoint(state * tally.n_actions + a for a in legal):
                    del self.snapshots[state], self._shown[state]

    def sample_all(self, samples: int) -> None:
        """Bring each noisy pair up to `samples`, those of the states that this finds too."""
        while short := [pair for pair in sorted(self.noisy) if self.tally.counts[pair] < samples]:
            self._top_up(short, samples)
            self.reach(min(samples, FIRST_SAMPLES))

    def settle(self) -> None:
        """Sample enough to see rare risks, and then wherever the best action is still in doubt."""
        if not self.noisy:
            return
        tally, began = self.tally, len(self.tally.pairs)
        usual = int(np.clip(SAMPLING_STEPS / 2 / len(self.noisy), LEAST_SAMPLES, USUAL_SAMPLES))
        self.sample_all(usual)
        self._press_quiet_pairs()
        last = max(began + SAMPLING_STEPS, len(tally.pairs) + SAMPLING_STEPS // 4)
        while self._press_doubts(min(last - len(tally.pairs), SAMPLING_STEPS // 8)):
            self.reach()
            self.sample_all(usual)

    def _sort_out(self, batch: list[Job], drawn: list[Any], samples: int) -> None:
        """Something in these states drew noise. Find the steps that do, and sample those."""
        tally, noisy, since = self.tally, [], len(self.tally.pairs)
        for state, legal, _ in batch:
            for action in legal:
                before, start = positions(drawn), len(tally.pairs)
                self._sample([(state, [action], 1)])
                if used := moved(drawn, before):
                    tally.forget(start)
                    noisy.append(state * tally.n_actions + action)
                    self.drawn = unique([*self.drawn, *used])
        self._spent(since)
        self.noisy.update(noisy)
        self._top_up(noisy, samples)

    def _press_quiet_pairs(self) -> None:
        """A step that draws noise and always does the same may do something else, rarely."""
        varied = self.tally.varied().ravel()
        if quiet := [pair for pair in sorted(self.noisy) if not varied[pair]]:
            self._top_up(quiet, min(_QUIET_SAMPLES, _QUIET_STEPS // len(quiet)))
            self.reach()

    def _press_doubts(self, steps: int) -> bool:
        """Double the samples of the states with most at stake. False if there is no more to do."""
        if steps <= 0:
            return False
        tally, jobs, stakes = self.tally, deque[Job](), self.tally.doubts()
        worth = stakes.max(axis=1) / tally.per_pair(tally.counts).max(axis=1).clip(min=1)
        for state in np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)].tolist():
            contested = (state * tally.n_actions + np.flatnonzero(stakes[state])).tolist()
            pairs = [pair for pair in contested if pair in self.noisy]
            more = self._jobs(pairs, 2 * max((tally.counts[pair] for pair in pairs), default=0))
            jobs += more
            if (steps := steps - sum(count for *_, count in more)) <= 0:
                break
        return self._run(jobs) > 0

    def _top_up(self, pairs: Sequence[int], samples: int) -> None:
        self._run(self._jobs(pairs, samples))

    def _jobs(self, pairs: Sequence[int], samples: int) -> deque[Job]:
        n, counts = self.tally.n_actions, self.tally.counts
        return deque((p // n, [p % n], samples - counts[p]) for p in pairs if counts[p] < samples)

    def _run(self, jobs: deque[Job]) -> int:
        """In scenarios. Returns the steps that it took."""
        repeat, taken = repeater(self.drawn[-4:], self._seed, slow_too=False), self.tally.pairs
        began, steps = len(taken), sum(count for *_, count in jobs)
        while jobs:
            since = len(taken)
            self._sample(self._batch(jobs, []), repeat)
            self._spent(since, left=began + steps - len(taken))
        return steps

    def _batch(self, jobs: deque[Job], batch: list[Job]) -> Iterator[Job]:
        """Moves jobs to `batch`. The first batches are small, in case steps are slow."""
        taken = self.tally.pairs
        stop = len(taken) + min(_BATCH, 16 + len(taken))
        while jobs and len(taken) < stop:
            batch.append(job := jobs.popleft())
            yield job

    def _sample(self, jobs: Iterable[Job], repeat: Callable[[int], None] | None = None) -> None:
        """Nearly all of exploring's time goes here, so `raw_step` and `Tally.add` are in line."""
        tally, depths, clock, actions = self.tally, self.depths, self._game.clock, self._actions
        known, counts, n_actions, limit = tally.known, tally.counts, len(actions), clock.limit
        pairs, successors, rewards = tally.pairs, tally.successors, tally.rewards
        are_arrays = actions[0].ndim > 0
        for state, legal, count in jobs:
            restore, depth, turns = self.snapshots[state], depths[state] + 1, range(count)
            first, is_late = first_scenario(state) if repeat else 0, depth >= limit
            for number in legal:
                pair, action = state * n_actions + number, actions[number]
                for turn in turns:
                    env = restore()
                    if repeat:
                        repeat(first + counts[pair] + turn)
                    try:
                        seen, reward, terminated, truncated, info = env.step(
                            action.copy() if are_arrays else action
                        )
                    except Exception as error:
                        raise blame_step(action, self._shown[state], error) from error
                    try:
                        successor = known.get(seen.tobytes() if type(seen) is np.ndarray else seen)
                    except TypeError:
                        successor = None
                    if successor is None:
                        successor = tally.number(seen)
                    if terminated or truncated or is_late:
                        if clock.ended(depth, terminated, truncated):
                            successor = ~successor
                        else:
                            tally.cut(state, successor, depth)
                    elif successor not in depths:
                        self._arrive(env, successor, seen, info, depth)
                    pairs.append(pair)
                    successors.append(successor)
                    rewards.append(reward if type(reward) is float else as_float(reward))
                counts[pair] += count

    def _arrive(self, env: gym.Env, state: int, observation: Any, info: Any, depth: int) -> None:
        self.depths[state], self.snapshots[state] = depth, self.camera.take(env)
        self._shown[state], legal = observation, self._game.masks.legal(env, observation, info)
        self.tally.allow(state, legal)
        self._queue.append((state, legal, 1))

    def _spent(self, since: int, left: int = 0) -> None:
        self.tally.effort.spend(len(self.tally.pairs) - since, len(self.tally), left)
        self.camera.constants.look(self.tally.effort.done)
