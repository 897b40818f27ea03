"""The built-in `to_state` functions as data, which can be inverted and exported."""

import math

import numpy as np

from qepi_envs.classic_control import BUILT_INS, BuiltIn
from qepi_envs.mdp.discretizer import ToState
from qepi_envs.mdp.state_map import Axis, StateMap


def as_state_map(to_state: ToState) -> StateMap | None:
    """None for a function of the user's own."""
    if isinstance(to_state, StateMap):
        return to_state
    return next((_state_map(known) for known in BUILT_INS if known.to_state is to_state), None)


def _state_map(builtin: BuiltIn) -> StateMap:
    """Observations hold the axes in order, and each angle as its cosine and then its sine."""
    size = len(builtin.axis_names) + len(builtin.periodic)
    picks = map(tuple, np.eye(size, size + 1).tolist())
    axes = []
    for number, name in enumerate(builtin.axis_names):
        if number in builtin.periodic:
            cosine, sine = next(picks), next(picks)
            axes.append(Axis(name, (sine, cosine), period=(-math.pi, math.pi)))
        else:
            axes.append(Axis(name, (next(picks),)))
    return StateMap(tuple(axes))
