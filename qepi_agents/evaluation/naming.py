"""States and actions as people read them, in pictures and reports."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qepi_envs.classic_control.angles import as_state_map
from qepi_envs.errors import brief
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer
from qepi_envs.mdp.places import number_names
from qepi_envs.mdp.state_map import StateMap
from qepi_envs.task import Task


def observation_names(task: Task) -> tuple[str, ...]:
    """One for each number that `flatten` gives. One that is an axis has that axis' name."""
    discretizer = task.discretizer
    names = number_names(discretizer.observation_space)
    if not isinstance(discretizer, GridDiscretizer):
        return tuple(names)
    if discretizer.to_state is None:
        return axis_names(task) if task.origin.find_builtin() else tuple(names)
    state_map = as_state_map(discretizer.to_state)
    for axis in state_map.axes if state_map else ():
        forms = ("{}",) if len(axis.rows) == 1 else ("sin({})", "cos({})")
        for form, row in zip(forms, axis.rows, strict=True):
            (columns,) = np.nonzero(np.round(row, 6))
            is_plain = len(columns) == 1 and round(row[columns[0]], 6) == 1
            if is_plain and names[columns[0]] not in axis.name:  # or the axis is named after it
                names[columns[0]] = form.format(axis.name)
    return tuple(names)


def axis_names(task: Task) -> tuple[str, ...]:
    discretizer = task.discretizer
    count = len(discretizer.shape)
    builtin = task.origin.find_builtin()
    if builtin and len(builtin.axis_names) == count:
        return builtin.axis_names
    if isinstance(discretizer, GridDiscretizer) and isinstance(discretizer.to_state, StateMap):
        return tuple(axis.name for axis in discretizer.to_state.axes)
    return ("state",) if count == 1 else tuple(f"axis {axis}" for axis in range(count))


def action_names(task: Task) -> tuple[str, ...]:
    """One for each action number, or none where the environment's are not known."""
    builtin = task.origin.find_builtin()
    names = builtin.action_names if builtin else ()
    return names if len(names) == len(task.discretizer.actions) else ()


def points(discretizer: Discretizer, observations: Sequence[Any]) -> np.ndarray:
    """Where on the grid each observation lies."""
    if isinstance(discretizer, GridDiscretizer):
        return discretizer.points_of(observations)
    assert discretizer.grid is not None  # observations are the numbers of its vertices
    return np.concatenate([discretizer.grid.vertices(n, n + 1) for n in observations])


def name_state(task: Task, observation: Any) -> str:
    if task.discretizer.grid is None:
        return f"observation {_short(observation)}"
    pairs = zip(axis_names(task), points(task.discretizer, [observation])[0], strict=True)
    return ", ".join(f"{name} = {value:.3g}" for name, value in pairs)


def name_action(task: Task, action: Any) -> str:
    names = action_names(task)
    return names[int(action)] if names else f"action {_short(action)}"


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray | np.number) and value.size <= 8:
        parts = [f"{x:.3g}" if isinstance(x, float) else str(x) for x in np.ravel(value).tolist()]
        return parts[0] if len(parts) == 1 else f"[{', '.join(parts)}]"
    return brief(value)
