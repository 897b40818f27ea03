"""Against the real Stable-Baselines3 and Gymnasium's vector environments."""

import copy
import csv
import io
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common import callbacks, logger, vec_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from qepi_agents import PI, QEPI, VI, SoftVI, evaluate
from qepi_agents.common.vectors import EnvList
from qepi_envs import GridMDPWrapper, ModelError
from tests.oracles import CAR, assert_same_model, coarse


def make(algorithm, env):
    options = {"sigma": 0.2} if algorithm.__name__ == "SoftVI" else {}
    return algorithm(env, grid=16, seed=0, **options)


@pytest.mark.slow
@coarse
def test_evaluate_policy_agrees_with_evaluate(algorithm, car):
    agent = make(algorithm, Monitor(car)).learn(total_timesteps=1e5, progress_bar=True)
    agent.get_env().seed(0)
    mean, _ = evaluate_policy(agent, agent.get_env(), n_eval_episodes=1)
    assert mean == evaluate(agent, CAR, 1).mean > -200


def test_callbacks_and_logger(algorithm, tmp_path):
    agent = make(algorithm, make_vec_env(CAR, 2))
    agent.set_logger(logger.configure(str(tmp_path), ["csv"]))
    evaluating = callbacks.EvalCallback(
        make_vec_env(CAR, seed=0),
        callbacks.StopTrainingOnRewardThreshold(-190),
        n_eval_episodes=1,
        eval_freq=2,
        best_model_save_path=str(tmp_path),
    )
    saving, seen = callbacks.CheckpointCallback(2, str(tmp_path)), []
    watching = lambda scope, _: seen.append(scope["self"].num_timesteps)  # noqa: E731
    agent.learn(callback=[evaluating, saving, callbacks.ProgressBarCallback(), watching])

    assert evaluating.best_mean_reward > -190
    assert not agent.converged
    assert seen == list(range(1, agent.num_timesteps + 1))
    assert algorithm.load(tmp_path / "rl_model_2_steps").num_timesteps == 2
    np.testing.assert_array_equal(algorithm.load(tmp_path / "best_model").values, agent.values)
    with (tmp_path / "progress.csv").open() as file:
        columns = next(csv.reader(file))
    assert {"eval/mean_reward", "time/total_timesteps"} < set(columns)


def test_a_function_can_stop_learning_and_the_count_can_restart():
    agent = VI(CAR, grid=16).learn(callback=lambda scope, _: scope["self"].num_timesteps < 3)
    assert agent.num_timesteps == 3
    assert agent.learn(callback=lambda *_: False, reset_num_timesteps=True).num_timesteps == 1
    with pytest.raises(TypeError, match="instance"):
        agent.learn(callback=callbacks.ProgressBarCallback)


def altered():
    env = gym.make(CAR)
    env.unwrapped.gravity = 0.002
    return GridMDPWrapper(wrappers.TransformReward(env, lambda reward: 2 * reward), 16)


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(  # all agents get at the environment by the same code
    ("kind", "algorithm"), [("dummy", QEPI), ("subproc", VI), ("sync", SoftVI), ("async", PI)]
)
def test_vector_environments_keep_their_changes(kind, algorithm, tmp_path):
    if kind in ("dummy", "subproc"):
        cls = vec_env.DummyVecEnv if kind == "dummy" else vec_env.SubprocVecEnv
        options = {} if kind == "dummy" else {"start_method": "fork"}
        venv = make_vec_env(
            altered, 2, 0, 0, str(tmp_path), vec_env_cls=cls, vec_env_kwargs=options
        )
        observations = venv.reset()
    else:
        cls = gym.vector.SyncVectorEnv if kind == "sync" else gym.vector.AsyncVectorEnv
        venv = wrappers.vector.RecordEpisodeStatistics(cls([altered] * 2))
        observations, _ = venv.reset(seed=0)
    agent = algorithm(venv, seed=0).learn()
    assert_same_model(agent.mdp, altered().mdp)
    assert venv.step(agent.predict(observations)[0])[1].tolist() == [-2, -2]
    assert (agent.get_env() is venv) == (kind in ("dummy", "subproc"))
    assert (
        evaluate(VI(CAR, grid=4).learn(callback=lambda *_: False), venv, 1).lengths[0] <= 200
    )  # the time limit holds
    assert evaluate_policy(agent, agent.get_env(), 1)[0] >= -400
    venv.close()


def test_a_natively_batched_environment(car):
    venv, single = gym.make_vec("CartPole-v1", 2), gym.make("CartPole-v1")
    venv.unwrapped.gravity = single.unwrapped.gravity = 3.0
    assert_same_model(VI(venv, grid=4).mdp, VI(single, grid=4).mdp)


def test_a_vector_wrapper_that_changes_observations_is_named():
    with pytest.raises(ModelError, match="VecFrameStack"):
        VI(vec_env.VecCheckNan(vec_env.VecFrameStack(make_vec_env(CAR), 2)))


def test_the_look_alike_steps_as_dummy_vec_env_does():
    def run(venv):
        venv.envs[0].reset(seed=0)
        venv.reset()
        return [venv.step(np.array([1])) for _ in range(20)]

    ours = run(EnvList([gym.make("CartPole-v1")]))
    np.testing.assert_equal(ours, run(vec_env.DummyVecEnv([lambda: gym.make("CartPole-v1")])))


def test_the_grid_environment_can_be_vectorised():
    venv = make_vec_env("GridMountainCar-v0", 2, seed=0, env_kwargs={"grid": 8})
    assert evaluate_policy(VI(venv).learn(), venv, 4)[0] > -200


def test_evaluate_takes_ppo():
    assert len(evaluate(PPO("MlpPolicy", "FrozenLake-v1", seed=0), "FrozenLake-v1", 3).returns) == 3


def test_a_batched_environment_keeps_its_time_limit():
    venv = gym.make_vec("CartPole-v1", max_episode_steps=20)
    assert evaluate(VI(venv).learn(), venv, 2).mean == 20


@pytest.mark.slow
@coarse
def test_evaluate_says_that_a_vector_recorder_records_nothing(tmp_path):
    venv = vec_env.VecVideoRecorder(make_vec_env(CAR), str(tmp_path), lambda step: False)
    with pytest.warns(UserWarning, match="records no video"):
        evaluate(VI(CAR, grid=16).learn(), venv, 1)


@pytest.mark.slow
@coarse
def test_what_cannot_be_assigned_or_pickled_names_a_way_that_works(car, tmp_path):
    agent = VI(Monitor(car, str(tmp_path)), grid=8).learn()
    with pytest.raises(AttributeError, match=r"VI.load\(path, env, gamma=0.9\)"):
        agent.gamma = 0.9
    with pytest.raises(AttributeError, match=r"tol=0\.1"):
        agent.tol = 0.1
    with pytest.raises(AttributeError, match="set_env"):
        agent.env = car
    for duplicate in (pickle.dumps, copy.deepcopy):
        with pytest.raises(TypeError, match=r"its environment cannot.*Use save"):
            duplicate(agent)
    assert copy.copy(agent).converged
    agent.save(buffer := io.BytesIO())
    expected = VI(CAR, grid=8, gamma=0.9).learn().values
    assert VI.load(buffer, car, gamma=0.9).learn().values == pytest.approx(expected, abs=2e-3)


@coarse
def test_learn_takes_the_option_of_maskable_ppo():
    assert VI(CAR, grid=4).learn(use_masking=True).converged
    with pytest.raises(ValueError, match="part of the model"):
        VI(CAR, grid=4).learn(use_masking=False)
