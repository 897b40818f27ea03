"""The last call of periodic callbacks, most of which are never due in a planner's short run.

Stable-Baselines3 has no word for "periodic": a callback tests `self.n_calls % period` itself. So a
callback's counts are integers that note such tests, and its last call is at a real multiple.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qepi_envs.errors import is_number

_COUNTS = ("n_calls", "num_timesteps")


class Division(NamedTuple):
    period: int
    remainder: int
    slope: int  # what the dividend gains when the count rises by one


class _Noting(int):
    """Its value and its arithmetic are those of any int, and it is pickled as one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


class Count(_Noting):
    """A count, or a linear function of one, that adds to `divisions` when it is tested."""

    divisions: list[Division]
    slope: int

    def __new__(cls, value: int, divisions: list[Division], slope: int = 1) -> "Count":
        self = super().__new__(cls, value)
        self.divisions = divisions
        self.slope = slope
        return self

    def __add__(self, other: Any) -> Any:
        return self._derive(int(self) + _plain(other), self.slope)

    def __sub__(self, other: Any) -> Any:
        return self._derive(int(self) - _plain(other), self.slope)

    def __mul__(self, other: Any) -> Any:
        factor = _plain(other)
        return self._derive(int(self) * factor, self.slope * factor if type(factor) is int else 0)

    def __radd__(self, other: Any) -> Any:
        return self + other if isinstance(other, int) else NotImplemented

    def __rmul__(self, other: Any) -> Any:
        return self * other if isinstance(other, int) else NotImplemented

    def __mod__(self, period: Any) -> Any:
        remainder = int(self) % _plain(period)
        if type(remainder) is not int:  # as for a period of 1e4
            self._note(period)
            return remainder
        return Remainder(remainder, lambda: self._note(period))

    def __divmod__(self, period: Any) -> Any:
        self._note(period)
        return divmod(int(self), _plain(period))

    def _derive(self, value: Any, slope: int) -> Any:
        return Count(value, self.divisions, slope) if type(value) is int else value

    def _note(self, period: Any) -> None:
        if is_number(period) and period >= 1 and float(period).is_integer():
            self.divisions.append(Division(int(period), int(self) % int(period), self.slope))


def _noting(name: str) -> Callable[..., Any]:
    def test(self: "Remainder", *other: Any) -> Any:
        self.on_test()
        return getattr(int, name)(self, *other)

    return test


class Remainder(_Noting):
    """Only one that is tested marks a period. One that indexes a ring buffer does not."""

    on_test: Callable[[], None]

    def __new__(cls, value: int, on_test: Callable[[], None]) -> "Remainder":
        self = super().__new__(cls, value)
        self.on_test = on_test
        return self

    __hash__ = int.__hash__
    __bool__ = _noting("__bool__")
    __eq__ = _noting("__eq__")
    __ne__ = _noting("__ne__")
    __lt__ = _noting("__lt__")
    __le__ = _noting("__le__")
    __gt__ = _noting("__gt__")
    __ge__ = _noting("__ge__")


class PeriodicCaller:
    """Calls one callback through one `learn`, and once more at the end if it is periodic."""

    def __init__(self, callback: Any, agent: Any) -> None:
        self._callback = callback
        self._agent = agent
        self._was_called = False
        self._divisions: dict[str, list[Division]] = {}  # by count, in the latest call
        self._divided: set[str] = set()  # the counts that it has ever divided

    def step(self) -> Any:
        callback = self._callback
        self._was_called = True
        if not hasattr(callback, "n_calls"):
            return callback.on_step()
        # Once it is known which count matters, the other stays a plain int.
        self._divisions = {name: [] for name in self._divided or _COUNTS}
        counts = {"n_calls": callback.n_calls, "num_timesteps": self._agent.num_timesteps}
        for name, divisions in self._divisions.items():
            counts[name] = Count(counts[name], divisions)
        answer = self._call(**counts)
        self._divided |= {name for name, divisions in self._divisions.items() if divisions}
        return answer

    def last_call(self) -> None:
        """Make the callback due on the finished agent, unless it was due at the last step."""
        callback = self._callback
        if not hasattr(callback, "n_calls"):
            return
        calls = callback.n_calls
        now = self._agent.num_timesteps
        if hasattr(callback, "last_time_trigger"):  # as EveryNTimesteps, which takes no remainder
            if not (self._was_called and callback.last_time_trigger == now):
                callback.last_time_trigger = now - max(filter(is_number, vars(callback).values()))
                callback.on_step()
                callback.last_time_trigger = now
        else:
            if not self._was_called:  # the agent had converged, so only a call can show the period
                self.step()
            more_calls, more_steps = (steps_until_due(self._divisions.get(n, [])) for n in _COUNTS)
            if more_calls or more_steps:  # `on_step` adds one to `n_calls` itself
                self._call(callback.n_calls + more_calls - 1, now + more_steps)
        callback.n_calls = calls

    def _call(self, n_calls: int, num_timesteps: int) -> Any:
        callback = self._callback
        now = self._agent.num_timesteps
        callback.n_calls = n_calls
        self._agent.num_timesteps = num_timesteps
        try:
            return callback.on_step()
        finally:
            callback.n_calls = int(callback.n_calls)
            callback.num_timesteps = self._agent.num_timesteps = now


def steps_until_due(divisions: list[Division]) -> int:
    """The least rise of a count that leaves no remainder, in as many divisions as can agree.

    >>> steps_until_due([Division(period=10, remainder=3, slope=1), Division(4, 3, 1)])
    17
    """
    rise = 0
    stride = 1  # further rises by this much keep the divisions so far exact
    for period, remainder, slope in divisions:
        missing = -(remainder + slope * rise) % period
        common = math.gcd(slope * stride, period)
        if missing % common == 0:
            cycle = period // common
            rise += stride * (missing // common * pow(slope * stride // common, -1, cycle) % cycle)
            stride *= cycle
    return rise


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, _Noting) else value
