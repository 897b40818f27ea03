"""The last call of periodic callbacks, most of which are not due once in a planner's short run.

Stable-Baselines3 has no word for "periodic": a callback tests `self.n_calls % period` itself. So
its code is read for such a test, and for one call that count is a multiple of every period.
"""

import dis
import inspect
import operator
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any

from qepi_envs.errors import is_number

_COUNTS = ("n_calls", "num_timesteps")
_DEPTH = 5  # how far calls are followed from `on_step`, and containers from the callback

Code = list[dis.Instruction]
Carriers = dict[str, set[str]]  # the variables and attributes that hold a count, and which


def call_if_periodic(item: Any, agent: Any, stepped: bool) -> None:
    """`stepped` says that it has been called at this timestep already, and may have been due."""
    if not hasattr(item, "n_calls"):
        return
    kind, calls, now = type(item), item.n_calls, agent.num_timesteps
    if hasattr(item, "last_time_trigger"):  # it goes by the timesteps since it was last due
        if not (stepped and item.last_time_trigger == now):
            item.last_time_trigger = now - max(filter(is_number, vars(item).values()))
            item.on_step()
            item.n_calls, item.last_time_trigger = calls, now
    elif divided := _divided_counts(kind, _functions(kind, {"on_step"}, {}), set(), _DEPTH):
        due = _due_type(stepped)
        item.n_calls = due(calls - 1) if "n_calls" in divided else calls - 1
        agent.num_timesteps = due(now) if "num_timesteps" in divided else now
        try:
            item.on_step()
        finally:
            item.n_calls, agent.num_timesteps = calls, now
            for name in ("__mod__", "__add__", "__sub__", "__mul__"):
                delattr(due, name)  # one that was stored out of our reach now acts as any int
            _made_plain(vars(item), due, _DEPTH)


def _due_type(stepped: bool) -> type[int]:
    def keeping(operation: Any) -> Any:
        def method(self: int, other: Any) -> Any:
            result = operation(int(self), int(other) if isinstance(other, Due) else other)
            return Due(result) if isinstance(result, int) else result

        return method

    class Due(int):
        """Keeps its value, and is a multiple of every period but those that were just due."""

        __add__, __sub__, __mul__ = map(keeping, (operator.add, operator.sub, operator.mul))

        def __mod__(self, period: int) -> int:
            return period if stepped and int(self) % period == 0 else 0

        def __reduce__(self) -> tuple[Any, ...]:
            return int, (int(self),)

    return Due


def _made_plain(value: Any, due: type[int], depth: int) -> Any:
    """`value` with ints in place of `due`s. Lists and dicts are changed where they are."""
    if isinstance(value, due):
        return int(value)
    if depth and isinstance(value, dict | list | deque):
        for key, each in list(value.items() if isinstance(value, dict) else enumerate(value)):
            plain = _made_plain(each, due, depth - 1)
            if isinstance(key, due):
                del value[key]
                value[int(key)] = plain
            elif plain is not each:
                value[key] = plain
    elif depth and type(value) in (tuple, set):
        parts = [_made_plain(each, due, depth - 1) for each in value]
        return value if all(map(operator.is_, parts, value)) else type(value)(parts)
    return value


def _divided_counts(
    kind: type, functions: Iterable[FunctionType], given: set[str], depth: int
) -> set[str]:
    """The counts that stand left of a `%` in these functions, or in those that they call.

    `given` are the counts among the caller's arguments, and `kind` is the callback's class.
    """
    divided: set[str] = set()
    for function in functions if depth else ():
        code = list(dis.get_instructions(function))
        parameters = function.__code__.co_varnames[: function.__code__.co_argcount]
        carriers = {each: set(given) for each in parameters if each != "self"}
        carriers |= {count: {count} for count in _COUNTS}
        for at, instruction in enumerate(code):
            if instruction.opname.startswith("STORE"):
                value = _operands(code[:at], 2 if instruction.opname == "STORE_ATTR" else 1)
                carriers.setdefault(_names(instruction)[0], set()).update(_held(value, carriers))
            elif instruction.opname == "BINARY_OP" and instruction.argrepr == "%":
                if code[at + 1].opname.endswith("SUBSCR"):  # a ring buffer's index is no test
                    continue
                both, right = _operands(code[:at], 2), _operands(code[:at], 1)
                divided |= _held(both[: max(1, len(both) - len(right))], carriers)
            elif instruction.opname.startswith(("CALL", "LOAD_ATTR")):  # the latter for properties
                call = _operands(code[: at + 1], 1)
                passed = _held(call, carriers)
                names = {name for each in call for name in _names(each)}
                callees = _functions(kind, names, function.__globals__ if passed else {})
                divided |= _divided_counts(kind, callees, passed, depth - 1)
    return divided


def _functions(kind: type, names: set[str], scope: dict[str, Any]) -> Iterator[FunctionType]:
    """Those of these names, and the ones that they decorate."""
    for namespace in (*map(vars, kind.__mro__), scope):
        for found in map(namespace.get, names):
            if isinstance(found, property | staticmethod):
                found = found.fget if isinstance(found, property) else found.__func__
            if isinstance(found, FunctionType):
                yield found
                with suppress(ValueError):  # a cell may be empty
                    held = [cell.cell_contents for cell in found.__closure__ or ()]
                    yield from filter(inspect.isfunction, held)


def _operands(code: Code, count: int) -> Code:
    """The instructions at the end that put the last `count` values on the stack."""
    for start in reversed(range(len(code))):
        count -= dis.stack_effect(code[start].opcode, code[start].arg)
        if count <= 0:
            return code[start:]
    return code


def _held(code: Code, carriers: Carriers) -> set[str]:
    return {count for each in code for name in _names(each) for count in carriers.get(name, ())}


def _names(instruction: dis.Instruction) -> tuple[str, ...]:
    """Newer Pythons load two variables with one instruction."""
    value = instruction.argval
    return tuple(map(str, value)) if isinstance(value, tuple) and value else (str(value),)
