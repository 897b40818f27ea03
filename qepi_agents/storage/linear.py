"""An approximate agent's part of a saved agent."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_agents.linear.encoder import Encoder
from qepi_agents.linear.model import ActorCritic, check_array
from qepi_agents.storage.tables import Layouts, require
from qepi_envs.origin import Origin


class Linear(NamedTuple):
    observation_space: spaces.Space
    action_space: spaces.Space

    def describe(self) -> dict[str, Any]:
        return {}

    @classmethod
    def parse(
        cls, manifest: dict[str, Any], observed: spaces.Space, acted: spaces.Space, origin: Origin
    ) -> "Linear":
        return cls(observed, acted)

    def layouts(self, names: list[str], options: dict[str, Any]) -> Layouts:
        n_inputs = Encoder(self.observation_space).size
        rng = np.random.default_rng(0)
        like = ActorCritic.untrained(n_inputs, self.action_space, options["features"], rng).arrays()
        require(not names or sorted(names) == sorted(like), f"its arrays cannot be {sorted(names)}")
        return {name: (like[name].shape, like[name].dtype.type) for name in names}

    def check(self, name: str, array: np.ndarray) -> None:
        check_array(name, array)
