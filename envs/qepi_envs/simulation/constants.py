"""The large things that an environment's steps leave alone, which snapshots can then share."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.simulation.attributes import members, parts
from qepi_envs.simulation.digests import Digest, digest, digest_in_full

_LARGE, _HUGE = 600, 2**16  # bytes
_MOST_OBJECTS = 300  # that are looked into
_EVERY_STEP_FOR = 100  # steps, since a change may soon be undone
_BYTES_PER_STEP = 8000  # that may be read again, to see that they are the same


class Unfaithful(Exception):
    """Snapshots taken so far cannot be trusted, so what was built on them must begin again."""


class Constants:
    """Everything large is taken for constant until it is seen to change. `within` is by id."""

    def __init__(self, env: gym.Env) -> None:
        self._watched: list[tuple[Any, Digest, dict[int, Any]]] = []
        self.within: dict[int, Any] = {}
        self._seen, self._next_look = set(map(id, parts(env))), 0
        self._may_lock = True
        self._watch(value for part in parts(env) for value in vars(part).values())

    def look(self, steps: int) -> None:
        """`review` now and then, as the steps mount up."""
        if steps >= self._next_look:
            size = sum(before.size for _, before, _ in self._watched)
            pause = steps // 4 if steps > _EVERY_STEP_FOR else 1
            self._next_look = steps + max(pause, size // _BYTES_PER_STEP)
            self.review()

    def review(self) -> None:
        """Raises `Unfaithful` if one has changed. Only its large members are watched from then."""
        same = [digest(value) == before for value, before, _ in self._watched]
        if not all(same):
            changed = [each[0] for each, kept in zip(self._watched, same, strict=True) if not kept]
            self._watched = [each for each, kept in zip(self._watched, same, strict=True) if kept]
            self._watch(member for value in changed for member in members(value).values())
            self._next_look = 0
            raise Unfaithful

    @contextmanager
    def locked(self) -> Iterator[None]:
        """No write to an array goes unseen, however soon it is undone: it fails.

        After a failure only huge arrays are still shared, with no lock, and it is `Unfaithful`.
        """
        arrays = [x for x, _, _ in self._watched if self._may_lock and _can_be_unlocked(x)]
        for array in arrays:
            array.flags.writeable = False
        try:
            yield
        except ModelError as error:
            if not arrays or error.__cause__ is None:
                raise
            self._may_lock, small = False, {id(x) for x in arrays if x.nbytes < _HUGE}
            self._watched = [each for each in self._watched if id(each[0]) not in small]
            self._watch(())
            raise Unfaithful from error
        finally:
            for array in sorted(arrays, key=lambda x: x.base is not None):  # bases before views
                array.flags.writeable = True

    def give_up(self) -> None:
        self._watched, self.within = [], {}

    def _watch(self, values: Iterable[Any]) -> None:
        for value in itertools.islice(values, _MOST_OBJECTS):
            if id(value) in self._seen or isinstance(value, int | float | str | gym.Space | None):
                continue
            self._seen.add(id(value))
            found, pickler = digest_in_full(value)
            if not found.stands_alone and len(self._seen) < _MOST_OBJECTS:
                self._watch(members(value).values())
            elif found.stands_alone and found.size >= _LARGE:
                inside = {key: each for key, (_, each) in pickler.memo.copy().items()}
                self._watched.append((value, found, inside))
        self.within = {key: each for *_, inside in self._watched for key, each in inside.items()}


def _can_be_unlocked(value: Any) -> bool:
    """NumPy refuses for an array that was unpickled into a `bytes`, writeable though it is."""
    if type(value) is np.ndarray and value.flags.writeable:
        with suppress(ValueError):
            value.flags.writeable = True
            return True
    return False
