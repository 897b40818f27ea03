"""Scripts written for PPO, with only the class's name changed."""

import copy
import io
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common import callbacks as cb
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples.ppo_script import train_and_test
from qepi_agents import PI, QEPI, VI, SoftVI, evaluate
from qepi_envs import ModelError, ModelWarning
from qepi_envs.extraction.grid.builder import has_physics
from qepi_envs.extraction.source import Source
from qepi_envs.options import Options
from tests.mazes import KINDS, Maze
from tests.oracles import CAR, coarse


class BriefPPO(PPO):
    def __init__(self, *args, **options):
        super().__init__(*args, **options, n_steps=64, n_epochs=1)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [BriefPPO, VI, SoftVI, PI, QEPI])
def test_one_body_for_all(algorithm, tmp_path):
    is_ppo = algorithm is BriefPPO
    steps, every, episodes = (256, 256, 1) if is_ppo else (100_000, 10_000, 20)
    mean, _ = train_and_test(algorithm, steps, str(tmp_path), every, episodes)
    assert len(np.load(tmp_path / "evaluations.npz")["timesteps"]) == 1
    assert is_ppo or mean >= -102  # PPO learns nothing so soon, and only shows that the script runs
    (checkpoint,) = tmp_path.glob("rl_model_*_steps.zip")
    loaded = algorithm.load(checkpoint)
    assert loaded.num_timesteps == steps if is_ppo else loaded.converged
    name = "PPO" if is_ppo else algorithm.__name__
    events = EventAccumulator(str(tmp_path / "tensorboard" / f"{name}_1")).Reload()
    assert {"eval/mean_reward", "rollout/ep_rew_mean", "time/fps"} <= set(events.Tags()["scalars"])


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [CAR, "CartPole-v1", "Pendulum-v1"])
def test_vec_normalize_changes_no_return_and_its_statistics_stay_put(env_id):
    env = VecNormalize(make_vec_env(env_id), norm_reward=False)
    agent, plain = PI(env).learn(), PI(env_id).learn()
    agent.save(buffer := io.BytesIO())
    expected, before = evaluate(plain, env_id, 1).mean, env.obs_rms.mean.copy()
    for each in (agent, PI.load(buffer), PI.load(buffer, env)):
        env.seed(0)
        assert evaluate_policy(each, env, 1)[0] == pytest.approx(expected, rel=0.02)
        assert evaluate(each, env_id, 1).mean == pytest.approx(expected)
    assert np.abs((env.obs_rms.mean - before) / np.sqrt(env.obs_rms.var)).max() < 0.01
    with pytest.raises(ValueError, match="takes an observation of shape"):
        agent.predict([0.0])


@pytest.mark.slow
@coarse
def test_trained_statistics_are_kept_and_those_of_a_mere_reset_are_settled():
    trained, fresh = (VecNormalize(make_vec_env(CAR, 4, seed=0)) for _ in range(2))
    trained.reset(), fresh.reset()
    for _ in range(50):
        trained.step(np.array([0, 1, 2, 2]))
    before = copy.deepcopy([vars(trained.obs_rms), vars(trained.ret_rms)])
    for env in (trained, fresh):
        PI(env, grid=8).learn()
    np.testing.assert_equal([vars(trained.obs_rms), vars(trained.ret_rms)], before)
    assert np.abs(fresh.normalize_obs(fresh.observation_space.high)).max() < fresh.clip_obs


@pytest.mark.slow
def test_vec_normalize_over_listed_observations():
    def mazes(*kind):
        return make_vec_env(lambda: gym.wrappers.TimeLimit(Maze(*kind), 50))

    space = gym.spaces.Dict(agent=KINDS["float Box"][0])
    for kind in (
        KINDS["float Box"],
        KINDS["unbounded Box"],
        (space, lambda c: {"agent": np.float32(c)}),
    ):
        env = VecNormalize(mazes(*kind))
        VI(env).learn().save(buffer := io.BytesIO())
        assert evaluate_policy(VI.load(buffer), env, 1)[0] == -15
    with pytest.raises(ModelError, match="norm_obs=False"):
        VI(VecNormalize(mazes(*KINDS["scaled Box"]))).learn()
    env = VecNormalize(mazes(*KINDS["scaled Box"]), norm_obs=False)
    assert evaluate_policy(VI(env).learn(), env, 1)[0] == -15


@pytest.mark.slow
def test_frozen_statistics_that_clip_are_named_and_the_advice_works():
    def mazes(clip):
        env = make_vec_env(lambda: gym.wrappers.TimeLimit(Maze(), 50))
        return VecNormalize(env, training=False, clip_obs=clip)

    with pytest.warns(ModelWarning, match="Raise its clip_obs"):
        VI(mazes(3)).learn()
    assert evaluate_policy(VI(mazes(5)).learn(), mazes(5), 1)[0] == -15


class Reader(cb.BaseCallback):
    def __init__(self, check_freq):
        super().__init__()
        self.check_freq, self.returns = check_freq, []

    def _on_step(self):
        self.logger.record_mean("envs", self.model.n_envs)
        if self.n_calls % self.check_freq == 0:
            self.returns = [episode["r"] for episode in self.model.ep_info_buffer]
        return True


def test_every_callback_that_ships_runs(tmp_path):
    stop = cb.StopTrainingOnNoModelImprovement(3)
    evaluating = cb.EvalCallback(make_vec_env(CAR), cb.StopTrainingOnRewardThreshold(0), stop)
    saving = cb.EveryNTimesteps(5000, cb.CheckpointCallback(1, str(tmp_path)))
    bar, reader = cb.ProgressBarCallback(), Reader(1000)
    others = [cb.LogEveryNTimesteps(7), cb.StopTrainingOnMaxEpisodes(1), cb.ConvertCallback(None)]
    agent = VI("MlpPolicy", make_vec_env(CAR, 8), grid=64)
    agent.learn(10**5, cb.CallbackList([evaluating, saving, bar, reader, *others]))
    assert agent.converged
    assert evaluating.best_mean_reward > -110 < np.mean(reader.returns)
    assert VI.load(tmp_path / f"rl_model_{agent.num_timesteps}_steps").converged
    assert bar.pbar.n == bar.pbar.total == 10**5
    assert reader.n_calls == agent.num_timesteps


@pytest.mark.slow
@coarse
def test_tensorboard_runs_are_numbered(tmp_path):
    make = partial(PI, CAR, grid=8, tensorboard_log=tmp_path)
    make().learn(callback=lambda *_: False).learn()
    make().learn()
    make().learn(tb_log_name="mine")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["PI_1", "PI_2", "mine_1"]


@pytest.mark.slow
@coarse
def test_parameters_seeds_and_the_device(algorithm, tmp_path):
    first, second = algorithm(CAR, grid=6), algorithm(CAR, grid=6, seed=9)
    second.set_parameters(first.get_parameters())
    for agent in (first, second):
        agent.set_random_seed(4)
        agent.learn()
    assert (first.history, first.device.type) == (second.history, "cpu")
    first.save(tmp_path / "first")
    for source in (first.get_parameters(), tmp_path / "first"):
        fresh = algorithm(CAR, grid=6)
        fresh.set_parameters(source)
        assert fresh.converged
        with pytest.raises(ValueError, match=r"same states.*shape"):
            algorithm(CAR, grid=7).set_parameters(source)


@pytest.mark.slow
def test_rl_zoo_trains_and_replays_an_approximate_agent(tmp_path, monkeypatch, capsys):
    from rl_zoo3.enjoy import enjoy
    from rl_zoo3.train import train

    from examples import rl_zoo

    common = ["zoo", "--algo", "approxpi", "--env", "CartPole-v1", "-f", str(tmp_path)]
    options = ["-conf", rl_zoo.__file__, "-params", "n_envs:8", "normalize:True"]
    monkeypatch.setattr("sys.argv", [*common, *options, "-n", "4000", "--seed", "0"])
    train()
    monkeypatch.setattr("sys.argv", [*common, "--no-render", "-n", "1000"])
    enjoy()
    assert float(capsys.readouterr().out.split("Mean reward:")[1].split()[0]) > 50


@pytest.mark.slow
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("name", ["vi", "softvi", "pi", "qepi"])
def test_rl_zoo_trains_replays_and_optimises(name, normalize, tmp_path, monkeypatch, capsys):
    from rl_zoo3.enjoy import enjoy
    from rl_zoo3.train import train

    from examples import rl_zoo

    def run(command, *arguments):
        common = ["zoo", "--algo", name, "--env", CAR, "-f", str(tmp_path)]
        monkeypatch.setattr("sys.argv", [*common, *arguments])
        command()
        return capsys.readouterr().out

    options = ["-conf", rl_zoo.__file__, "-params", "grid:28", f"normalize:{normalize}"]
    run(train, *options)
    assert "Mean reward: -1" in run(enjoy, "--no-render", "-n", "450", "--load-best")
    assert has_physics(Source(gym.make(CAR), Options()))  # despite the Zoo's patches
    assert rl_zoo.AGENTS[name].load(tmp_path / name / f"{CAR}_1" / CAR).converged
    if normalize:
        assert "Value:  -" in run(
            train, *options, "-optimize", "--n-trials", "1", "--no-optim-plots"
        )
