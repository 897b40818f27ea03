"""`Contest`: what one call of `compare` asks for."""

from dataclasses import dataclass
from typing import Any

from qepi_agents.comparison.contestant import Contestant, ReadyPolicy
from qepi_agents.comparison.description import Description
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.comparison.record import Key


@dataclass(frozen=True)
class Contest:
    env: EnvFactory
    env_description: Description
    contestants: list[Contestant | ReadyPolicy]
    seeds: list[int]
    n_episodes: int

    @property
    def shared(self) -> dict[str, Any]:
        """The settings that all the runs in a folder have."""
        return {"env": self.env.summary, "n_episodes": self.n_episodes}

    def keys_of(self, contestant: Contestant | ReadyPolicy) -> list[Key]:
        """Of each of its runs."""
        if isinstance(contestant, ReadyPolicy):
            return [(contestant.label, None)]
        return [(contestant.label, seed) for seed in self.seeds]
