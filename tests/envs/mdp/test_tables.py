"""MDPs from arrays, and MDPs as environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import sparse

from qepi_agents import PI, VI, evaluate
from qepi_envs import FiniteMDP, MDPEnv, ModelError, ModelWarning
from tests.oracles import assert_same_model, matrices, random_mdp


def test_terminal_states_are_worth_nothing():
    hop = [[0.5, 0.5], [0.0, 0.0]]
    with pytest.warns(ModelWarning, match="State 1 is terminal"):
        mdp = FiniteMDP.from_arrays([hop], [[2.0], [99.0]], terminal=np.array([False, True]))
    assert mdp.transition_matrix(0).toarray().tolist() == [[0.5, 0], [0, 0]]
    assert PI(mdp, gamma=0.5).learn().values == pytest.approx([2 / 0.75, 0])
    assert MDPEnv(mdp).P[0][0] == [(0.5, 0, 2.0, False), (0.5, 1, 2.0, True)]


@pytest.mark.parametrize("row", [[0.7, 0.7], [0.2, 0.2], [-0.5, 1.5], [np.nan, 1]])
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_row_that_is_no_distribution_is_named(row, form):
    with pytest.raises(ModelError, match="state 1, action 0"):
        FiniteMDP.from_arrays([form([[1, 0], row]), np.eye(2)], np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([np.eye(2)], np.zeros(3)), "states x actions"),
        (([np.eye(2)], np.zeros((2, 3))), "3 matrices"),
        (([np.eye(3)], np.zeros((2, 1))), "2 x 2"),
        (([np.eye(2)], [[0], [np.inf]]), "state 1"),
        (([np.eye(2)], np.zeros((2, 1)), [1]), "boolean mask"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        FiniteMDP.from_arrays(*arguments)


def test_matrices_and_tables_round_trip():
    mdp = random_mdp(0, 9, "terminal")
    assert_same_model(FiniteMDP.from_arrays(matrices(mdp), mdp.rewards, substochastic=True), mdp)
    assert_same_model(FiniteMDP.from_env(MDPEnv(mdp)), mdp)


@pytest.mark.parametrize("algorithm", [VI, PI])
def test_a_large_sparse_mdp_stays_sparse(algorithm):
    n = 100_000
    targets = np.random.default_rng(0).integers(n, size=2 * n)
    hops = sparse.csr_array((np.full(2 * n, 0.5), (np.arange(2 * n) // 2, targets)), shape=(n, n))
    agent = algorithm(FiniteMDP.from_arrays([hops], np.ones((n, 1))), gamma=0.5).learn()
    np.testing.assert_allclose(agent.values, 2, atol=1e-3)


@pytest.mark.slow
def test_grid_mountain_car_pays_what_its_values_promise():
    env = gym.make("GridMountainCar-v0", grid=8)
    check_env(env.unwrapped)
    agent = PI(env, gamma=1 - 1e-7, tol=0.01).learn()
    assert agent.values.shape == (8, 8)
    promised = agent.values.ravel() @ env.unwrapped.initial_state_distrib
    result = evaluate(agent, env, 100)
    assert result.mean == pytest.approx(promised, abs=0.35 * result.std)
