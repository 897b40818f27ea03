"""Against the models of Stable-Baselines3 and sb3-contrib."""

import io

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples import where_ppo_loses
from qepi_agents import VI, RegretCallback, evaluate, regret
from tests.oracles import coarse

POLE, PENDULUM = "CartPole-v1", "Pendulum-v1"
BRIEF = {"n_steps": 64, "n_epochs": 1, "seed": 0}


@pytest.fixture(scope="module")
def planner():
    return VI(POLE, grid=5).learn()


def reloaded(model, env=None):
    model.save(buffer := io.BytesIO())
    buffer.seek(0)
    return type(model).load(buffer, env)


def by_sb3(model, env):
    env.seed(0)
    return evaluate_policy(model, env, 1)[0]


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(
    ("kind", "network", "env_id"),
    [(DQN, "MlpPolicy", POLE), (RecurrentPPO, "MlpLstmPolicy", POLE), (SAC, "MlpPolicy", PENDULUM)],
)
def test_a_model_earns_what_sb3_says(kind, network, env_id):
    model = kind(network, env_id, seed=0)
    result = regret(model, VI(env_id, grid=5).learn(), env_id, 1)
    assert result.policy.mean == pytest.approx(by_sb3(model, make_vec_env(env_id)))
    assert result.losses[0].min() >= 0


@pytest.mark.parametrize("source", ["method", "info", "observation"])
def test_a_masked_policy_is_given_the_masks(source):
    class Shown(gym.Wrapper):
        def reset(self, **options):
            return self.show(*self.env.reset(**options))

        def step(self, action):
            taken.append(action)
            return self.show(*self.env.step(action))

        def show(self, cell, *rest):
            seen = {"cell": cell, "action_mask": mask} if source == "observation" else cell
            return seen, *rest[:-1], {"action_mask": mask} if source == "info" else {}

    env, mask, taken = Shown(gym.make("FrozenLake-v1")), np.int8([0, 0, 1, 0]), []
    if source == "observation":
        parts = {"cell": env.observation_space, "action_mask": gym.spaces.MultiBinary(4)}
        env.observation_space = gym.spaces.Dict(parts)
    env = ActionMasker(env, lambda _: mask) if source == "method" else env
    network = "MultiInputPolicy" if source == "observation" else "MlpPolicy"
    evaluate(MaskablePPO(network, env, seed=0), env, 5)
    assert set(taken) == {2}


@pytest.mark.slow
def test_normalised_observations_are_never_replaced_by_raw_ones_in_silence(planner):
    env = VecNormalize(make_vec_env(POLE, seed=0), norm_reward=False)
    ppo = PPO("MlpPolicy", env, **BRIEF).learn(128)
    env.training, count = False, env.obs_rms.count
    expected, fresh = by_sb3(ppo, env), VecNormalize(make_vec_env(POLE))
    assert expected != by_sb3(ppo, make_vec_env(POLE))
    loaded = reloaded(ppo)
    for policy, where in [(ppo, POLE), (ppo, fresh), (loaded, env), (reloaded(ppo, env), POLE)]:
        assert regret(policy, planner, where, 1).policy.mean == expected
    assert env.obs_rms.count == count
    with pytest.raises(ValueError, match=r"VecNormalize\.load"):
        regret(loaded, planner, POLE)
    with pytest.warns(UserWarning, match="next to nothing"):
        regret(loaded, planner, fresh, 1)
    with pytest.warns(UserWarning, match="shown raw observations"):
        evaluate(ppo, POLE, 1)

    raw = PPO("MlpPolicy", POLE, **BRIEF).learn(64)
    assert regret(reloaded(raw), planner, env, 1).policy.mean == by_sb3(raw, make_vec_env(POLE))


@pytest.mark.slow
@coarse
def test_an_off_policy_file_hardly_tells_whether_it_was_normalised():
    def trained(env):
        return DQN("MlpPolicy", env, buffer_size=200, learning_starts=200, seed=0).learn(120)

    car = "MountainCar-v0"
    planner, raw = VI(car, grid=4).learn(), trained(car)
    assert "raw" not in str(regret(raw, planner, car, 1))
    assert "saw raw observations" in regret(reloaded(raw), planner, car, 1).notes[0]
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        regret(reloaded(trained(VecNormalize(make_vec_env(car)))), planner, car)


def test_our_own_agents_under_vec_normalize(planner):
    env = VecNormalize(make_vec_env(POLE))
    normalised = VI(env, grid=5).learn()
    for pair in ((normalised, planner), (planner, normalised)):
        result = regret(*pair, env, 1)
        assert (result.gap, result.mistakes) == (0, [])
    raw = np.array([0.1, 0.2, 0.03, -0.4])
    values = normalised.action_values(env.normalize_obs(raw))
    np.testing.assert_allclose(values, planner.action_values(raw), rtol=1e-5)


@pytest.mark.slow
def test_the_callback_logs_the_gap_and_leaves_training_as_it_was(planner, tmp_path):
    def train(callback, **options):
        env = VecNormalize(make_vec_env(POLE, seed=0))
        return PPO("MlpPolicy", env, **BRIEF, **options).learn(128, callback)

    callback = RegretCallback(planner, POLE, eval_freq=50, n_eval_episodes=2)
    watched = train(callback, tensorboard_log=str(tmp_path))
    events = EventAccumulator(str(tmp_path / "PPO_1")).Reload().Scalars("eval/regret")
    assert [event.step for event in events] == [50, 100]
    assert events[-1].value == callback.last_regret.gap
    weights = [each.policy.parameters_to_vector() for each in (watched, train(None))]
    np.testing.assert_array_equal(*weights)
    env = VecNormalize(make_vec_env(POLE, seed=0))
    on_its_own = PPO("MlpPolicy", env, **BRIEF).learn(
        128, RegretCallback(planner, env, eval_freq=50)
    )
    np.testing.assert_array_equal(weights[0], on_its_own.policy.parameters_to_vector())


def test_the_callback_sees_a_planner_when_it_has_finished(planner):
    VI(POLE, grid=5).learn(callback=(callback := RegretCallback(planner, POLE)))
    assert callback.last_regret.gap == 0


@pytest.mark.slow
def test_the_example(tmp_path, capsys):
    where_ppo_loses.main(256, tmp_path / "picture.png", episodes=2)
    assert "the costliest:\n  at position" in capsys.readouterr().out
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "longest"), [("MountainCar-v0", 200), (POLE, 500)])
def test_the_training_environment_gives_what_its_id_gives(env_id, longest):
    env = gym.make(env_id)
    model, planner = PPO("MlpPolicy", env, **BRIEF), VI(env).learn()
    callback = RegretCallback(planner, env, eval_freq=64, n_eval_episodes=2)
    model.learn(64, callback)
    by_id, on_copy = regret(model, planner, env_id, 2), regret(model, planner, env, 2)
    assert on_copy.gap == by_id.gap
    for result in (on_copy, callback.last_regret):
        assert max(*result.policy.lengths, *result.planner.lengths) == longest


def test_a_passed_normaliser_is_used_though_the_replay_buffer_is_back(planner, tmp_path):
    env = VecNormalize(make_vec_env(POLE, seed=0), clip_obs=0.4)  # within CartPole's bounds
    model = DQN("MlpPolicy", env, buffer_size=200, learning_starts=200, seed=0).learn(120)
    model.save_replay_buffer(tmp_path / "buffer")
    loaded, shown = reloaded(model), []
    loaded.load_replay_buffer(tmp_path / "buffer")
    loaded.predict = lambda observation: (shown.append(observation) or 0, None)
    regret(loaded, planner, env, 1)
    np.testing.assert_array_equal(shown[0], env.normalize_obs(gym.make(POLE).reset(seed=0)[0]))


@pytest.mark.parametrize(
    ("trained_on", "watched", "space"),
    [
        (POLE, "FrozenLake-v1", "action"),
        ("Acrobot-v1", "MountainCar-v0", "observation"),
        ("FrozenLake-v1", "FrozenLake8x8-v1", "observation"),
    ],
)
def test_a_callback_on_the_wrong_environment_fails_when_training_starts(trained_on, watched, space):
    model = PPO("MlpPolicy", trained_on, **BRIEF)
    with pytest.raises(ValueError, match=f"policy's {space}_space"):
        model.learn(64, RegretCallback(VI(watched).learn(), watched))
    assert model.num_timesteps == 0
