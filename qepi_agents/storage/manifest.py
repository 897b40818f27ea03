"""`agent.json`: everything about a saved agent but its tables."""

import base64
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from qepi_agents.errors import LoadError
from qepi_agents.storage.tables import Layouts, layouts_of
from qepi_envs.errors import check_integer
from qepi_envs.mdp.catalogue import Catalogue
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.readout import Readout, limits
from qepi_envs.mdp.spaces import describe_space, parse_space
from qepi_envs.origin import Origin
from qepi_envs.task import Task

FORMAT = "qepi-agents"
VERSION = 3  # raise it for any change, and teach `parse` to upgrade the versions before
ALGORITHMS = ("VI", "SoftVI", "PI", "QEPI")


@dataclass(frozen=True)
class Saved:
    algorithm: str
    options: dict[str, Any]
    task: Task
    counters: dict[str, int]
    error_bound: float
    converged: bool
    history: list[dict[str, Any]]
    rng: np.random.Generator
    scales: dict[str, tuple[np.ndarray, np.ndarray]]  # VecNormalize's means and deviations
    arrays: dict[str, np.ndarray]  # empty before the agent has learned


def describe(saved: Saved) -> dict[str, Any]:
    interface, readout = saved.task.interface, saved.task.interface.to_state
    return {
        "format": FORMAT,
        "version": VERSION,
        "algorithm": saved.algorithm,
        "options": saved.options,
        "observation_space": describe_space(interface.observation_space),
        "action_space": describe_space(interface.action_space),
        "actions": interface.actions.tolist(),
        "idle_action": interface.idle_action,
        "grid": interface.grid and dataclasses.asdict(interface.grid),
        "repeat": interface.repeat,
        "readout": dataclasses.asdict(readout)["axes"] if isinstance(readout, Readout) else None,
        "catalogue": interface.catalogue and _encode(interface.catalogue.keys),
        "origin": dataclasses.asdict(saved.task.origin),
        "counters": saved.counters,
        "error_bound": saved.error_bound if math.isfinite(saved.error_bound) else None,
        "converged": saved.converged,
        "rng": saved.rng.bit_generator.state,
        "scales": {key: np.array(pair).tolist() for key, pair in saved.scales.items()},
        "stages": len(saved.arrays.get("scores", ())),
        "arrays": sorted(saved.arrays),
        "history": saved.history,
    }


def parse(manifest: Any) -> tuple[Saved, Layouts]:
    """The agent with its `arrays` still empty, and those that the file must hold."""
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise LoadError("it is not a file of qepi-agents: its agent.json is another program's.")
    version = manifest.get("version")
    if isinstance(version, int) and version > VERSION:
        raise LoadError(
            f"it has format version {version}, from a newer release; this one reads up to "
            f"{VERSION}. Upgrade qepi-agents."
        )
    try:
        _require(version in (1, 2, 3), f"no format has version {version!r}")
        if version == 1:  # its `tol` was always a number, so `converged` follows from the bound
            manifest = manifest | {"catalogue": None, "converged": True, "stages": 0, "scales": {}}
        if version in (1, 2):
            manifest = manifest | {"repeat": 1, "readout": None}
        return _parse_fields(manifest)
    except KeyError as error:
        raise LoadError(f"it is inconsistent: agent.json lacks {error}.") from error
    except (AssertionError, AttributeError, OverflowError, TypeError, ValueError) as error:
        raise LoadError(f"it is inconsistent: {str(error).rstrip('.')}.") from error


def _parse_fields(manifest: dict[str, Any]) -> tuple[Saved, Layouts]:
    algorithm, names, history = manifest["algorithm"], manifest["arrays"], manifest["history"]
    _require(algorithm in ALGORITHMS, f"no algorithm is called {algorithm!r}")
    _require(all(isinstance(record, dict) for record in history), "history is no list of records")
    origin = Origin(**manifest["origin"])
    _require(origin.builtin is None or origin.find_builtin(), f"{origin.builtin} is not built in")
    rng = np.random.default_rng()
    rng.bit_generator.state = manifest["rng"]
    bound = math.inf if manifest["error_bound"] is None else float(manifest["error_bound"])
    _require(bound >= 0, f"error_bound is {bound}")
    counters = {name: check_integer(name, n, least=0) for name, n in manifest["counters"].items()}
    task = Task(_parse_interface(manifest, origin), origin)
    options = dict(manifest["options"])
    progress = counters, bound, bool(manifest["converged"]), list(history)
    stages = check_integer("stages", manifest["stages"], least=0)
    layouts = layouts_of(names, task.interface, options.get("horizon"), stages)
    scales = {key: _parse_scale(task, key, *pair) for key, pair in manifest["scales"].items()}
    return Saved(algorithm, options, task, *progress, rng, scales, {}), layouts


def _parse_scale(task: Task, key: str, mean: Any, deviation: Any) -> tuple[np.ndarray, np.ndarray]:
    space: Any = task.interface.observation_space
    pair = np.array([mean, deviation], float)
    fits = pair.shape[1:] == (space[key] if key else space).shape and np.isfinite(pair).all()
    _require(fits and (pair[1] > 0).all(), "the normalising statistics do not fit the observations")
    return pair[0], pair[1]


def _parse_interface(manifest: dict[str, Any], origin: Origin) -> Interface:
    """The compiled kernels check no index, so everything that leads to one is checked here."""
    observed, acted = (parse_space(manifest[key]) for key in ("observation_space", "action_space"))
    grid = None if manifest["grid"] is None else Grid.of(**manifest["grid"])
    actions = np.array(
        manifest["actions"], int if isinstance(acted, spaces.Discrete) else acted.dtype
    )
    idle = check_integer("idle_action", manifest["idle_action"], least=0)
    _require(idle < len(actions), "idle_action is not among the actions")
    inside = all(acted.contains(np.asarray(action, acted.dtype)) for action in actions)
    _require(inside, f"an action is outside {acted}")

    builtin, hooked = origin.find_builtin(), "to_state" in origin.hooks
    to_state = builtin.to_state if builtin and not hooked else None
    repeat = check_integer("repeat", manifest["repeat"])
    _require(grid or repeat == 1, "actions are held, but there is no grid")
    interface = Interface(observed, acted, actions, idle, grid, to_state, repeat=repeat)
    if manifest["readout"] is not None:
        readout, ends = Readout.parse(manifest["readout"]), limits(observed)
        widths = {len(row) - 1 for axis in readout.axes for row in axis.rows}
        fits = grid and ends and grid.ndim == len(readout.axes) and widths == {len(ends[0])}
        _require(fits, f"the axes cannot be read from the observations, {observed}")
        return interface.but(to_state=readout)
    if manifest["catalogue"] is not None:
        keys = np.frombuffer(base64.b64decode(manifest["catalogue"], validate=True), "<u8")
        _require(grid is None and len(keys), "the catalogue is empty, or comes with a grid")
        return interface.but(catalogue=Catalogue(observed, keys))
    if isinstance(observed, spaces.Discrete):
        fits = grid is None or grid.size == observed.n
    elif not isinstance(observed, spaces.Box):
        fits = False
    elif grid is None or to_state is None:
        fits = grid is not None and (hooked or observed.low.size == grid.ndim)
    else:
        fits = len(interface.states(np.zeros((1, *observed.shape)))) == 1
    _require(fits, f"the grid does not match the observations, {observed}")
    return interface


def _encode(keys: np.ndarray) -> str:
    return base64.b64encode(keys.astype("<u8").tobytes()).decode()


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
