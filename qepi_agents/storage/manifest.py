"""`agent.json`: everything about a saved agent but its tables."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.errors import LoadError
from qepi_envs.errors import whole_number
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface
from qepi_envs.origin import Origin
from qepi_envs.task import Task

FORMAT = "qepi-agents"
VERSION = 1  # raise it for any change, and teach `parse` to upgrade the versions before
ALGORITHMS = ("VI", "SoftVI", "PI", "QEPI")


@dataclass(frozen=True)
class Saved:
    algorithm: str
    options: dict[str, Any]
    task: Task
    counters: dict[str, int]
    error_bound: float
    history: list[dict[str, Any]]
    rng: np.random.Generator
    arrays: dict[str, np.ndarray]  # empty before the agent has learned


def describe(saved: Saved) -> dict[str, Any]:
    interface = saved.task.interface
    return {
        "format": FORMAT,
        "version": VERSION,
        "algorithm": saved.algorithm,
        "options": saved.options,
        "observation_space": _describe_space(interface.observation_space),
        "action_space": _describe_space(interface.action_space),
        "actions": interface.actions.tolist(),
        "idle_action": interface.idle_action,
        "grid": interface.grid and dataclasses.asdict(interface.grid),
        "origin": dataclasses.asdict(saved.task.origin),
        "counters": saved.counters,
        "error_bound": saved.error_bound if math.isfinite(saved.error_bound) else None,
        "rng": saved.rng.bit_generator.state,
        "arrays": sorted(saved.arrays),
        "history": saved.history,
    }


def parse(manifest: Any) -> tuple[Saved, list[str]]:
    """The agent with its `arrays` still empty, and the names of those that the file must hold."""
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise LoadError("it is not a file of qepi-agents: its agent.json is another program's.")
    version = manifest.get("version")
    if isinstance(version, int) and version > VERSION:
        raise LoadError(
            f"it has format version {version}, from a newer release; this one reads up to "
            f"{VERSION}. Upgrade qepi-agents."
        )
    try:
        _require(version == VERSION, f"no format has version {version!r}")
        return _parse_fields(manifest)
    except KeyError as error:
        raise LoadError(f"it is inconsistent: agent.json lacks {error}.") from error
    except (AssertionError, AttributeError, OverflowError, TypeError, ValueError) as error:
        raise LoadError(f"it is inconsistent: {str(error).rstrip('.')}.") from error


def _parse_fields(manifest: dict[str, Any]) -> tuple[Saved, list[str]]:
    algorithm, names, history = manifest["algorithm"], manifest["arrays"], manifest["history"]
    _require(algorithm in ALGORITHMS, f"no algorithm is called {algorithm!r}")
    layouts: Any = ([], ["q_values", "values"], ["policy", "q_values", "values"])
    _require(names in layouts, f"an agent's arrays cannot be {names}")
    _require(all(isinstance(record, dict) for record in history), "history is no list of records")
    origin = Origin(**manifest["origin"])
    _require(origin.builtin is None or origin.find_builtin(), f"{origin.builtin} is not built in")
    rng = np.random.default_rng()
    rng.bit_generator.state = manifest["rng"]
    bound = math.inf if manifest["error_bound"] is None else float(manifest["error_bound"])
    _require(bound >= 0, f"error_bound is {bound}")
    counters = {name: whole_number(name, n, least=0) for name, n in manifest["counters"].items()}
    task = Task(_parse_interface(manifest, origin), origin)
    options = dict(manifest["options"])
    return Saved(algorithm, options, task, counters, bound, list(history), rng, {}), names


def _parse_interface(manifest: dict[str, Any], origin: Origin) -> Interface:
    """The compiled kernels check no index, so everything that leads to one is checked here."""
    observed, acted = (_parse_space(manifest[key]) for key in ("observation_space", "action_space"))
    grid = None if manifest["grid"] is None else Grid.of(**manifest["grid"])
    actions = np.array(manifest["actions"], acted.dtype if isinstance(acted, spaces.Box) else int)
    idle = whole_number("idle_action", manifest["idle_action"], least=0)
    _require(idle < len(actions), "idle_action is not among the actions")
    inside = all(acted.contains(np.asarray(action, acted.dtype)) for action in actions)
    _require(inside, f"an action is outside {acted}")

    builtin, hooked = origin.find_builtin(), "to_state" in origin.hooks
    to_state = builtin.to_state if builtin and not hooked else None
    interface = Interface(observed, acted, actions, idle, grid, to_state)
    if isinstance(observed, spaces.Discrete):
        fits = grid is None or grid.size == observed.n
    elif grid is None or to_state is None:
        fits = grid is not None and (hooked or observed.low.size == grid.ndim)
    else:
        fits = len(interface.states(np.zeros((1, *observed.shape)))) == 1
    _require(fits, f"the grid does not match the observations, {observed}")
    return interface


def _describe_space(space: Any) -> dict[str, Any]:
    kind = {"type": type(space).__name__, "dtype": str(space.dtype)}
    if isinstance(space, spaces.Discrete):
        return {**kind, "type": "Discrete", "n": int(space.n), "start": int(space.start)}
    # As text, since JSON has no infinity.
    low, high = (end.astype(float).astype(str).tolist() for end in (space.low, space.high))
    return {**kind, "type": "Box", "low": low, "high": high}


def _parse_space(entry: dict[str, Any]) -> spaces.Box | spaces.Discrete:
    dtype = np.dtype(entry["dtype"]).type
    if entry["type"] == "Discrete":
        extra = {} if dtype is np.int64 else {"dtype": dtype}  # older Gymnasium has no such option
        return spaces.Discrete(entry["n"], start=entry["start"], **extra)
    _require(entry["type"] == "Box", f"no space is called {entry['type']!r}")
    low, high = (np.array(entry[end], dtype=float).astype(dtype) for end in ("low", "high"))
    return spaces.Box(low, high, dtype=dtype)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
