"""Putting a copy of the environment in a state, and stepping it from there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from qepi_envs.mdp.interface import Interface, Outcomes
from qepi_envs.mdp.readout import flatten
from qepi_envs.simulation.attributes import parts
from qepi_envs.simulation.constants import Constants, Unfaithful
from qepi_envs.simulation.copying import private_copy
from qepi_envs.simulation.noise import Noise, moved, positions, repeater
from qepi_envs.simulation.snapshots import Rewinder, Snapshot
from qepi_envs.simulation.state import Setter
from qepi_envs.simulation.stepping import Step, blame, raw_step, reset

SetState = Callable[[gym.Env, np.ndarray], Any]
# How to clear what one probe left, such as CartPole's "already fallen". Only resets are sure to.
Way = Literal["reset", "rewind", "carry on"]

_WATCH_EVERY = 8  # probes, for noise, where resets draw some too


@dataclass
class Prober:
    """Batched dynamics by real steps. `env` must be a private copy."""

    env: gym.Env
    interface: Interface
    setter: Setter | SetState
    way: Way = "reset"
    hold: int = 1
    drawn: frozenset[int] = frozenset()  # the generators that steps drew from, by their place

    def but(self, **changes: Any) -> "Prober":
        return replace(self, **changes)

    def fresh(self, seed: int) -> "Prober":
        """With an environment and noise of its own."""
        other = self.but(env=private_copy(self.env))
        reset(other.env, seed)
        other.noise.seed_private(seed)
        return other

    @cached_property
    def noise(self) -> Noise:
        return Noise(self.env)

    def __call__(
        self, states: np.ndarray, action: Any, prepare: Callable[[int], Any] | None = None
    ) -> Outcomes:
        """`prepare(row)` is called just before that row's step, to choose its noise."""
        if self.way == "rewind":
            try:
                return self._by_rewinding(states, action, prepare)
            except Exception:  # the sure way does not fail, or else it names the cause
                self.way = "reset"
        rows, is_clear = [], False
        for row, state in enumerate(states):
            watch = not (row % _WATCH_EVERY or self.drawn or prepare)
            probe = partial(self._probe, state, action, prepare and partial(prepare, row), watch)
            if not is_clear or (outcome := probe())[2]:  # that end may be the clock's
                reset(self.env)
                outcome = probe()
            rows.append(outcome)
            is_clear = self.way == "carry on" and not outcome[2]
        found, rewards, ends = zip(*rows, strict=True)
        return self._as_states(found), np.array(rewards), np.array(ends)

    def in_scenarios(self, numbers: Sequence[int], seed: int) -> Callable[[int], None]:
        """For `prepare`: each row gets the noise of its scenario, wherever that is quickly done."""
        used = [each for place, each in enumerate(self.noise.own()) if place in self.drawn]
        repeat = repeater(used, seed, slow_too=False)
        return lambda row: repeat(numbers[row])

    def place(self, state: np.ndarray) -> None:
        if isinstance(self.setter, Setter):
            self.setter.write(self._roots, state)
            return
        state = np.rint(state).astype(int) if self.interface.counts else np.array(state, float)
        try:
            self.setter(self.env, state)
        except Exception as error:
            raise blame(f"set_state for state {state}", error) from error

    def _probe(self, state: np.ndarray, action: Any, prepare: Any, watch: bool) -> tuple[Any, ...]:
        self.place(state)
        if prepare:
            prepare()
        before = positions(watched := self.noise.own() if watch else [])
        seen, reward, terminated, truncated, _ = self._hold(action, state)
        self._note_noise(watched, before)
        by_setter = isinstance(self.setter, Setter) and self.setter.read(self._roots)
        return by_setter or self._numbers_in(seen), reward, terminated or truncated

    def _hold(self, action: Any, state: Any = None) -> Step:
        total = 0.0
        for _ in range(self.hold):
            seen, reward, terminated, truncated, info = raw_step(self.env, action, state)
            total += reward
            if terminated or truncated:
                break
        return seen, total, terminated, truncated, info

    def _by_rewinding(self, states: np.ndarray, action: Any, prepare: Any) -> Outcomes:
        """The same as `_probe`, with all that can be moved out of the loop."""
        rewind, constants = self._rewinding
        rewind()
        rows, write, holder, count = states, self.place, None, len(states)
        read: Any = lambda seen: [self._numbers_in(seen)]  # noqa: E731
        if isinstance(self.setter, Setter):
            rows, write, read, holder = self.setter.in_bulk(self._roots, states)
        step: Any = self.env.step if self.hold == 1 else self._hold
        actions = list(np.repeat(action[None], count, 0)) if action.ndim else [action] * count
        before = positions(watched := [] if prepare else [*self.noise.own(), *self.noise.unusual])
        found, rewards, ends = list[Any](), [], []
        for row, values in enumerate(rows):
            rewind()
            write(values)
            if prepare:
                prepare(row)
            seen, reward, terminated, truncated, _ = step(actions[row])
            found += read(seen if holder is None else holder)
            rewards.append(reward)
            ends.append(terminated or truncated)
        constants.review()
        self._note_noise(watched, before)
        paid, ended = np.array(rewards, float).reshape(count), np.array(ends, bool).reshape(count)
        if isinstance(self.setter, Setter):
            return self.setter.states_from(found, count), paid, ended
        return self._as_states(found), paid, ended

    def _note_noise(self, watched: list[Any], before: list[Any]) -> None:
        self.drawn |= {watched.index(each) for each in moved(watched, before)}

    @cached_property
    def _rewinding(self) -> tuple[Snapshot, Constants]:
        if isinstance(self.setter, Setter) and (self.setter.simulated or self.setter.has_views):
            raise Unfaithful
        reset(self.env)
        constants = Constants(self.env)
        return Rewinder(self.env, constants).take(self.env), constants

    @cached_property
    def _roots(self) -> list[Any]:
        return parts(self.env)

    def _numbers_in(self, observation: Any) -> np.ndarray:
        return flatten(self.interface.observation_space, observation)

    def _as_states(self, found: Sequence[Any]) -> np.ndarray:
        rows = np.array(found)
        return rows if isinstance(self.setter, Setter) else self.interface.states_of(rows)
