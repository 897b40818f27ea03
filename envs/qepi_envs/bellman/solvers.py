"""Solving a model and evaluating a policy, as plain functions. `gamma` is for one real step."""

import itertools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qepi_envs.bellman import backup, modified
from qepi_envs.bellman.induction import Induction
from qepi_envs.bellman.sweeps import sweep_in_place, sweep_until_converged
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.markov.chain import MarkovChain
from qepi_envs.mdp.store import Arrays, Store

Sweeps = Generator[tuple[int, float], None, float | None]

_SWEEPS_IN_PLACE = 24  # full ones, before modified policy iteration takes over
_MOST_SWEEPS = 250_000  # enough for a discount of 0.9999
_ROUGH_UPDATES = 60  # of the policy
_ROUGH_BACKUPS = 2**24  # of state-action pairs, after those
_LEAST_STATES = 1024  # a sweep of fewer takes hardly less time, so small models get more sweeps
_FACTORISED = 1000  # states, at most
_FACTORISED_ON_A_PLANE = 10_000


class Solved(NamedTuple):
    values: np.ndarray
    q: np.ndarray
    converged: bool


def solve(
    store: Store,
    gamma: float,
    tol: float | None = None,
    start: np.ndarray | None = None,
    most_sweeps: int = _MOST_SWEEPS,
) -> Solved:
    """The optimal values, V = max_a [r + gamma P V], to within `tol` as `VI` understands it.

    It begins at `start`, or at a lower bound, and gives up after the work of `most_sweeps`.
    """
    model = store.arrays
    discount = gamma**store.discretizer.repeat
    tolerance = backup.tolerance_for(model, discount, tol)
    values = np.full(store.n_states, tolerance.floor) if start is None else np.array(start, float)
    sweeps = value_iteration(model, discount, values, not store.can_end, tolerance)
    _exhaust(sweeps, most_sweeps, len(values))
    q = backup.action_values(model, discount, values, np.empty(store.rewards.shape))
    return Solved(values, q, backup.residual(model, discount, values, tolerance)[1])


def rough_action_values(store: Store, gamma: float) -> np.ndarray:
    """Those of a good policy, for little work at any discount. They have no error bound."""
    model = store.arrays
    discount = gamma**store.discretizer.repeat
    tolerance = backup.tolerance_for(model, discount, None)
    values = np.full(store.n_states, tolerance.floor)
    updates = modified.iterate(model, discount, values, not store.can_end, tolerance.most)
    for _ in itertools.islice(updates, max(_ROUGH_UPDATES, 2**16 // store.rewards.size)):
        pass
    # A distant reward reaches one more state with each backup, and plain ones are the cheapest.
    q = backup.action_values(model, discount, values, np.empty(store.rewards.shape))
    for _ in range(min(store.n_states, _ROUGH_BACKUPS // q.size)):
        policy = q.argmax(axis=1)
        backup.action_values(model, discount, q.max(axis=1), q)
        if np.array_equal(policy, q.argmax(axis=1)):
            break
    return q


def solve_finite_horizon(store: Store, gamma: float, horizon: int) -> Induction:
    """The best actions for each number of steps that are left, by backward induction."""
    induction = Induction.start(horizon, *store.rewards.shape)
    for _ in range(horizon):
        induction.advance(store.arrays, gamma**store.discretizer.repeat)
    return induction


def evaluate_policy(store: Store, policy: np.ndarray, gamma: float) -> np.ndarray:
    """A policy's values, V = r + gamma P V. `policy` is as for `markov_chain`, and legal."""
    return markov_chain(store, policy).values(gamma**store.discretizer.repeat)


def markov_chain(store: Store, policy: np.ndarray) -> MarkovChain:
    """That of a policy: an action number for each state, or a row of action probabilities."""
    if policy.ndim == 1:
        states = np.arange(store.n_states)
        return MarkovChain(store.rows(states, policy), store.rewards[states, policy].astype(float))
    states, actions = np.nonzero(policy)
    shape = store.n_states, len(states)
    mixing = sparse.csr_array((policy[states, actions], (states, np.arange(len(states)))), shape)
    rewards = store.rewards[states, actions]
    return MarkovChain(mixing @ store.rows(states, actions), mixing @ rewards)


def can_factorise(store: Store) -> bool:
    """Whether a policy's linear system is small enough for LU, whose factors fill in."""
    grid = store.discretizer.grid
    on_a_plane = grid is not None and grid.ndim <= 2
    return store.n_states <= (_FACTORISED_ON_A_PLANE if on_a_plane else _FACTORISED)


def value_iteration(
    model: Arrays,
    discount: float,
    values: np.ndarray,
    closed: bool,
    tolerance: Tolerance,
    first_sweep: int = 0,
) -> Sweeps:
    """Move `values` to the optimum, in place. Yields each step's state visits and largest change.

    Returns the largest residual, if that is known to be within the tolerance at no further cost.
    """
    problem = model, discount, values, tolerance
    is_slow = closed
    if not closed:  # values flow back from the ends of episodes, and a few sweeps may do it all
        total = 0
        for visits, change in sweep_in_place(*problem, first_sweep):
            yield visits, change
            total += visits
            if is_slow := total > _SWEEPS_IN_PLACE * len(values):
                break
    if is_slow:
        residual = yield from modified.iterate(model, discount, values, closed, tolerance.most)
        if residual is not None and residual <= tolerance.at(values.min(keepdims=True))[0]:
            return residual
        lower_to_safe_values(*problem, closed)
    residual, is_within = backup.residual(*problem)
    if is_within:
        return residual
    yield from sweep_until_converged(*problem)
    return None


def lower_to_safe_values(
    model: Arrays, discount: float, values: np.ndarray, tolerance: Tolerance, closed: bool
) -> None:
    """Shift the values below the solution, so that further sweeps converge from below.

    In a closed model, solvers add a constant to all values. Its error can swamp the small
    differences between values that are near their lower bound.
    """
    if not tolerance.share:
        return
    if closed:
        error = backup.residual(model, discount, values, tolerance)[0] / (1 - discount)
        if values.min() - tolerance.floor < 20 * error:
            values -= error
    np.maximum(values, tolerance.floor, out=values)


def _exhaust(sweeps: Sweeps, most_sweeps: int, n_states: int) -> None:
    visits_left = most_sweeps * max(n_states, _LEAST_STATES)
    for visits, _ in sweeps:
        visits_left -= max(visits, _LEAST_STATES)
        if visits_left <= 0:
            return
