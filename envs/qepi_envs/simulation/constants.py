"""The large things that an environment's steps leave alone, which snapshots can then share."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.simulation.digests import Digest, digest, digest_with_contents
from qepi_envs.simulation.traversal import Path, members, parts, traverse

_LARGE_BYTES = 600
_HUGE_BYTES = 2**16
_MOST_OBJECTS = 300  # that are looked into
_EVERY_STEP_FOR = 100  # steps, since a change may soon be undone
_BYTES_PER_STEP = 8000  # that may be read again, to see that they are the same


class StaleSnapshots(Exception):
    """The snapshots so far cannot be trusted, so what was built on them must begin again."""


class _Constant(NamedTuple):
    value: Any
    digest: Digest
    contents: dict[int, Any]  # every object within it, by id


class Constants:
    """Everything large is taken for constant until it is seen to change."""

    def __init__(self, env: gym.Env) -> None:
        self._watched: list[_Constant] = []
        self._seen = set(map(id, parts(env)))
        self._next_review = 0
        self._may_lock = True
        self._watch(value for part in parts(env) for value in vars(part).values())

    def contents(self) -> dict[int, Any]:
        """Every object that snapshots may share, by id."""
        return {key: each for constant in self._watched for key, each in constant.contents.items()}

    def review_if_due(self, steps: int) -> None:
        """`review` now and then, as the steps mount up."""
        if steps >= self._next_review:
            size = sum(constant.digest.size for constant in self._watched)
            pause = steps // 4 if steps > _EVERY_STEP_FOR else 1
            self._next_review = steps + max(pause, size // _BYTES_PER_STEP)
            self.review()

    def review(self) -> None:
        """Raise `StaleSnapshots` if one has changed. From then, only its large members count."""
        changed = [each.value for each in self._watched if digest(each.value) != each.digest]
        if changed:
            self._forget(changed)
            self._watch(member for value in changed for member in members(value).values())
            self._next_review = 0
            raise StaleSnapshots

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the arrays read-only, so that no write goes unseen, however soon it is undone.

        If a step then fails, only huge arrays stay shared, with no lock, and snapshots are stale.
        """
        values = (each.value for each in self._watched) if self._may_lock else ()
        arrays = list(filter(_can_be_unlocked, values))
        for array in arrays:
            array.flags.writeable = False
        try:
            yield
        except ModelError as error:
            if not arrays or error.__cause__ is None:
                raise
            self._may_lock = False
            self._forget([array for array in arrays if array.nbytes < _HUGE_BYTES])
            raise StaleSnapshots from error
        finally:
            for array in sorted(arrays, key=lambda x: x.base is not None):  # bases before views
                array.flags.writeable = True

    def share_nothing(self) -> None:
        self._watched = []

    def _forget(self, values: list[Any]) -> None:
        ids = set(map(id, values))
        self._watched = [each for each in self._watched if id(each.value) not in ids]

    def _watch(self, values: Iterable[Any]) -> None:
        candidates: dict[int, _Constant] = {}

        def members_unless_constant(_: Path, value: Any) -> Mapping[Any, Any]:
            if isinstance(value, int | float | str | gym.Space | None):
                return {}
            self._seen.add(id(value))
            candidates[id(value)] = _Constant(value, *digest_with_contents(value))
            if candidates[id(value)].digest.stands_alone or len(self._seen) >= _MOST_OBJECTS:
                return {}
            return dict(itertools.islice(members(value).items(), _MOST_OBJECTS))

        roots = [((), value) for value in itertools.islice(values, _MOST_OBJECTS)]
        for _, leaf in traverse(roots, members_unless_constant, self._seen):
            found = candidates.get(id(leaf))
            if found and found.digest.stands_alone and found.digest.size >= _LARGE_BYTES:
                self._watched.append(found)


def _can_be_unlocked(value: Any) -> bool:
    """NumPy refuses for an array that was unpickled into a `bytes`, writeable though it is."""
    if type(value) is np.ndarray and value.flags.writeable:
        with suppress(ValueError):
            value.flags.writeable = True
            return True
    return False
