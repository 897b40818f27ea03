"""What a route hands over with its model."""

from dataclasses import dataclass, field
from typing import NamedTuple

from qepi_envs.diagnostics.findings import Finding
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.game import Clock


@dataclass(frozen=True)
class Assumed:
    clock: Clock = field(default_factory=Clock)
    steps: int = 0  # the real ones that it took, a share of which judging may take again
    noisy: bool = False  # a return is a matter of chance, given the start
    prize: float = 0.0  # the widest gap between two sampled rewards
    hidden_state: bool = False
    unlisted: str = ""  # the limit that exploring met, where a grid took its place
    stock: bool = False  # Gymnasium's own, which the default discount and actions are known to suit
    proven: bool = False  # and the model is exact, or a default whose returns are published


class Built(NamedTuple):
    store: Store
    assumed: Assumed = Assumed()
    findings: tuple[Finding, ...] = ()
