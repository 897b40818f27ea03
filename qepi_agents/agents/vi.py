"""Value iteration."""

from collections.abc import Iterator

from qepi_agents.agents.horizon import WithHorizon
from qepi_agents.bellman import modified
from qepi_agents.bellman.sweeps import sweep_in_place, sweep_until_converged
from qepi_agents.common.solver import Steps

_SWEEPS_IN_PLACE = 24  # full ones, before modified policy iteration takes over


class VI(WithHorizon):
    """Value iteration: V(s) <- max_a [r(s, a) + gamma E V(s')], the paper's equation 1.

    Values start at a lower bound and are swept in place, skipping states whose inputs have not
    changed. Where that is slow, or no episode ends, modified policy iteration takes over.

    Args:
        horizon: Plan for this many steps, by backward induction. `gamma` may then be 1; with
            `gamma=1` it is the environment's time limit unless given.
        options: `grid`, `repeat`, `gamma`, `tol`, `seed` and `verbose`.

    >>> agent = VI("MountainCar-v0", grid=64).learn()
    >>> agent.converged, agent.predict([-0.5, 0.03])
    (True, (np.int64(2), None))
    """

    _fineness = "fine"

    def _steps(self) -> Steps:
        if self._horizon is not None:
            yield from self._induce()
            return
        for updated, change in self._sweeps():
            yield {"largest_change": change, "states_updated": updated}

    def _sweeps(self) -> Iterator[tuple[int, float]]:
        model, values, tolerance = self._model, self._values, self._tolerance
        in_place = sweep_in_place(model, self._discount, values, tolerance, len(self.history))
        closed, visited = not self._store.can_end, 0
        # Where episodes end, values flow back from the ends, and a few sweeps may do it all.
        for visits, change in () if closed else in_place:
            yield visits, change
            visited += visits
            if visited > _SWEEPS_IN_PLACE * len(values):
                break
        if closed or visited > _SWEEPS_IN_PLACE * len(values):
            yield from self._modified_policy_iteration(closed)
        if not self._residual[1]:
            yield from sweep_until_converged(model, self._discount, values, tolerance)

    def _modified_policy_iteration(self, closed: bool) -> Iterator[tuple[int, float]]:
        values, tolerance = self._values, self._tolerance
        largest = yield from modified.iterate(
            self._model, self._discount, values, closed, tolerance.most
        )
        if largest is not None and largest <= tolerance.at(values.min(keepdims=True))[0]:
            self._derived["_residual"] = largest, True  # it is known, so spare the pass
        else:
            self._go_below()
