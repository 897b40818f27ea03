"""VI, SoftVI and PI find the right values, and the agents drive as promised."""

from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse

from qepi_agents import PI, QEPI, VI, ConvergenceWarning, SoftVI, evaluate
from qepi_agents.planning import soft
from qepi_envs import FiniteMDP, GridMDPWrapper
from qepi_envs.bellman import solvers
from tests import oracles
from tests.oracles import CAR, coarse, error, matrices, random_mdp


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("algorithm", [VI, PI])
def test_reference_values(algorithm):
    agent = algorithm(CAR, grid=4, tol=1e-6).learn()
    np.testing.assert_allclose(agent.values, oracles.VALUES_4X4, atol=2e-5)
    assert oracles.is_optimal_4x4(agent)
    assert agent.greedy_actions[3, 2:].tolist() == [1, 1]  # exact ties go to no push


@pytest.mark.parametrize("algorithm", [VI, PI])
def test_reference_values_with_the_papers_terminal_vertices(algorithm):
    endless = GridMDPWrapper(gym.make(CAR, goal_velocity=np.inf), grid=4).mdp
    position, velocity = endless.grid.vertices().T
    terminal = (position >= 0.5) & (velocity >= 0)
    rewards = np.column_stack([matrix @ terminal - 1 for matrix in matrices(endless)])
    rewards[terminal] = 0
    agent = algorithm(FiniteMDP.from_arrays(matrices(endless), rewards, terminal), tol=1e-6).learn()
    expected = np.ravel(oracles.VALUES_4X4_TERMINAL_VERTICES)
    np.testing.assert_allclose(agent.values, expected, atol=2e-5)
    assert oracles.is_optimal_4x4(agent)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    algorithm=st.sampled_from([VI, PI]),
    seed=st.integers(0, 10**6),
    n_states=st.integers(1, 40),
    kind=st.sampled_from(oracles.KINDS),
    masked=st.booleans(),
    gamma=st.sampled_from([0, 0.5, 0.9, 0.99, 0.9999]),
    steps=st.integers(1, 30),
    factorised=st.sampled_from([0, 1000]),
)
def test_random_mdps_against_a_linear_program(
    algorithm, seed, n_states, kind, masked, gamma, steps, factorised
):
    agent = algorithm(random_mdp(seed, n_states, kind, masked), gamma=gamma)
    optimum = oracles.lp_values(agent.mdp, gamma)
    slack = 1e-10 * np.abs(optimum).max() / (1 - gamma)  # the linear program's own error
    with mock.patch.object(solvers, "_FACTORISED", factorised):
        agent.learn(callback=lambda *_: agent.num_timesteps < steps)
        assert np.abs(agent.values - optimum).max() - slack <= agent.error_bound
        agent.learn()
    assert np.abs(agent.values - optimum).max() - slack <= agent.error_bound <= 1e-3
    chosen = agent.predict(np.arange(n_states))[0]
    assert np.isfinite(agent.mdp.rewards[np.arange(n_states), chosen]).all()


@pytest.mark.parametrize("algorithm", [VI, PI])
def test_a_far_goal_where_no_episode_ends(algorithm):
    n = 1200  # the goal pays once, and absorbs
    moves = [sparse.eye_array(n, k=k).tolil() for k in (-1, 1)]
    moves[0][0, 0] = moves[0][-1, -1] = moves[1][-1, -1] = 1
    moves[0][-1, -2] = 0
    rewards = np.zeros((n, 2))
    rewards[-2, 1] = 1
    agent = algorithm(FiniteMDP.from_arrays(moves, rewards), gamma=0.97).learn()
    assert agent.greedy_actions[:-1].all()


def test_pi_ends_despite_ties():
    agent = PI(CAR, grid=64).learn()
    assert agent.num_timesteps < 30
    np.testing.assert_allclose(agent.values, VI(CAR, grid=64).learn().values, atol=1e-3)


@pytest.mark.slow
def test_pi_on_four_axes():
    agent = PI("CartPole-v1").learn()
    np.testing.assert_allclose(agent.values, VI(agent.mdp).learn().values, atol=1e-3)


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("costly", [0, np.inf], ids=["float32 changes", "float64"])
def test_soft_vi_equals_a_scipy_version(costly, monkeypatch):
    monkeypatch.setattr(soft, "_COSTLY_BLUR", costly)
    agent = SoftVI(CAR, grid=(21, 17), sigma=(1.5, 0.6), truncate=3, tol=1e-7).learn()
    values, hops = np.zeros(21 * 17), matrices(agent.mdp)
    for _ in range(2500):
        q = np.column_stack([-1 + 0.99 * matrix @ values for matrix in hops]).reshape(21, 17, 3)
        q = ndimage.gaussian_filter(q, (1.5, 0.6, 0), mode="nearest", truncate=3)
        values = q.max(axis=-1).ravel()
    np.testing.assert_allclose(agent.values.ravel(), values, atol=1e-7, rtol=0)
    np.testing.assert_allclose(agent.q_values, q, atol=1e-7, rtol=0)


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("env_id", [CAR, "Pendulum-v1"])
def test_a_coarse_start_saves_sweeps_and_changes_no_value(env_id, monkeypatch):
    monkeypatch.setattr(soft, "_COSTLY_BLUR", 0)
    with mock.patch.object(soft, "_COARSE_SIGMA", np.inf):
        plain = SoftVI(env_id, grid=(91, 77), sigma=(6, 7)).learn()
    started = SoftVI(plain.mdp, sigma=(6, 7)).learn()
    np.testing.assert_allclose(started.values, plain.values, atol=2e-3, rtol=0)
    assert started.num_timesteps < 0.9 * plain.num_timesteps


@coarse
def test_soft_vi_without_blur_is_vi():
    assert error(SoftVI(CAR, grid=8, sigma=0).learn()) <= 1e-3


@pytest.mark.slow
def test_soft_vi_drives_with_a_simpler_policy():
    def regions(agent):
        return sum(ndimage.label(agent.greedy_actions == action)[1] for action in range(3))

    soft = SoftVI(CAR).learn()
    assert evaluate(soft, CAR).mean >= -97.8
    assert 4 * regions(soft) <= regions(VI(soft.mdp).learn())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "least"),
    [
        (CAR, -97.07),
        ("CartPole-v1", 500),
        ("Pendulum-v1", -138),
        ("MountainCarContinuous-v0", 99.3),
    ],
)
def test_vi_returns_with_defaults(env_id, least):
    assert evaluate(VI(env_id).learn(), env_id).mean >= least - 1e-9


@pytest.mark.slow
def test_vi_swings_the_acrobot_up():
    """Its default grid has ten times the states, and is left to the benchmark."""
    assert evaluate(VI("Acrobot-v1", grid=31).learn(), "Acrobot-v1", 20).mean >= -80


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("env_id", ["CartPole-v1", "Pendulum-v1", "Acrobot-v1"])
def test_every_agent_runs_on_every_grid(algorithm, env_id):
    agent = algorithm(env_id, grid=4, gamma=0.8, seed=0).learn()
    assert agent.converged
    assert agent.action_space.contains(agent.predict(gym.make(env_id).reset(seed=0)[0])[0])


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
def test_the_error_bound_holds_at_every_stop(algorithm):
    agent = algorithm(CAR, grid=12, seed=0)
    for steps in (1, 2):
        with pytest.warns(ConvergenceWarning, match="limit of"):
            agent.learn(steps)
        assert not agent.converged
        assert error(agent) <= agent.error_bound
    assert [record["step"] for record in agent.history] == [1, 2, 3]
    assert error(agent.learn()) - 1e-8 <= agent.error_bound <= agent.tol
    assert len(agent.history) == agent.learn().num_timesteps


def test_a_tol_beyond_float64_ends_with_a_warning(algorithm):
    with pytest.warns(ConvergenceWarning):
        agent = algorithm(CAR, grid=5, tol=1e-16, seed=0).learn()
    assert agent.num_timesteps < 3000
    assert 1e-16 < agent.error_bound < 1e-8


@pytest.mark.parametrize("algorithm", [PI, QEPI])
def test_a_new_model_may_lack_an_action_of_the_policy(algorithm):
    def mdp(allowed):
        return FiniteMDP.from_arrays([np.eye(2)] * 2, [[1, 2], [1, 2]], allowed=allowed)

    agent = algorithm(mdp(None), gamma=0.5, seed=0).learn()
    agent.set_env(mdp([[True, False], [True, True]]))
    np.testing.assert_allclose(agent.learn().values, [2, 4], atol=1e-3)
    assert np.isfinite([record["residual"] for record in agent.history]).all()
