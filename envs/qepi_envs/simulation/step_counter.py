"""Counts simulator steps wherever they are taken, so that a budget can hold across builders."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from qepi_envs.parallel import map_on

T = TypeVar("T")
R = TypeVar("R")

BATCHED_PER_STEP = 10  # transitions of batched dynamics that count as one step


class OutOfSteps(BaseException):
    """Not an `Exception`, since builders take those for faults of the environment."""


@dataclass
class StepCounter:
    limit: float = math.inf
    steps: int = 0  # against the limit, where other work counts too
    real_steps: int = 0  # calls of an environment's `step`


_current: ContextVar[StepCounter | None] = ContextVar("step counter", default=None)


@contextmanager
def counting(counter: StepCounter) -> Iterator[StepCounter]:
    token = _current.set(counter)
    try:
        yield counter
    finally:
        _current.reset(token)


@contextmanager
def adding_real_steps(total: StepCounter) -> Iterator[None]:
    """Add the block's real steps to `total`. A counter that is already in use goes on counting."""
    with counting(_current.get() or StepCounter()) as counter:
        before = counter.real_steps
        try:
            yield
        finally:
            total.real_steps += counter.real_steps - before


def count_steps(steps: int, other_work: int = 0) -> None:
    """Call it before the steps are taken. `other_work` is in steps that would take as long."""
    if counter := _current.get():
        counter.steps += steps + other_work
        counter.real_steps += steps
        if counter.steps > counter.limit:
            raise OutOfSteps


def map_counting(
    executor: Executor | None, function: Callable[[T], R], items: Iterable[T]
) -> Generator[R, None, None]:
    """`map_on`, with each job's steps counted as its result arrives: alike on any executor."""
    with closing(map_on(executor, partial(_with_steps, function), items)) as results:
        for result, counter in results:
            count_steps(counter.real_steps, other_work=counter.steps - counter.real_steps)
            yield result


def _with_steps(function: Callable[[T], R], item: T) -> tuple[R, StepCounter]:
    with counting(StepCounter()) as counter:
        return function(item), counter
