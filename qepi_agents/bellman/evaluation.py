"""The values of one policy, by cheap sweeps over its own transitions and Anderson's mixing."""

import numpy as np

from qepi_agents.bellman.chains import Chain
from qepi_agents.bellman.mixing import Mixer
from qepi_envs.mdp.store import Model


class PolicyEvaluation:
    """It keeps its arrays from one policy to the next, since new ones cost as much as a sweep.

    In a `closed` model no episode ends. There the values are found only up to a constant.
    """

    def __init__(self, model: Model, gamma: float, closed: bool) -> None:
        self.chain, self._mixer = Chain(model, gamma), Mixer(len(model.rewards), closed)
        self._sweep = self.chain.sweep_together if closed else self.chain.sweep_in_place
        self._run = 8 if closed else 4  # sweeps between two mixings

    def evaluate(
        self, policy: np.ndarray, values: np.ndarray, goal: float, most_sweeps: int
    ) -> int:
        """Move `values` until changes are within `goal`. Returns the sweeps that it took."""
        self.chain.follow(policy)
        self._mixer.begin(values)
        total = 0
        while True:
            sweeps, change = self._sweep(values, goal, self._run)
            total += sweeps
            if change <= goal:
                return total
            self._mixer.advance(values, change, last=total >= most_sweeps)
            if total >= most_sweeps:
                return total
