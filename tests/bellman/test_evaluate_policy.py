import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from qepi_agents import VI
from qepi_envs import FiniteMDP, GridMDPWrapper
from tests.oracles import CAR, KINDS, lp_values, matrices, random_mdp


def dense_values(mdp, chances, gamma):
    transitions = sum(chances[:, [a]] * p.toarray() for a, p in enumerate(matrices(mdp)))
    rewards = (chances * np.where(chances > 0, mdp.rewards, 0)).sum(axis=1)
    return np.linalg.solve(np.eye(mdp.n_states) - gamma * transitions, rewards)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gamma", [0, 0.9, 0.99999])
def test_actions_and_probabilities_against_a_dense_solve(kind, gamma):
    mdp = random_mdp(1, 30, kind, masked=True)
    chances = np.random.default_rng(0).random(mdp.rewards.shape) * (mdp.rewards > -np.inf)
    chances /= chances.sum(axis=1, keepdims=True)
    actions = chances.argmax(axis=1)
    for policy, table in (chances, chances), (actions, np.eye(3)[actions]):
        expected = dense_values(mdp, table, gamma)
        np.testing.assert_allclose(mdp.evaluate_policy(policy, gamma), expected, rtol=1e-8)


@pytest.mark.slow
def test_it_agrees_with_quantecon():
    from quantecon.markov import DiscreteDP

    mdp = random_mdp(2, 20, "no terminal")
    tables = np.stack([each.toarray() for each in matrices(mdp)], axis=1)
    policy = np.arange(20) % 3
    expected = DiscreteDP(mdp.rewards.copy(), tables, 0.95).evaluate_policy(policy)
    np.testing.assert_allclose(mdp.evaluate_policy(policy, 0.95), expected)


@pytest.mark.filterwarnings("ignore::qepi_envs.ModelWarning")
@pytest.mark.parametrize("repeat", [1, 3])
def test_on_a_grid_the_greedy_actions_have_the_optimal_values(repeat):
    agent = VI(GridMDPWrapper(gym.make(CAR), (9, 7), repeat=repeat), tol=1e-8).learn()
    values = agent.mdp.evaluate_policy(agent.greedy_actions, 0.99)
    np.testing.assert_allclose(values, lp_values(agent.mdp, 0.99**repeat).reshape(9, 7), rtol=1e-7)
    assert agent.mdp.evaluate_policy(agent.greedy_actions.ravel(), 0.99).shape == (63,)


def test_a_long_cycle_at_a_discount_near_1():
    n, gamma = 50_000, 1 - 1e-7
    states = np.arange(n)
    ring = sparse.csr_array((np.ones(n), (states, (states + 1) % n)))
    values = FiniteMDP.from_arrays([ring], states == 0).evaluate_policy(0 * states, gamma)
    np.testing.assert_allclose(values, gamma ** (-states % n) / (1 - gamma**n), rtol=1e-7)


def test_with_no_discount_every_episode_must_end():
    agent = VI("CliffWalking-v1").learn()
    assert agent.mdp.evaluate_policy(agent.greedy_actions, 1)[36] == -13
    with pytest.raises(ValueError, match="for ever"):
        agent.mdp.evaluate_policy([0] * 48, 1)


@pytest.mark.parametrize(
    ("policy", "gamma", "message"),
    [
        ([0], 0.9, "each of the 2 states"),
        ([0, 2], 0.9, "from 0 to 1"),
        ([0, -1], 0.9, "from 0 to 1"),
        ([0, 0.5], 0.9, "action number"),
        (len, 0.9, "action number"),
        ([[0.5, 0.4], [1, 0]], 0.9, "state 0 .* sum to 1"),
        ([[1, 0], [2, -1]], 0.9, "state 1 .* negative"),
        ([0, 1], 0.9, r"action 1 in state 1, which has only \[0\]"),
        ([[1, 0], [0.9, 0.1]], 0.9, "action 1 in state 1"),
        ([0, 0], 1.1, "gamma"),
        ([0, 0], None, "gamma"),
    ],
)
def test_bad_input(policy, gamma, message):
    mdp = FiniteMDP.from_arrays([np.eye(2)] * 2, [[0, 1], [0, -np.inf]])
    with pytest.raises(ValueError, match=message):
        mdp.evaluate_policy(policy, gamma)
