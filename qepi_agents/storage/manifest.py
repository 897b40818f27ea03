"""`agent.json`: everything about a saved agent but its arrays."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from qepi_agents.errors import LoadError
from qepi_agents.storage.linear import Linear
from qepi_agents.storage.logged import PLANNERS, Logged
from qepi_agents.storage.stepping import Stepping, fields_of_version_4
from qepi_agents.storage.tables import Layouts, Tabular, require
from qepi_envs.errors import check_integer
from qepi_envs.mdp.spaces import describe_space, parse_space
from qepi_envs.origin import Origin

FORMAT = "qepi-agents"
VERSION = 5  # raise it for any change, and teach `parse` to upgrade the versions before
PLANNER_FOLDER = "planner/"  # in the zip, of the arrays of the agent within a Dyna
_SPACES = ("observation", "action")


class Details(Protocol):
    """The part of a saved agent that depends on its kind. Each method raises a ValueError."""

    def describe(self) -> dict[str, Any]:
        """Its fields of the manifest."""

    def layouts(self, names: list[str], options: dict[str, Any]) -> Layouts:
        """The shape and type of each array, if these are the arrays of such an agent."""

    def check(self, name: str, array: np.ndarray) -> None:
        """Refuse numbers that no agent could have."""


# For each algorithm, what reads its details: from the manifest, the two spaces and the origin.
ALGORITHMS: dict[str, Callable[[dict[str, Any], spaces.Space, spaces.Space, Origin], Details]] = {
    "VI": Tabular.parse,
    "SoftVI": Tabular.parse,
    "PI": Tabular.parse,
    "QEPI": Tabular.parse,
    "ApproxPI": Linear.parse,
    "ApproxQEPI": Linear.parse,
    "Dyna": Logged.parse,
}


@dataclass(frozen=True)
class Saved:
    algorithm: str
    options: dict[str, Any]
    observation_space: spaces.Space
    action_space: spaces.Space
    origin: Origin
    counters: dict[str, int]
    history: list[dict[str, Any]]
    rng: np.random.Generator
    scales: dict[str, tuple[np.ndarray, np.ndarray]]  # VecNormalize's means and deviations
    details: Details
    arrays: dict[str, np.ndarray]  # empty before the agent has learned
    tensorboard_log: str | None = None
    stepping: Stepping | None = None  # a planner has none
    planner: "Saved | None" = None  # the agent within a Dyna, once it has planned


def describe(saved: Saved) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "algorithm": saved.algorithm,
        "options": saved.options,
        "observation_space": describe_space(saved.observation_space),
        "action_space": describe_space(saved.action_space),
        **saved.details.describe(),
        "stepping": saved.stepping and saved.stepping.describe(),
        "tensorboard_log": saved.tensorboard_log,
        "origin": dataclasses.asdict(saved.origin),
        "counters": saved.counters,
        "rng": saved.rng.bit_generator.state,
        "scales": {key: np.array(pair).tolist() for key, pair in saved.scales.items()},
        "arrays": sorted(saved.arrays),
        "history": saved.history,
        **({"planner": describe(saved.planner)} if saved.planner else {}),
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
        require(version in (1, 2, 3, 4, 5), f"no format has version {version!r}")
        if version == 1:  # its `tol` was always a number, so `converged` follows from the bound
            manifest = manifest | {"catalogue": None, "converged": True, "stages": 0, "scales": {}}
        if version in (1, 2):
            manifest = manifest | {"repeat": 1, "readout": None}
        if version in (1, 2, 3, 4):
            manifest = manifest | {
                "stepping": fields_of_version_4(manifest),
                "tensorboard_log": None,
            }
        saved = _parse_fields(manifest)
        layouts = saved.details.layouts(manifest["arrays"], saved.options)
        if "planner" not in manifest:
            return saved, layouts
        within = manifest["planner"]
        fits = saved.algorithm == "Dyna" and within["algorithm"] in PLANNERS and within["arrays"]
        fits = fits and all(within[f"{x}_space"] == manifest[f"{x}_space"] for x in _SPACES)
        require(fits, "its planner does not belong to it")
        planner, inner = parse(within)
        layouts |= {f"{PLANNER_FOLDER}{name}": layout for name, layout in inner.items()}
        return dataclasses.replace(saved, planner=planner), layouts
    except LoadError:
        raise
    except KeyError as error:
        raise LoadError(f"it is inconsistent: agent.json lacks {error}.") from error
    except (AssertionError, AttributeError, OverflowError, TypeError, ValueError) as error:
        raise LoadError(f"it is inconsistent: {str(error).rstrip('.')}.") from error


def _parse_fields(manifest: dict[str, Any]) -> Saved:
    algorithm = manifest["algorithm"]
    require(algorithm in ALGORITHMS, f"no algorithm is called {algorithm!r}")
    history = list(manifest["history"])
    require(all(isinstance(record, dict) for record in history), "history is no list of records")
    origin = Origin(**manifest["origin"])
    require(origin.builtin is None or origin.find_builtin(), f"{origin.builtin} is not built in")
    rng = np.random.default_rng()
    rng.bit_generator.state = manifest["rng"]
    observed = parse_space(manifest["observation_space"])
    acted = parse_space(manifest["action_space"])
    details = ALGORITHMS[algorithm](manifest, observed, acted, origin)
    require(isinstance(manifest["tensorboard_log"], str | None), "tensorboard_log is no path")
    is_planner = isinstance(details, Tabular)
    return Saved(
        algorithm=algorithm,
        options=dict(manifest["options"]),
        observation_space=observed,
        action_space=acted,
        origin=origin,
        counters={
            name: check_integer(name, n, least=0) for name, n in manifest["counters"].items()
        },
        history=history,
        rng=rng,
        scales={
            key: _parse_scale(observed, key, *pair) for key, pair in manifest["scales"].items()
        },
        details=details,
        arrays={},
        tensorboard_log=manifest["tensorboard_log"],
        stepping=None if is_planner else Stepping.parse(manifest["stepping"], observed),
    )


def _parse_scale(space: Any, key: str, mean: Any, deviation: Any) -> tuple[np.ndarray, np.ndarray]:
    pair = np.array([mean, deviation], float)
    fits = pair.shape[1:] == (space[key] if key else space).shape and np.isfinite(pair).all()
    require(fits and (pair[1] > 0).all(), "the normalising statistics do not fit the observations")
    return pair[0], pair[1]
