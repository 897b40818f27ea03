"""The model must equal `env.step`, whatever was done to the environment."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.classic_control import MountainCarEnv

from qepi_envs import GridMDPWrapper
from qepi_envs.extraction.grid import builder
from qepi_envs.mdp.finite import store_of
from tests.oracles import CAR, assert_same_model
from tests.toy_envs import Slider, changed, model

CHANGES = {
    CAR: {"gravity": 0.002, "force": 0.0013, "goal_velocity": 0.03, "max_speed": 0.05},
    "MountainCarContinuous-v0": {"power": 0.003, "goal_position": 0.1},
    "CartPole-v1": {"gravity": 5.0, "kinematics_integrator": "semi", "_sutton_barto_reward": True},
    "Pendulum-v1": {"g": 4.0, "m": 1.4, "l": 0.8, "max_torque": 1.5},
    "Acrobot-v1": {"LINK_MASS_2": 1.3, "LINK_LENGTH_1": 0.9, "book_or_nips": "nips", "dt": 0.1},
}


@pytest.mark.slow
@pytest.mark.parametrize("alter", [False, True])
@pytest.mark.parametrize("env_id", CHANGES)
def test_both_routes_agree(env_id, alter, monkeypatch):
    env = changed(gym.make(env_id), CHANGES[env_id] if alter else {})
    fast, general = GridMDPWrapper(env, 5), GridMDPWrapper(gym.Wrapper(env), 5)
    with monkeypatch.context() as patch:
        patch.setattr(builder, "verify_replay", lambda *_: pytest.fail("it was probed"))
        by_physics = fast.mdp
    monkeypatch.setattr(builder, "Physics", lambda *_: pytest.fail("it was not probed"))
    assert_same_model(by_physics, general.mdp)


@pytest.mark.parametrize("options", [{}, {"goal_velocity": 0.05}])
def test_mean_successors_are_the_real_ones(options):
    env = gym.make(CAR, **options)
    mdp, bare = model(env, (90, 7)), env.unwrapped
    vertices = mdp.grid.vertices()
    for action in range(3):
        matrix = mdp.transition_matrix(action)
        for vertex, mean, total in zip(
            vertices, matrix @ vertices, matrix.sum(axis=1), strict=True
        ):
            bare.state = vertex
            observation, _, terminated, _, _ = bare.step(action)
            assert total == pytest.approx(0 if terminated else 1)
            assert terminated or mean == pytest.approx(observation, abs=1e-6)
    assert (mdp.rewards == -1).all()
    past_the_flag_rolling_back = np.abs(vertices - [0.58, -0.02]).sum(axis=1).argmin()
    assert mdp.transition_matrix(1)[[past_the_flag_rolling_back]].sum() == pytest.approx(1)


def test_nearest_hopping_gets_stuck_on_a_coarse_grid(car):
    matrix = model(car, 4, hopping="nearest").transition_matrix(2)
    assert set(matrix.data) == {1}
    assert matrix.diagonal().sum() >= 12


def test_chunks_join_up(car):
    mdp = model(car, (401, 331))
    state = 400 * 331 - 200
    car.unwrapped.state = mdp.grid.vertices()[state]
    mean = mdp.transition_matrix(0)[[state]] @ mdp.grid.vertices()
    assert mean[0] == pytest.approx(car.unwrapped.step(0)[0], abs=1e-6)
    assert sum(array.nbytes for array in store_of(mdp).arrays[:3]) == 48 * mdp.n_states


@pytest.mark.slow
def test_reward_and_action_wrappers_are_in_the_model():
    plain = model(gym.make("Pendulum-v1"))
    env = wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    assert_same_model(model(env), plain)
    doubled = model(wrappers.TransformReward(env, lambda reward: 2 * reward))
    np.testing.assert_allclose(doubled.rewards, 2 * plain.rewards, atol=1e-5)


@pytest.mark.slow
def test_a_reward_that_looks_at_the_environment_sees_the_probe(car):
    mdp = model(wrappers.TransformReward(car, lambda _: car.unwrapped.state[0]))
    moved = mdp.transition_matrix(1) @ mdp.grid.vertices()
    np.testing.assert_allclose(mdp.rewards[:30, 1], moved[:30, 0], atol=1e-6)


def costly_on_the_left(step):
    def costly(env, action):
        cost = 5.0 if env.state[0] == -1.2 else 1.0  # too narrow for a spot check to meet
        observation, _, *rest = step(env, action)
        return observation, -cost, *rest

    return costly


@pytest.mark.slow
@pytest.mark.parametrize("how", ["subclass", "instance", "class"])
def test_a_replaced_step_is_followed(how, monkeypatch):
    costly, env = costly_on_the_left(MountainCarEnv.step), MountainCarEnv()
    if how == "subclass":
        env = type("Costly", (MountainCarEnv,), {"step": costly})()
    elif how == "instance":
        env.step = costly.__get__(env)
    else:
        monkeypatch.setattr(MountainCarEnv, "step", costly)
    assert model(env).rewards[:, 0].tolist() == [-5] * 6 + [-1] * 30


def test_cart_pole_pays_for_every_fall():
    assert (model(gym.Wrapper(gym.make("CartPole-v1")), 3).rewards == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["threads", "processes"])
def test_an_executor_changes_nothing(pool):
    env = wrappers.TransformReward(Slider(noise=0.05), lambda reward: 3 * reward)
    spawn = get_context("spawn")
    with ThreadPoolExecutor(2) if pool == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        spread = model(env, 400, samples=8, seed=1, executor=executor)
    assert_same_model(spread, model(env, 400, samples=8, seed=1), atol=0)
    other = model(env, 400, samples=8, seed=2)
    assert (spread.transition_matrix(0) != other.transition_matrix(0)).nnz
