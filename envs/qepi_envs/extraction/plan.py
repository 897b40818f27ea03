"""What a route answers with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym

from qepi_envs.diagnostics.assumed import Built
from qepi_envs.diagnostics.findings import report
from qepi_envs.extraction.grid.building import require_room
from qepi_envs.extraction.grid.layout import lay_out
from qepi_envs.mdp.finite import MDP, store_of
from qepi_envs.mdp.interface import Interface
from qepi_envs.options import Options
from qepi_envs.simulation.layers import refuse_layers
from qepi_envs.simulation.settings import Settings


@dataclass(eq=False)
class Plan:
    """A model's states and actions, and the model itself or the way to build it on first use."""

    interface: Interface
    source: Built | Callable[[], Built]
    bytes_to_build: int = 0
    options: Options | None = None  # where any were used
    face: MDP | None = None  # the one public object for this model
    settings: Settings | None = None  # of the environment, as it was planned for
    builder: Callable[[Interface, Options], Built] | None = None  # for a grid

    @classmethod
    def of(cls, mdp: MDP, interface: Interface) -> "Plan":
        return cls(interface, Built(store_of(mdp)), face=mdp)

    @classmethod
    def on_grid(
        cls,
        env: gym.Env,
        options: Options,
        build: Callable[[Interface, Options], Built],
        batched: bool,
        whole: Any = False,
    ) -> "Plan":
        refuse_layers(env)
        interface = lay_out(env, options, batched, whole)
        size = require_room(interface, options.samples)
        return cls(interface, partial(build, interface, options), size, options, builder=build)

    @property
    def built(self) -> Built:
        """Its findings are reported once."""
        if not isinstance(self.source, Built):
            self.source, self.bytes_to_build = self.source(), 0
        report(self.source.findings)
        self.source = self.source._replace(findings=()) if self.source.findings else self.source
        return self.source

    def rebuild(self, interface: Interface) -> Built:
        """On another grid, or with another hold."""
        assert self.builder is not None
        assert self.options is not None
        return self.builder(interface, self.options)

    def is_stale(self, env: gym.Env) -> bool:
        return self.settings is not None and self.settings.differ_from(env, self.interface.actions)
