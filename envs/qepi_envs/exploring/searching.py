"""Exploring by snapshots: breadth first from many resets, then more samples where it matters."""

import math
from collections import deque
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.exploring.tally import Outcome, Tally
from qepi_envs.handling.snapshots import Camera, Snapshot
from qepi_envs.handling.stepping import raw_step, reset
from qepi_envs.mdp.rough import Rough

FIRST_SAMPLES = 8  # of a noisy step, while states are still being found
LEAST_SAMPLES, USUAL_SAMPLES, MOST_SAMPLES = 32, 256, 8192
SAMPLING_STEPS = 300_000
_QUIET_STEPS, _QUIET_SAMPLES = 20_000, 4096  # for steps that draw noise, and have shown no effect


class Arrival(NamedTuple):
    """How a state was first reached."""

    snapshot: Snapshot
    observation: Any
    steps: int
    actions: list[int]  # those that it allows


class Search:
    def __init__(self, camera: Camera, tally: Tally, limit: int | None) -> None:
        self.env, self.camera, self.tally, self.limit = camera.env, camera, tally, limit or math.inf
        self.arrivals: dict[int, Arrival] = {}  # for the states from which play goes on
        self.noisy: set[int] = set()  # the pairs whose step drew from a generator
        self._queue: deque[int] = deque()

    def find_starts(self, samples: int | None) -> None:
        resets, least = 0, max(500, 20 * (samples or 0))
        while resets < least + 20 * len(self.arrivals):  # enough to meet each of them, if even
            resets += 1
            observation = reset(self.env)
            state = self.tally.number(observation)
            self.tally.starts[state] += 1
            self.arrive(self.env, state, observation, steps=0)

    def arrive(self, env: gym.Env, state: int, observation: Any, steps: int) -> None:
        if state not in self.arrivals:
            snapshot = self.camera.take(env)
            self.arrivals[state] = Arrival(
                snapshot, observation, steps, self.tally.open(state, env)
            )
            self._queue.append(state)

    def reach(self, samples: int) -> None:
        """Try every action in every state that is new."""
        tally = self.tally
        while self._queue:
            state = self._queue.popleft()
            tally.effort.require_room(len(tally))
            snapshot, _, _, actions = self.arrivals[state]
            before = snapshot.noise_drawn()
            for pair in (state * tally.n_actions + action for action in actions):
                self._sample(pair, 1)
                if snapshot.noise_drawn() != before:
                    self.noisy.add(pair)
                    self._sample(pair, samples - 1)
                    before = snapshot.noise_drawn()

    def sample_all(self, samples: int) -> bool:
        """Bring each noisy pair up to `samples`. False if time ran out."""
        counts = self.tally.counts
        while short := sorted(pair for pair in self.noisy if counts[pair] < samples):
            for pair in short:  # by doubling, so that all have their share if time runs out
                if self.tally.effort.overdue:
                    return False
                self._sample(pair, min(counts[pair], samples - counts[pair]))
            self.reach(min(samples, FIRST_SAMPLES))
        return True

    def settle(self) -> bool:
        """Sample enough to see rare risks, and then wherever the best action is still in doubt."""
        if not self.noisy:
            return True
        tally, last_step = self.tally, self.tally.effort.steps + SAMPLING_STEPS
        usual = int(np.clip(SAMPLING_STEPS / 2 / len(self.noisy), LEAST_SAMPLES, USUAL_SAMPLES))
        if self.sample_all(usual):
            self._press_quiet_pairs()
        last_step = max(last_step, tally.effort.steps + SAMPLING_STEPS // 6)
        while self.sample_all(usual):
            doubtful, left = self._doubtful(), last_step - tally.effort.steps
            if not doubtful or left <= 0:
                return True
            costs = np.cumsum([tally.counts[pair] for pair in doubtful])
            for pair in doubtful[: 1 + costs.searchsorted(min(left, SAMPLING_STEPS // 16))]:
                if tally.effort.overdue:
                    return False
                self._sample(pair, tally.counts[pair])
            self.reach(FIRST_SAMPLES)
        return False

    def _press_quiet_pairs(self) -> None:
        """A step that draws noise and always does the same may do something else, rarely."""
        tally, varied = self.tally, self.tally.reward_variances().ravel() > 0
        quiet = [p for p in sorted(self.noisy) if len(tally.outcomes[p]) == 1 and not varied[p]]
        for pair in quiet:
            if not tally.effort.overdue:
                samples = min(_QUIET_SAMPLES, _QUIET_STEPS // len(quiet))
                self._sample(pair, samples - tally.counts[pair])
        self.reach(FIRST_SAMPLES)

    def _doubtful(self) -> list[int]:
        """The noisy pairs that may be the best of their state, beside another that may.

        Those come first whose error would cost most, in the states that episodes pass through.
        """
        tally = self.tally
        rough, counts = Rough(tally.model()), tally.per_pair(tally.counts).clip(min=1)
        errors = 3 * np.sqrt((rough.variances() + tally.reward_variances()) / counts)
        could_be_best = rough.q + errors >= (rough.q - errors).max(axis=1, keepdims=True)
        contested = could_be_best & (could_be_best.sum(axis=1, keepdims=True) > 1)
        matters = errors > 1e-3 * np.abs(rough.values).max()
        pairs = np.flatnonzero(contested & matters & (counts < MOST_SAMPLES))
        stakes = (rough.visits(np.array(tally.starts, float))[:, None] * errors).ravel()[pairs]
        ranked = pairs[np.argsort(-stakes, kind="stable")]
        return [pair for pair in ranked.tolist() if pair in self.noisy]

    def _sample(self, pair: int, count: int) -> None:
        tally = self.tally
        state, action = divmod(pair, tally.n_actions)
        arrival = self.arrivals[state]
        for _ in range(count):
            env = arrival.snapshot.restore()
            step = raw_step(env, tally.layout.actions[action], arrival.observation)
            observation, reward, terminated, truncated = step
            successor = tally.number(observation)
            tally.effort.step()
            tally.add(pair, Outcome(successor, reward, terminated))
            if terminated:
                continue
            if truncated or arrival.steps + 1 >= self.limit:
                tally.cut(state, successor, arrival.steps + 1)
            else:
                self.arrive(env, successor, observation, arrival.steps + 1)
