"""Counts simulator steps wherever they are taken, so that a budget can hold across builders."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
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
_LEEWAY = 4  # times its expected steps that a job may take, since some steps are taken again


class OutOfSteps(BaseException):
    """Not an `Exception`, since builders take those for faults of the environment."""

    def __init__(self, needed: int | None = None) -> None:
        self.needed = needed  # by work that was refused before it began


@dataclass
class StepCounter:
    limit: float = math.inf
    steps: int = 0  # against the limit, where other work counts too
    real_steps: int = 0  # calls of an environment's `step`
    largest_grid: float = (
        math.inf
    )  # the most steps that the filling of one grid may set out to take

    @property
    def left(self) -> float:
        return self.limit - self.steps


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
        if counter.steps + steps + other_work > counter.limit:
            raise OutOfSteps
        counter.steps += steps + other_work
        counter.real_steps += steps


def require_steps(steps: int, for_grid: bool = False) -> None:
    """Refuse work that could not be finished, before any of its steps is taken."""
    counter = _current.get()
    if counter and (steps > counter.left or (for_grid and steps > counter.largest_grid)):
        raise OutOfSteps(steps)


def map_counting(
    executor: Executor | None, function: Callable[[T], R], items: Sequence[T], steps: int
) -> Generator[R, None, None]:
    """`map_on`, for a grid's jobs, which should take `steps` in all: alike on any executor.

    Jobs that run at once cannot see each other's steps. So they go in waves, and those of a wave
    share out what is left.
    """
    counter = _current.get() or StepCounter()
    require_steps(steps, for_grid=True)
    for_one = max(1, _LEEWAY * steps / len(items))
    while items:
        size = max(1, int(min(len(items), counter.left / for_one)))
        wave, items = items[:size], items[size:]
        job = partial(_with_steps, function, counter.left / size)
        failures = []
        with closing(map_on(executor, job, wave)) as results:
            for result, spent in results:
                counter.steps += spent.steps
                counter.real_steps += spent.real_steps
                if isinstance(result, BaseException):
                    failures.append(result)
                elif not failures:
                    yield result
        if failures:
            raise failures[0]


def _with_steps(
    function: Callable[[T], R], limit: float, item: T
) -> tuple[R | BaseException, StepCounter]:
    """Under a limit, an error is returned and not raised, so that no job's steps go uncounted."""
    with counting(StepCounter(limit)) as counter:
        try:
            return function(item), counter
        except (Exception, OutOfSteps) as error:
            if limit == math.inf:
                raise
            return error, counter
