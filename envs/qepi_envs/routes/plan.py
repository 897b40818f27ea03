"""What a route answers with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym

from qepi_envs.gridding.building import require_room
from qepi_envs.gridding.layout import lay_out
from qepi_envs.handling.layers import refuse_layers
from qepi_envs.mdp.finite import FiniteMDP
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.store import Store
from qepi_envs.options import Options


@dataclass(eq=False)
class Plan:
    """A model's states and actions, and the model itself or the way to build it on first use."""

    interface: Interface
    source: FiniteMDP | Callable[[], Store]
    bytes_to_build: int = 0
    options: Options | None = None  # where any were used

    @classmethod
    def on_grid(
        cls,
        env: gym.Env,
        options: Options,
        build: Callable[[gym.Env, Interface, Options], Store],
        batched: bool,
        whole: Any = False,
    ) -> "Plan":
        refuse_layers(env)
        interface = lay_out(env, options, batched, whole)
        size = require_room(interface, options.samples)
        return cls(interface, partial(build, env, interface, options), size, options)

    @property
    def mdp(self) -> FiniteMDP:
        if not isinstance(self.source, FiniteMDP):
            self.source, self.bytes_to_build = FiniteMDP(self.source()), 0
        return self.source
