"""MDPs from arrays and toy-text tables, and MDPs as environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import check_env
from scipy import sparse

from qepi_agents import PI, QEPI, VI, evaluate
from qepi_envs import FiniteMDP, MDPEnv, ModelError, ModelWarning
from tests.oracles import assert_same_model, error, matrices, random_mdp

START_VALUES = {  # from a linear program, at discount 0.99
    "FrozenLake-v1": 0.542026,
    "FrozenLake8x8-v1": 0.41464,
    "CliffWalking-v1": -12.247898,
    "CliffWalkingSlippery-v1": -46.352672,
    "Taxi-v4": 6.327464,
}


@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
@pytest.mark.parametrize("env_id", START_VALUES)
def test_toy_text_optimum(env_id, algorithm):
    agent = algorithm(env_id, seed=0).learn()
    start = gym.make(env_id).unwrapped.initial_state_distrib
    assert agent.values @ start == pytest.approx(START_VALUES[env_id], abs=1e-3)


def test_rainy_and_fickle_taxis():
    assert error(VI(gym.make("Taxi-v4", is_rainy=True)).learn()) <= 1e-3
    with pytest.warns(ModelWarning, match="incomplete"):
        VI(gym.make("Taxi-v4", fickle_passenger=True))


def test_successors_listed_twice_add_up():
    lake = FiniteMDP.from_env(gym.make("FrozenLake-v1"))
    assert lake.transition_matrix(0)[0, 0] == pytest.approx(2 / 3)
    cliff = FiniteMDP.from_env(gym.make("CliffWalkingSlippery-v1"))
    assert cliff.rewards[36, 0] == pytest.approx((-1 - 1 - 100) / 3)


def test_wrappers_around_a_table_are_applied_or_refused():
    lake = gym.make("FrozenLake-v1")
    plain = FiniteMDP.from_env(lake)
    shaped = wrappers.TransformReward(lake, lambda reward: reward - 0.5)
    flipped = FiniteMDP.from_env(wrappers.TransformAction(shaped, lambda a: 3 - a, None))
    np.testing.assert_allclose(flipped.rewards, plain.rewards[:, ::-1] - 0.5)
    assert_same_model(FiniteMDP.from_env(gym.Wrapper(lake)), plain)

    class Bonus(gym.Wrapper):
        def step(self, action):
            state, reward, *rest = super().step(action)
            return state, 10 * reward, *rest

    for env in (Bonus(lake), wrappers.TransformObservation(lake, lambda s: 15 - s, None)):
        with pytest.raises(ModelError, match=type(env).__name__):
            FiniteMDP.from_env(env)


def test_discrete_spaces_may_start_anywhere():
    class Corridor(gym.Env):
        def __init__(self):
            self.observation_space = spaces.Discrete(4, start=10)
            self.action_space = spaces.Discrete(3, start=-1)
            self.P = {
                s: {a: [(1.0, min(max(s + a, 10), 13), -1.0, s + a == 13)] for a in (-1, 0, 1)}
                for s in range(10, 14)
            }

        def reset(self, *, seed=None, options=None):
            self.s = 10
            return self.s, {}

        def step(self, action):
            _, self.s, reward, terminated = self.P[self.s][action][0]
            return self.s, reward, terminated, False, {}

    agent = VI(Corridor()).learn()
    assert evaluate(agent, Corridor(), 1).mean == -3
    with pytest.raises(ValueError, match="not in Discrete"):
        agent.predict(0)


def test_terminal_states_are_worth_nothing():
    hop = [[0.5, 0.5], [0.0, 0.0]]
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
        (([np.eye(2)], np.zeros(2)), "states x actions"),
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


def test_grid_mountain_car_pays_what_its_values_promise():
    env = gym.make("GridMountainCar-v0", grid=8)
    check_env(env.unwrapped)
    agent = PI(env, gamma=1 - 1e-7, tol=0.01).learn()
    assert agent.values.shape == (8, 8)
    promised = agent.values.ravel() @ env.unwrapped.initial_state_distrib
    result = evaluate(agent, env, 100)
    assert result.mean == pytest.approx(promised, abs=0.35 * result.std)
