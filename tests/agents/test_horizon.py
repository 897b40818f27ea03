import functools
import io

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from qepi_agents import VI, ConvergenceWarning, evaluate
from qepi_envs import FiniteMDP
from tests.mazes import KINDS as SPACES
from tests.mazes import Maze
from tests.oracles import CAR, KINDS, matrices, random_mdp

# Staying in state 0 pays 1. Going to state 1 pays nothing, and then 3 a step.
SOW = FiniteMDP.from_arrays([np.eye(2), [[0, 1], [0, 1]]], [[1, 0], [3, 3]])


def reopened(agent, *args, **kwargs):
    agent.save(buffer := io.BytesIO())
    return VI.load(buffer, *args, **kwargs)


@pytest.mark.slow
@given(st.integers(0, 999), st.sampled_from(KINDS), st.sampled_from([0.7, 1]), st.integers(1, 9))
def test_against_plain_recursion(seed, kind, gamma, horizon):
    mdp = random_mdp(seed, 6, kind, masked=True)
    chances = [matrix.toarray() for matrix in matrices(mdp)]

    @functools.cache
    def q(left, s, a):
        later = (
            [max(q(left - 1, t, b) for b in range(3)) for t in range(6)] if left > 1 else [0] * 6
        )
        return mdp.rewards[s, a] + gamma * chances[a][s] @ later

    agent, state = reopened(VI(mdp, gamma=gamma, horizon=horizon).learn()), None
    assert agent.converged
    np.testing.assert_allclose(
        agent.values, [max(q(horizon, s, a) for a in range(3)) for s in range(6)]
    )
    for left in range(horizon, 0, -1):
        actions, state = agent.predict(np.arange(6), state)
        for s, action in enumerate(actions):
            assert q(left, s, action) == pytest.approx(max(q(left, s, a) for a in range(3)))


def test_state_counts_steps_and_episode_start_restarts_them():
    agent = VI(SOW, gamma=1, horizon=3).learn()
    assert (agent.values.tolist(), agent.predict(0)[0]) == ([6, 9], 1)
    actions, state = agent.predict([0, 0, 0], np.array([2, 2, 7]), [False, True, False])
    assert (actions.tolist(), state.tolist()) == ([0, 1, 0], [3, 1, 8])
    with pytest.raises(ValueError, match="what predict last returned"):
        agent.predict([0, 0], state)


@pytest.mark.slow
def test_the_cliff_and_the_lake():
    assert (
        evaluate(VI("CliffWalking-v1", gamma=1, horizon=100).learn(), "CliffWalking-v1", 1).mean
        == -13
    )
    agent = VI("FrozenLake8x8-v1", gamma=1).learn()
    assert (agent.num_timesteps, agent.values[0]) == (200, pytest.approx(0.913, abs=5e-4))
    assert evaluate(agent, "FrozenLake8x8-v1", 200).mean > 0.86
    assert evaluate_policy(agent, make_vec_env("FrozenLake8x8-v1", 8, seed=0), 200)[0] > 0.86


def test_ties_go_to_finishing_sooner():
    env = gym.make("FrozenLake8x8-v1", is_slippery=False)
    agent = VI(env, gamma=1).learn()
    assert evaluate(agent, env, 1).lengths.tolist() == [14]
    assert agent.greedy_actions[0] == agent.predict(0)[0] != 0


@pytest.mark.slow
def test_on_a_grid_and_on_explored_states():
    assert evaluate(VI(CAR, grid=64, gamma=1).learn(), CAR, 10).mean > -102
    agent = VI(Maze(*SPACES["Dict"]), gamma=1, horizon=15).learn()
    assert (
        evaluate(reopened(agent, Maze(*SPACES["Dict"])), Maze(*SPACES["Dict"]), 1, max_steps=1).mean
        == -1
    )
    assert agent.values.min() == -15


def test_it_resumes_and_follows_another_model():
    with pytest.warns(ConvergenceWarning):
        agent = VI(SOW, gamma=1, horizon=5).learn(2)
    agent = reopened(agent, SOW).learn()
    assert (agent.num_timesteps, agent.values.tolist()) == (5, [12, 15])
    assert reopened(agent, SOW).converged
    agent.set_env(FiniteMDP.from_arrays(matrices(SOW), 2 * SOW.rewards))
    assert agent.error_bound >= 15
    assert agent.learn().values.tolist() == [24, 30]
    with pytest.raises(ValueError, match="horizon cannot be changed"):
        reopened(agent, horizon=6)
