"""The random generators that an environment draws from: protected, seeded, and watched."""

import os
import random
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np

from qepi_envs.simulation.common_random_numbers import STREAMS, noise_stream
from qepi_envs.simulation.shared_state import shared_state
from qepi_envs.simulation.traversal import Path, attributes, get, members, parts, put, traverse
from qepi_envs.simulation.wrappers import is_stock

T = TypeVar("T")

_DECLARED = ("action_space", "observation_space")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_GLOBAL = np.random.get_state.__self__, random.seed.__self__  # type: ignore[attr-defined]
_borrowing = threading.RLock()  # two threads would each put back what the other had seeded


def _renew_lock() -> None:
    global _borrowing
    _borrowing = threading.RLock()


if hasattr(os, "register_at_fork"):  # the thread that holds it does not go on in the child
    os.register_at_fork(after_in_child=_renew_lock)


def generator_types() -> tuple[type, ...]:
    """With torch's, if that has been imported."""
    of_torch = getattr(sys.modules.get("torch"), "Generator", None)
    return (*_GENERATORS, of_torch) if of_torch else _GENERATORS


def global_generators() -> list[Any]:
    """NumPy's and Python's, and torch's if that has been imported."""
    of_torch = getattr(sys.modules.get("torch"), "default_generator", None)
    return [*_GLOBAL, of_torch] if of_torch else [*_GLOBAL]


@contextmanager
def borrowed_generators(env: gym.Env, seed: int) -> Iterator[None]:
    """Seed the generators that copies share with the user, and then put them back as they were."""
    with ExitStack() as stack:
        if not is_stock(env):
            stack.enter_context(_borrowing)
            stack.enter_context(seeded(_shared(env), seed))
        yield


@contextmanager
def seeded(generators: list[Any], seed: int) -> Iterator[None]:
    """Their noise follows from `seed` in this block. Afterwards they are as they were before."""
    with restoring(generators):
        for number, generator in enumerate(generators):
            _reseed(generator, seed, number)
        yield


@contextmanager
def restoring(generators: list[Any]) -> Iterator[None]:
    """Afterwards, the generators are as they were before."""
    states = list(map(_get_state, generators))
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


class _ResetRule(NamedTuple):
    paths: list[Path]  # of the generators to keep
    seeds: random.Random | None  # for unseeded resets, if those take noise from the system


class Generators:
    """Those of a private copy. Its own are found by path, since a reset may replace them."""

    def __init__(self, env: gym.Env) -> None:
        self._env = env
        self._parts = parts(env)
        env.np_random  # noqa: B018  # it is made on first use
        self._paths = [path for path, value in attributes(env) if _is_generator(value)]
        spaces = (s for part in self._parts for s in (part.action_space, part.observation_space))
        declared = [space.np_random for space in spaces]
        held = dict(_within_spaces(attributes(env)))
        self._paths_in_spaces = list(held)
        self._of_spaces = unique([*declared, *held.values()])
        self.unusual = [*self._of_spaces, *_shared(env)]  # seldom drawn from, and slow to seed
        self._unusual_in_use: list[Any] = []
        self.reset_rule: _ResetRule | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker forks a simulator of its own, and need not import torch for this one."""
        return vars(self) | {"unusual": self._of_spaces, "_unusual_in_use": []}

    def own(self) -> list[Any]:
        return unique(filter(_is_generator, (get(self._parts, path) for path in self._paths)))

    def all(self) -> list[Any]:
        return [*self.own(), *self.unusual]

    def get_states(self) -> list[Any]:
        return list(map(_get_state, self.all()))

    def set_states(self, states: list[Any]) -> None:
        """Take over the `get_states` of another copy of the same environment."""
        generators = self.all()
        if len(generators) == len(states):  # else steps make generators, and cannot be repeated
            for generator, state in zip(generators, states, strict=True):
                _set_state(generator, state)

    def seed_private(self, seed: int) -> None:
        """Seed all that no other copy shares, whatever the user has drawn from the originals."""
        for number, generator in enumerate([*self.own(), *self._of_spaces], start=32):
            _reseed(generator, seed, number)

    def set_noise(self, number: int) -> None:
        """Common random numbers: within `controlling`, the same number gives the same noise."""
        common_noise([*self.own(), *self._unusual_in_use])(number)

    def controlling(self, trial: Callable[[], T]) -> T:
        """Run `trial`, and again if it draws from a generator that `set_noise` was ignoring."""
        ignored = [each for each in self.unusual if each not in self._unusual_in_use]
        before = positions(ignored)
        result = trial()
        if drawn := moved(ignored, before):
            self._unusual_in_use += drawn
            return self.controlling(trial)
        return result

    def make_resets_repeatable(self, seed: int) -> None:
        """Prepare for a reset that renews its generator, as `self.rng = default_rng(seed)` does.

        With no seed, that takes its noise from the system, so no build could be repeated. And with
        a new generator in each episode, two snapshots could not be given the same noise.
        """
        before = self.own()
        after_reset = []
        reseeded: list[Path] = []  # spaces, whose `seed` makes a new generator
        for _ in range(2):
            with restoring(self.unusual):
                self.seed_private(seed)
                with _keeping(self._parts, self._paths_in_spaces) as reseeded:
                    self._env.reset(seed=None)
                after_reset.append(positions(self.all()))
        seeds = random.Random(seed) if after_reset[0] != after_reset[1] else None
        if seeds or reseeded or self.own() != before:
            self.reset_rule = _ResetRule(self._paths + reseeded, seeds)
        self.reset(self._env, seed)

    def reset(self, env: gym.Env, seed: int | None) -> tuple[Any, Any]:
        """`env.reset`, after which the same generator objects go on where new ones would."""
        if self.reset_rule is None:
            return env.reset(seed=seed)
        paths, seeds = self.reset_rule
        if seeds and seed is None:
            seed = seeds.getrandbits(31)
        elif seeds:
            seeds.seed(f"after {seed}")  # `Random(seed)` may be the environment's own
        with _keeping(parts(env), paths):
            return env.reset(seed=seed)


def common_noise(
    generators: list[Any], seed: int = 0, only_quick: bool = False
) -> Callable[[int], None]:
    """A function that gives the generators the same noise whenever it gets the same number.

    Only PCG64, which is NumPy's default, can be set quickly.
    """
    quick = [each for each in generators if _kind(each)[1] is np.random.PCG64][:STREAMS]
    streams = [(each.bit_generator, noise_stream(seed, n)) for n, each in enumerate(quick)]
    slow = [] if only_quick else [each for each in generators if each not in quick]

    if len(streams) == 1 and not slow:  # the usual case, which runs before every sample
        ((only, stream),) = streams
        return lambda number: setattr(only, "state", stream[number])

    def set_noise(number: int) -> None:
        for bits, states in streams:
            bits.state = states[number]
        for index, generator in enumerate(slow):
            _reseed(generator, number, index)

    return set_noise


def holds_jax_key(env: gym.Env) -> bool:
    """A key is part of the state, so a step that is repeated from a snapshot repeats its noise."""
    return any(
        type(value).__module__.startswith(("jax.", "jaxlib."))
        and str(getattr(value, "dtype", "")).startswith(("key", "uint32"))
        for _, value in attributes(env)
    )


def unique(generators: Iterable[Any]) -> list[Any]:
    return list({id(each): each for each in generators}.values())


def positions(generators: Iterable[Any]) -> list[Any]:
    """For each generator, something that changes whenever it is drawn from."""
    return [_position(_get_state(generator)) for generator in generators]


def moved(generators: list[Any], before: list[Any]) -> list[Any]:
    """Those that have been drawn from since their `positions` were taken."""
    pairs = zip(generators, before, positions(generators), strict=True)
    return [generator for generator, then, now in pairs if then != now]


@contextmanager
def _keeping(roots: list[Any], paths: list[Path]) -> Iterator[list[Path]]:
    """If the block puts a new generator at a path, the old one comes back with the new one's state.

    Afterwards, the list that it gave holds those paths.
    """

    def find(path: Path) -> Any:
        with suppress(AttributeError, LookupError):  # what held it may be gone
            return get(roots, path)

    before = list(map(find, paths))
    renewed: list[Path] = []
    yield renewed
    for path, old in zip(paths, before, strict=True):
        new = find(path)
        if new is not old and _is_generator(new) and _kind(new) == _kind(old):
            _set_state(old, _get_state(new))
            put(roots, path, old)
            renewed.append(path)


def _shared(env: gym.Env) -> list[Any]:
    # The class's own action and observation spaces do not count, since each copy gets new ones.
    state = [(path, value) for path, value in shared_state(env) if path[-1] not in _DECLARED]
    named = [value for _, value in (*state, *_within_spaces(state)) if _is_generator(value)]
    return unique([*_GLOBAL, *named, *global_generators()])


def _within_spaces(found: Iterable[tuple[Path, Any]]) -> Iterator[tuple[Path, Any]]:
    """The generators of the spaces among these, and of their subspaces, which `sample` uses."""

    def members_of(_: Path, value: Any) -> Mapping[Any, Any]:
        if not isinstance(value, gym.Space):
            return members(value) if isinstance(value, dict | tuple) else {}
        if not isinstance(value, gym.spaces.Dict | gym.spaces.Tuple):  # these only pass it on
            value.np_random  # noqa: B018  # it is made on first use
        return vars(value)

    spaces = [(path, value) for path, value in found if isinstance(value, gym.Space)]
    inside = traverse(spaces, members_of, seen=set())
    return ((path, value) for path, value in inside if _is_generator(value))


def _kind(generator: Any) -> tuple[type, type]:
    return type(generator), type(getattr(generator, "bit_generator", None))


def _is_generator(value: Any) -> bool:
    return isinstance(value, generator_types()) and not isinstance(value, random.SystemRandom)


def _reseed(generator: Any, seed: int, number: int) -> None:
    combined = (seed * 64 + number) % 2**32
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)([seed, number]).state
    elif isinstance(generator, random.Random):
        generator.seed(combined)
    elif isinstance(generator, np.random.RandomState):
        try:
            generator.seed(combined)
        except TypeError:  # `seed` is only for its usual bit generator, MT19937
            bits = getattr(np.random, _get_state(generator)["bit_generator"])
            generator.set_state(bits([seed, number]).state)
    else:
        generator.manual_seed(combined)


def _position(state: Any) -> Any:
    """The state, in a form that `==` can compare."""
    if not isinstance(state, dict | tuple):  # a tensor
        return state.numpy().tobytes()
    if isinstance(state, tuple) or "inc" in state["state"]:
        return state
    numbers = [*state["state"].values(), *state.values()]
    return [np.asarray(each).tobytes() for each in numbers if not isinstance(each, dict | str)]


def _get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)
