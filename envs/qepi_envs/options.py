"""Everything that a user may say about how an environment becomes a model."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from qepi_envs.errors import check_integer
from qepi_envs.mdp.discretizer import ToState
from qepi_envs.mdp.grid import STEPS_PER_CELL
from qepi_envs.parallel import check_executor
from qepi_envs.simulation.dynamics import DynamicsFunction
from qepi_envs.simulation.stepped_dynamics import SetState

HOOKS = ("set_state", "to_state", "dynamics")
# Of a grid, by resolution, unless the environment is built in.
DEFAULT_STATES = {"finer": 2**16, "fine": 2**14, "medium": 2**14, "coarse": 2**12, "draft": 2**11}
# Far above what helps. A larger number is a slip, which would take hours to show.
_LIMITS = {"repeat": 10_000, "samples": 10**7}


@dataclass(frozen=True, eq=False)
class Options:
    """`GridMDPWrapper` describes the first of these, and `FiniteMDP.from_env` `max_states`."""

    grid: int | Sequence[int] | None = None
    repeat: int = 1
    hopping: str = "stochastic"
    bounds: tuple[Any, Any] | None = None
    periodic: Sequence[int] | None = None
    actions: Any = None
    samples: int | None = None
    seed: int = 0
    set_state: SetState | None = None
    to_state: ToState | None = None
    dynamics: DynamicsFunction | None = None
    executor: Executor | None = None
    max_states: int | None = None
    resolution: str = "fine"  # of the default grid
    kind: str = "any"  # or the kind of model that is needed: "grid" or "finite"

    def __post_init__(self) -> None:
        if self.hopping not in STEPS_PER_CELL:
            raise ValueError(f'hopping must be "stochastic" or "nearest", got {self.hopping!r}.')
        check_executor(self.executor)
        object.__setattr__(self, "repeat", check_integer("repeat", self.repeat))
        for name, least in (("samples", 1), ("max_states", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_integer(name, getattr(self, name), least))
        for name, most in _LIMITS.items():
            if (getattr(self, name) or 0) > most:
                raise ValueError(f"{name} must be at most {most:,}, got {getattr(self, name):,}.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None}  # it cannot travel, and changes no result

    def refuse_grid(self) -> None:
        """For an environment that gets no grid, refuse the options that only a grid has."""
        if self.grid is not None or self.repeat > 1:
            name = "repeat" if self.grid is None else "grid"
            raise ValueError(f"This environment's states are already finite. Leave {name} out.")

    @property
    def needs_grid(self) -> bool:
        return self.kind == "grid" or self.grid is not None or self.repeat > 1
