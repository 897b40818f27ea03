"""The generators that an environment draws from: kept from harm, seeded, and watched."""

import random
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from qepi_envs.simulation.attributes import get, parts, walk
from qepi_envs.simulation.layers import is_stock
from qepi_envs.simulation.scenarios import STREAMS, scenarios
from qepi_envs.simulation.surroundings import outside

T = TypeVar("T")

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

_GLOBAL = np.random.mtrand._rand, random.seed.__self__  # type: ignore[attr-defined]  # noqa: SLF001
_BORROWING = threading.RLock()  # two threads would each put back what the other had seeded


@contextmanager
def borrowed_noise(env: gym.Env, seed: int) -> Iterator[None]:
    """Seed the generators that copies share with the user, and then put them back as they were."""
    with ExitStack() as stack:
        if not is_stock(env):
            stack.enter_context(_BORROWING)
            stack.enter_context(kept(shared := _shared(env)))
            for number, generator in enumerate(shared):
                reseed(generator, seed, number)
            if torch := sys.modules.get("torch"):
                stack.enter_context(torch.random.fork_rng(devices=[]))
                torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def kept(generators: list[Any]) -> Iterator[None]:
    """Afterwards they are as they were before."""
    states = list(map(_get_state, generators))
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


class Noise:
    """The generators of a private copy. Its own are kept by path, since resets may replace them."""

    def __init__(self, env: gym.Env) -> None:
        self._parts = parts(env)
        env.np_random  # noqa: B018  # it is made on first use
        self.paths = [path for path, value in walk(env) if _is_generator(value)]
        spaces = (s for part in self._parts for s in (part.action_space, part.observation_space))
        self._of_spaces = unique(space.np_random for space in spaces)
        self.unusual = [*self._of_spaces, *_shared(env)]  # seldom drawn from, and slow to seed
        self._in_use: list[Any] = []

    def own(self) -> list[Any]:
        return unique(filter(_is_generator, (get(self._parts, path) for path in self.paths)))

    def seed_private(self, seed: int) -> None:
        """All that no other copy shares, whatever the user has drawn from the originals."""
        for number, generator in enumerate([*self.own(), *self._of_spaces], start=32):
            reseed(generator, seed, number)

    def repeat(self, number: int) -> None:
        """Within `steadily`, the same number is followed by the same noise."""
        repeater([*self.own(), *self._in_use])(number)

    def steadily(self, trial: Callable[[], T]) -> T:
        """Run `trial`, and again if it draws from a generator that `repeat` has been ignoring."""
        idle = [each for each in self.unusual if each not in self._in_use]
        before, result = positions(idle), trial()
        if drawn := moved(idle, before):
            self._in_use += drawn
            return self.steadily(trial)
        return result


def unique(generators: Iterable[Any]) -> list[Any]:
    return list({id(each): each for each in generators}.values())


def reseed(generator: Any, seed: int, number: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)([seed, number]).state
    else:
        generator.seed((seed * 64 + number) % 2**32)


def hand_over(new: Any, old: Any) -> bool:
    """Have `old` go on where `new` would, if it is another generator of the same kind."""
    kinds = {(type(each), type(getattr(each, "bit_generator", None))) for each in (new, old)}
    if new is old or len(kinds) > 1 or not _is_generator(new):
        return False
    _set_state(old, _get_state(new))
    return True


def repeater(generators: list[Any], seed: int = 0, slow_too: bool = True) -> Callable[[int], None]:
    """Gives the generators the noise of a numbered scenario. Only PCG64 takes one quickly."""
    quick = [each for each in generators if _is_pcg(each)][:STREAMS]
    streams = [(each.bit_generator, scenarios(seed, n)) for n, each in enumerate(quick)]
    slow = [each for each in generators if slow_too and each not in quick]

    if len(streams) == 1 and not slow:  # the usual case, which runs before every sample
        ((only, runs),) = streams
        return lambda number: setattr(only, "state", runs[number])

    def repeat(number: int) -> None:
        for bits, states in streams:
            bits.state = states[number]
        for index, generator in enumerate(slow):
            reseed(generator, number, index)

    return repeat


def positions(generators: Iterable[Any]) -> list[Any]:
    """For each, something that changes whenever it is drawn from."""
    return [_position(_get_state(generator)) for generator in generators]


def moved(generators: list[Any], before: list[Any]) -> list[Any]:
    pairs = zip(generators, before, positions(generators), strict=True)
    return [generator for generator, then, now in pairs if then != now]


def _shared(env: gym.Env) -> list[Any]:
    return unique([*_GLOBAL, *(value for _, value in outside(env) if _is_generator(value))])


def _is_pcg(generator: Any) -> bool:
    return type(getattr(generator, "bit_generator", None)) is np.random.PCG64


def _is_generator(value: Any) -> bool:
    return isinstance(value, GENERATORS) and not isinstance(value, random.SystemRandom)


def _position(state: Any) -> Any:
    if isinstance(state, tuple) or "inc" in state["state"]:
        return state
    numbers = [*state["state"].values(), *state.values()]
    return [np.asarray(each).tobytes() for each in numbers if not isinstance(each, dict | str)]


def _get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    is_legacy = isinstance(generator, np.random.RandomState)
    return generator.get_state(legacy=False) if is_legacy else generator.getstate()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        generator.setstate(state)
