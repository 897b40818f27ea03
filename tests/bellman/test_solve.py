"""The solvers as plain functions of a model."""

import numpy as np
import pytest

from qepi_envs import FiniteMDP
from qepi_envs.bellman.solvers import rough_action_values, solve, solve_finite_horizon
from qepi_envs.mdp.finite import store_of
from tests import oracles


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize("start", [None, 1000])
def test_solve_equals_a_linear_program_from_any_start(kind, start):
    mdp = oracles.random_mdp(0, 30, kind, masked=True)
    solved = solve(store_of(mdp), 0.95, tol=1e-6, start=start and np.full(30, start))
    assert solved.converged
    np.testing.assert_allclose(solved.values, oracles.lp_values(mdp, 0.95), atol=1e-6)
    np.testing.assert_allclose(solved.q.max(axis=1), solved.values, atol=1e-6)


def waiting(steps):
    """Action 0 earns 1 and starts again. Action 1 earns 3 a step, but only after `steps` of 0."""
    states = np.arange(steps + 1)
    again, on = (np.eye(steps + 1)[to] for to in (0 * states, np.minimum(states + 1, steps)))
    return store_of(
        FiniteMDP.from_arrays([again, on], np.c_[states * 0 + 1, 3 * (states == steps)])
    )


def test_a_solve_that_is_cut_short_says_so():
    assert not solve(waiting(600), 0.9999, most_sweeps=30).converged


def test_rough_values_find_a_distant_reward():
    assert rough_action_values(waiting(600), 0.9999).argmax(axis=1).all()


@pytest.mark.parametrize(("horizon", "best"), [(14, 14), (16, 18)])
def test_backward_induction_waits_only_if_there_is_time(horizon, best):
    assert solve_finite_horizon(waiting(10), 1, horizon).q[0].max() == best
