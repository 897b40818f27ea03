"""Models are built on faithful copies, and the user's environment is left alone."""

import gymnasium as gym
import pytest
from gymnasium.envs.classic_control import MountainCarEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

from qepi_agents import VI
from qepi_envs import ModelError
from qepi_envs.simulation.copying import pack_env, private_env, unpack_env
from qepi_envs.simulation.vector import first_env
from tests.oracles import CAR, assert_same_model
from tests.toy_envs import Slider, changed, model


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_rendering_environment_is_probed_without_drawing(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = gym.Wrapper(gym.make(CAR, render_mode="human"))
    env.reset()
    monkeypatch.setattr(MountainCarEnv, "render", lambda self: pytest.fail("a probe was drawn"))
    assert_same_model(model(env), model(gym.make(CAR)))
    env.close()


@pytest.mark.slow
def test_changes_to_an_ezpickle_environment_survive():
    class Pickled(MountainCarEnv, gym.utils.EzPickle):
        def __init__(self):
            MountainCarEnv.__init__(self)
            gym.utils.EzPickle.__init__(self)

    change = {"gravity": 0.001}
    assert_same_model(model(changed(Pickled(), change)), model(changed(gym.make(CAR), change)))


def test_an_environment_that_cannot_be_copied_says_so():
    with pytest.raises(ModelError, match=r"cannot be copied.*generator.*dynamics="):
        model(changed(Slider(), {"feed": (n for n in range(9))}))


def test_a_frame_stack_is_not_called_needless():
    stacked = gym.wrappers.FrameStackObservation(Slider(), 2)
    for env in (stacked, VecFrameStack(DummyVecEnv([Slider]), 2)):
        with pytest.raises(ModelError, match=r"(?s)If the observations? beneath it.*ApproxPI"):
            VI(env)


def out_of_a_worker(env):
    venv = gym.vector.AsyncVectorEnv([lambda: env], context="fork")
    try:
        return first_env(venv)
    finally:
        venv.close()


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("copy", [private_env, lambda x: unpack_env(pack_env(x)), out_of_a_worker])
@pytest.mark.parametrize("held", [None, (n for n in range(9))], ids=["copied", "made anew"])
def test_a_copy_has_the_time_limit_and_the_changes_wherever_it_goes(copy, held):
    env = changed(gym.make(CAR, max_episode_steps=3), {"force": 0.01, "held": held})

    def episode(env):
        env.reset(seed=0)
        steps = [env.step(2) for _ in range(3)]
        return [(step[0].tolist(), step[3]) for step in steps]

    assert episode(copy(env)) == episode(env)
    assert [truncated for _, truncated in episode(env)] == [False, False, True]
