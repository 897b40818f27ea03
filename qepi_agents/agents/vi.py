"""Value iteration."""

from qepi_agents.bellman.sweeps import sweep_until_settled
from qepi_agents.shell.agent import Agent
from qepi_agents.shell.solver import Steps


class VI(Agent):
    """Value iteration: V(s) <- max_a [r(s, a) + gamma E V(s')], the paper's equation 1.

    Values start at a lower bound and are swept in place, forwards and backwards in turn, skipping
    states whose inputs have not changed. A last pass over all states certifies `error_bound`.

    Options, all by keyword: `grid`, `gamma`, `tol`, `seed` and `verbose`.

    >>> agent = VI("MountainCar-v0", grid=64).learn()
    >>> agent.converged, agent.predict([-0.5, 0.03])
    (True, (np.int64(2), None))
    """

    _fineness = "fine"

    def _steps(self) -> Steps:
        start = self._model, self.gamma, self._values, self._tolerance, len(self.history)
        for updated, change in sweep_until_settled(*start):
            yield {"largest_change": change, "states_updated": updated}
