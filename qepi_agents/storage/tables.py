"""A planner's part of a saved agent. Compiled kernels check no index, so all are checked here."""

import base64
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import check_integer, require_memory
from qepi_envs.mdp.discretizer import (
    Discretizer,
    GridDiscretizer,
    IdentityDiscretizer,
    IndexDiscretizer,
)
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.observations import flat_bounds
from qepi_envs.mdp.state_map import Axis, StateMap
from qepi_envs.origin import Origin

Layouts = dict[str, tuple[tuple[int, ...], Any]]  # each array's shape and type


class Tabular(NamedTuple):
    discretizer: Discretizer
    error_bound: float
    converged: bool
    stages: int  # of a finite-horizon plan, so far

    def describe(self) -> dict[str, Any]:
        discretizer = self.discretizer
        axes = None
        keys = None
        if isinstance(discretizer, GridDiscretizer) and isinstance(discretizer.to_state, StateMap):
            axes = [axis.describe() for axis in discretizer.to_state.axes]
        if isinstance(discretizer, IndexDiscretizer):
            keys = base64.b64encode(discretizer.keys.astype("<u8").tobytes()).decode()
        return {
            "actions": discretizer.actions.tolist(),
            "idle_action": discretizer.idle_action,
            "grid": discretizer.grid and dataclasses.asdict(discretizer.grid),
            "repeat": discretizer.repeat,
            "readout": axes,
            "catalogue": keys,
            "error_bound": self.error_bound if math.isfinite(self.error_bound) else None,
            "converged": self.converged,
            "stages": self.stages,
        }

    @classmethod
    def parse(
        cls, manifest: dict[str, Any], observed: spaces.Space, acted: spaces.Space, origin: Origin
    ) -> "Tabular":
        bound = math.inf if manifest["error_bound"] is None else float(manifest["error_bound"])
        require(bound >= 0, f"error_bound is {bound}")
        discretizer = _parse_discretizer(manifest, observed, acted, origin)
        stages = check_integer("stages", manifest["stages"], least=0)
        return cls(discretizer, bound, bool(manifest["converged"]), stages)

    def layouts(self, names: list[str], options: dict[str, Any]) -> Layouts:
        horizon = options.get("horizon")
        if names and horizon is not None and self.stages < check_integer("horizon", horizon):
            plan = f"its plan of {self.stages:,} steps out of a horizon of {horizon:,}"
            require(not self.converged, f"{plan} is marked as finished")
            n_pairs = math.prod(self.discretizer.shape) * len(self.discretizer.actions)
            require_memory(4 * horizon * n_pairs, plan, "Load it on a larger machine.")
        return layouts_of(names, self.discretizer, horizon, self.stages)

    def check(self, name: str, array: np.ndarray) -> None:
        check_numbers(name, array, self.discretizer)


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _parse_discretizer(
    manifest: dict[str, Any], observed: spaces.Space, acted: spaces.Space, origin: Origin
) -> Discretizer:
    grid = None if manifest["grid"] is None else Grid.of(**manifest["grid"])
    actions = np.array(
        manifest["actions"], int if isinstance(acted, spaces.Discrete) else acted.dtype
    )
    idle = check_integer("idle_action", manifest["idle_action"], least=0)
    require(idle < len(actions), "idle_action is not among the actions")
    inside = all(acted.contains(np.asarray(action, acted.dtype)) for action in actions)
    require(inside, f"an action is outside {acted}")
    repeat = check_integer("repeat", manifest["repeat"])
    require(grid or repeat == 1, "actions are repeated, but there is no grid")
    fields: dict[str, Any] = {
        "observation_space": observed,
        "action_space": acted,
        "actions": actions,
        "idle_action": idle,
        "repeat": repeat,
        "grid": grid,
    }

    if manifest["readout"] is not None:
        axes = tuple(map(Axis.parse, manifest["readout"]))
        bounds = flat_bounds(observed)
        widths = {len(row) - 1 for axis in axes for row in axis.rows}
        fits = grid and bounds and grid.ndim == len(axes) and widths == {len(bounds[0])}
        require(fits, f"the axes cannot be read from the observations, {observed}")
        return GridDiscretizer(**fields, to_state=StateMap(axes))
    if manifest["catalogue"] is not None:
        keys = np.frombuffer(base64.b64decode(manifest["catalogue"], validate=True), "<u8")
        require(grid is None and len(keys), "the catalogue is empty, or comes with a grid")
        return IndexDiscretizer(**fields, keys=keys)
    mismatch = f"the grid does not match the observations, {observed}"
    if isinstance(observed, spaces.Discrete):
        require(grid is None or grid.size == observed.n, mismatch)
        return IdentityDiscretizer(**fields)
    if grid is None or not isinstance(observed, spaces.Box):
        raise ValueError(mismatch)
    if "to_state" in origin.hooks:  # the user gives it to `load`
        return GridDiscretizer(**fields)
    builtin = origin.find_builtin()
    discretizer = GridDiscretizer(**fields, to_state=builtin.to_state if builtin else None)
    require(discretizer.to_state or observed.low.size == grid.ndim, mismatch)
    require(len(discretizer.points(np.zeros((1, *observed.shape)))) == 1, mismatch)
    return discretizer


def layouts_of(
    names: Iterable[str], discretizer: Discretizer, horizon: Any, stages: int
) -> Layouts:
    pairs = math.prod(discretizer.shape), len(discretizer.actions)
    known: Layouts = {"q_values": (pairs, np.float64), "values": (pairs[:1], np.float64)}
    if horizon:
        known |= {"scores": ((stages, *pairs), np.float32), "durations": (pairs[:1], np.float64)}
    elif "policy" in names:
        known["policy"] = pairs[:1], np.int32
    if names and (sorted(names) != sorted(known) or stages > (horizon or 0)):
        raise ValueError(f"this agent's arrays cannot be {sorted(names)}")
    return known if names else {}


def check_numbers(name: str, array: np.ndarray, discretizer: Discretizer) -> None:
    low = -np.inf if array.ndim > 1 else -1e300  # -inf marks an action that the state lacks
    high = 1e300
    if name == "policy":
        low = 0
        high = len(discretizer.actions) - 1
    if array.size and not low <= float(array.min()) <= float(array.max()) <= high:
        raise ValueError(f"{name} holds numbers that no agent could have")


def check_tables(
    tables: Any, discretizer: Discretizer, horizon: int | None
) -> dict[str, np.ndarray]:
    """Copies of the arrays that a user passed in, if they fit."""
    try:
        if not isinstance(tables, Mapping):
            raise ValueError('there is no dict under "policy"')
        layouts = layouts_of(list(tables), discretizer, horizon, len(tables.get("scores", ())))
        copies = {
            name: np.array(tables[name], kind, order="C") for name, (_, kind) in layouts.items()
        }
        for name, array in copies.items():
            if array.shape != layouts[name][0]:
                raise ValueError(f"{name} has shape {array.shape}, not {layouts[name][0]}")
            check_numbers(name, array, discretizer)
    except ValueError as error:
        raise ValueError(
            f"These are not the parameters of an agent with the same states and actions: {error}."
        ) from error
    return copies
