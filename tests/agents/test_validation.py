"""No policy is silently poor: tolerances do not hide it, and play holds the model to account."""

import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from qepi_agents import PI, QEPI, VI, SoftVI, evaluate
from qepi_agents.agents import planner
from qepi_envs import FiniteMDP, GridMDPWrapper, ModelWarning
from tests.mazes import Risky, winding_path
from tests.oracles import CAR
from tests.toy_envs import Slider


def scaled(env, factor, shift=0):
    return wrappers.TransformReward(env, lambda reward: factor * reward + shift)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
@pytest.mark.parametrize(
    ("env", "gamma"),
    [
        (gym.make("FrozenLake-v1", desc=["S" + "F" * 14 + "G"], is_slippery=False), 0.5),
        (winding_path(21), 0.9),
        (winding_path(11), 0.1),
    ],
)
def test_a_far_goal_is_reached(algorithm, env, gamma):
    agent = algorithm(env, gamma=gamma, seed=0).learn()
    assert agent.converged
    assert evaluate(agent, env, 1).mean == 1


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "CliffWalkingSlippery-v1"])
def test_tiny_rewards_give_the_same_policy(algorithm, env_id):
    exact = PI(env_id, tol=1e-8).learn().q_values
    chosen = algorithm(scaled(gym.make(env_id), 1e-6), seed=0).learn().greedy_actions
    np.testing.assert_allclose(exact[np.arange(len(exact)), chosen], exact.max(axis=1), atol=1e-4)


@pytest.mark.slow
def test_tiny_rewards_on_a_grid():
    env = scaled(Slider(), 1e-6)
    assert evaluate(SoftVI(env, grid=41).learn(), env, 1).lengths.tolist() == [10]


def test_a_given_tol_keeps_its_meaning():
    mdp = FiniteMDP.from_env(scaled(gym.make("FrozenLake-v1"), 1e-6))
    loose, default = VI(mdp, tol=1e-3).learn(), VI(mdp).learn()
    assert loose.converged
    assert loose.num_timesteps <= 2 < default.num_timesteps
    assert not VI(mdp).learn(callback=lambda *_: False).converged


def test_a_goal_beyond_float64_is_reported_and_the_advice_works():
    path = winding_path(11)
    table = path.unwrapped.P  # holes become walls, and every step costs
    for state, moves in table.items():
        for action, [(_, to, won, ended)] in moves.items():
            moves[action] = [(1.0, state if ended and not won else to, -1.0, bool(won))]
    with pytest.warns(ModelWarning, match="Raise gamma"):
        VI(path, gamma=0.5).learn()
    assert evaluate(VI(path, gamma=0.9).learn(), path, 1).terminated == 1


@pytest.mark.slow
def test_a_shortfall_gives_the_figures_and_guesses_no_cause():
    with pytest.warns(ModelWarning, match=r"earned -200 .* predicted -5\d.*tune\(env\)") as caught:
        VI(CAR, grid=4).learn()
    assert not re.search("cause|coarse|bounds|hidden", str(caught[0].message))
    assert evaluate(VI(CAR, grid=25).learn(), CAR).terminated == 1


@pytest.mark.slow
def test_tight_bounds_are_told():
    def uphill(high):
        env = wrappers.TransformReward(bare := Slider(), lambda _: bare.state[0] - 0.2)
        return GridMDPWrapper(wrappers.TimeLimit(env, 50), 33, bounds=(0, high))

    with pytest.warns(ModelWarning) as caught:
        VI(uphill(0.8)).learn()
    assert "tune(env)" in str(caught[-1].message)
    assert VI(uphill(1)).learn().converged


@pytest.mark.slow
def test_too_few_samples_are_told():
    icy = Risky(draw=lambda env: env.np_random.random() / 4)  # it breaks four times in ten
    lucky = next(
        env
        for seed in range(20)
        if (env := GridMDPWrapper(icy, 5, samples=2, seed=seed)).mdp.rewards[4].max() == 1
    )
    with pytest.warns(ModelWarning, match="does not match the environment"):
        VI(lucky).learn()
    assert evaluate(VI(GridMDPWrapper(icy, 5)).learn(), icy).mean == 1


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [VI, SoftVI, PI])
@pytest.mark.parametrize("env_id", ["CartPole-v1", "Pendulum-v1"])
def test_built_in_defaults_do_not_warn(algorithm, env_id):
    assert algorithm(env_id).learn().converged


@pytest.mark.slow
def test_the_check_changes_no_result(monkeypatch):
    env = gym.make(CAR)
    env.reset(seed=3)
    before = env.unwrapped.state.copy(), env.np_random.bit_generator.state
    checked = QEPI(env, grid=24, seed=0).learn()
    monkeypatch.setattr(planner, "validate", lambda *_: ([], []))
    assert checked.history == QEPI(env, grid=24, seed=0).learn().history
    np.testing.assert_equal((env.unwrapped.state, env.np_random.bit_generator.state), before)


@pytest.mark.slow
def test_waiting_for_a_hop_that_never_comes_is_told():
    env_id = "MountainCarContinuous-v0"
    with pytest.warns(ModelWarning, match=r"earned 0 .*tune"):
        VI(env_id, grid=32).learn()
    assert evaluate(VI(env_id, grid=63).learn(), env_id, 2).mean > 99


@pytest.mark.slow
def test_a_wide_blur_is_named_and_the_advice_works():
    with pytest.warns(ModelWarning, match="try sigma=1"):
        SoftVI(CAR, grid=128, sigma=10).learn()
    assert evaluate(SoftVI(CAR, grid=128, sigma=1).learn(), CAR, 5).mean > -110
