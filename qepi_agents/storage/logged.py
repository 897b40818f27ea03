"""Dyna's part of a saved agent: its real steps, and the planner that the user asked for."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_agents.storage.tables import Layouts, require
from qepi_envs.errors import check_integer
from qepi_envs.learned.log import Log, check_column
from qepi_envs.learned.readers import check_spaces
from qepi_envs.origin import Origin

PLANNERS = ("VI", "SoftVI", "PI", "QEPI", "ApproxPI", "ApproxQEPI")


class Logged(NamedTuple):
    observation_space: spaces.Space
    action_space: spaces.Space
    n_steps: int
    recipe: dict[str, Any] | None  # an algorithm and its options; None for the default

    def describe(self) -> dict[str, Any]:
        return {"transitions": self.n_steps, "recipe": self.recipe}

    @classmethod
    def parse(
        cls, manifest: dict[str, Any], observed: spaces.Space, acted: spaces.Space, origin: Origin
    ) -> "Logged":
        check_spaces(observed, acted)
        recipe = manifest["recipe"]
        if recipe is not None:
            fits = recipe["algorithm"] in PLANNERS and isinstance(recipe["options"], dict)
            require(fits, "its recipe names no planner")
        n_steps = check_integer("transitions", manifest["transitions"], least=0)
        return cls(observed, acted, n_steps, recipe)

    def layouts(self, names: list[str], options: dict[str, Any]) -> Layouts:
        like = Log.empty(self.observation_space, self.action_space).arrays() if self.n_steps else {}
        require(sorted(names) == sorted(like), f"its arrays cannot be {sorted(names)}")
        return {name: ((self.n_steps, *x.shape[1:]), x.dtype.type) for name, x in like.items()}

    def check(self, name: str, array: np.ndarray) -> None:
        require(name != "starts" or array.any(), "no episode starts")
        check_column(name, array, self.observation_space, self.action_space)
