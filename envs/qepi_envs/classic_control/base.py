"""The record that describes a built-in environment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qepi_envs.mdp.discretizer import ToState
from qepi_envs.simulation.dynamics import Outcomes

DEFAULT_GAMMA = 0.99


@dataclass(frozen=True, eq=False)
class BuiltIn:
    """`physics` and `bounds` take the unwrapped environment first, to read its constants."""

    name: str  # saved agents refer to `to_state` by this name, so it never changes
    env_class: type
    physics: Callable[[Any, np.ndarray, Any], Outcomes]
    bounds: Callable[[Any], tuple[Sequence[float], Sequence[float]]]
    axis_names: tuple[str, ...]
    grids: dict[str, tuple[int, ...]]  # "fine", "medium" and "coarse"
    periodic: tuple[int, ...] = ()
    to_state: ToState | None = None
    action_names: tuple[str, ...] = ()  # for Discrete actions
    idle_action: int = 0
    levels: int | None = None  # for Box actions
    sigma: float = 1.0  # SoftVI's blur, in cells of the medium grid
    gamma: float = DEFAULT_GAMMA
