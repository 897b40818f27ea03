"""The model must equal `env.step`, whatever was done to the environment."""

import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.classic_control import MountainCarEnv
from stable_baselines3.common.monitor import Monitor

from qepi_envs import GridMDPWrapper, ModelError
from qepi_envs.probing import Prober
from tests.oracles import CAR, assert_same_model
from tests.toy_envs import Slider

CHANGES = {
    CAR: {"gravity": 0.002, "force": 0.0013, "goal_velocity": 0.03, "max_speed": 0.05},
    "MountainCarContinuous-v0": {"power": 0.003, "goal_position": 0.1},
    "CartPole-v1": {"gravity": 5.0, "kinematics_integrator": "semi", "_sutton_barto_reward": True},
    "Pendulum-v1": {"g": 4.0, "m": 1.4, "l": 0.8, "max_torque": 1.5},
    "Acrobot-v1": {"LINK_MASS_2": 1.3, "LINK_LENGTH_1": 0.9, "book_or_nips": "nips", "dt": 0.1},
}


def model(env, grid=6, **options):
    return GridMDPWrapper(env, grid, **options).mdp


def changed(env, changes):
    vars(env.unwrapped).update(changes)
    return env


@pytest.mark.parametrize("alter", [False, True])
@pytest.mark.parametrize("env_id", CHANGES)
def test_both_routes_agree(env_id, alter):
    env = changed(gym.make(env_id), CHANGES[env_id] if alter else {})
    fast, general = GridMDPWrapper(env, 5), GridMDPWrapper(gym.Wrapper(env), 5)
    assert not isinstance(fast._choose_dynamics()[0], Prober)
    assert isinstance(general._choose_dynamics()[0], Prober)
    assert_same_model(fast.mdp, general.mdp)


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
    assert mdp._corners.nbytes + mdp._fractions.nbytes + mdp.rewards.nbytes == 48 * mdp.n_states


def test_reward_and_action_wrappers_are_in_the_model():
    plain = model(gym.make("Pendulum-v1"))
    env = wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    assert_same_model(model(env), plain)
    doubled = model(wrappers.TransformReward(env, lambda reward: 2 * reward))
    np.testing.assert_allclose(doubled.rewards, 2 * plain.rewards, atol=1e-5)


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


def test_the_users_environment_and_log_are_untouched(tmp_path):
    def make(name):
        env = Monitor(gym.Wrapper(gym.make(CAR)), str(tmp_path / name), allow_early_resets=False)
        env.reset(seed=5)
        env.step(2)
        return env

    probed, control = make("probed"), make("control")
    assert_same_model(model(probed, 12), model(gym.make(CAR), 12))  # 432 probes pass the time limit
    assert (probed.step(0)[0] == control.step(0)[0]).all()
    assert probed.np_random.random() == control.np_random.random()
    assert probed.get_total_steps() == 2
    probed.close(), control.close()
    assert len((tmp_path / "probed.monitor.csv").read_text().splitlines()) == 2


def test_a_rendering_environment_is_probed_without_drawing(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = gym.Wrapper(gym.make(CAR, render_mode="human"))
    env.reset()
    monkeypatch.setattr(MountainCarEnv, "render", lambda self: pytest.fail("a probe was drawn"))
    assert_same_model(model(env), model(gym.make(CAR)))
    env.close()


def test_changes_to_an_ezpickle_environment_survive():
    class Pickled(MountainCarEnv, gym.utils.EzPickle):
        def __init__(self):
            MountainCarEnv.__init__(self)
            gym.utils.EzPickle.__init__(self)

    change = {"gravity": 0.001}
    assert_same_model(model(changed(Pickled(), change)), model(changed(gym.make(CAR), change)))


def test_an_environment_that_cannot_be_copied_says_so():
    with pytest.raises(ModelError, match=r"cannot be copied.*lock.*dynamics="):
        model(changed(Slider(), {"lock": threading.Lock()}))


def test_cart_pole_pays_for_every_fall():
    assert (model(gym.Wrapper(gym.make("CartPole-v1")), 3).rewards == 1).all()


@pytest.mark.parametrize("pool", ["threads", "processes"])
def test_an_executor_changes_nothing(pool):
    env = wrappers.TransformReward(Slider(noise=0.05), lambda reward: 3 * reward)
    spawn = get_context("spawn")
    with ThreadPoolExecutor(2) if pool == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        spread = model(env, 400, samples=8, seed=1, executor=executor)
    assert_same_model(spread, model(env, 400, samples=8, seed=1), atol=0)
    assert (spread._fractions != model(env, 400, samples=8, seed=2)._fractions).any()
