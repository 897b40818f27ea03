import copy
import io

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from stable_baselines3.common import callbacks, monitor, vec_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from threadpoolctl import threadpool_limits

from qepi_agents import VI, ApproxPI, ConvergenceWarning, evaluate, plot, regret
from qepi_envs import FiniteMDP, ModelError
from tests.approx_envs import Counter, DictMatch, Masked, Match

POLE = "CartPole-v1"
too_short_to_learn = pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")


def weights(agent):
    return agent.get_parameters()["policy"]["policy_weights"]


@pytest.fixture(scope="module")
def matcher():
    return ApproxPI(Match(), seed=0).learn(1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(3, start=-1),
        spaces.MultiDiscrete([[2, 3]], start=[[4, -1]]),
        spaces.MultiBinary(2),
        spaces.Box(np.float32([[0, -30]]), np.float32([[1, 10]])),
        spaces.Box(0, 8, (1,), int),
    ],
    ids=str,
)
def test_it_learns_with_every_kind_of_action(space):
    env = Match(space)
    agent = ApproxPI(env, seed=0).learn(3000)
    assert env.steps == agent.num_timesteps == 3000
    assert evaluate(agent, env, 10).mean > 0.6 * 5 * env.axes  # random actions earn half
    batch = np.ones((4, env.axes))
    assert all(map(space.contains, agent.predict(batch)[0]))


@pytest.mark.slow
def test_it_learns_from_a_dict():
    agent = ApproxPI("MultiInputPolicy", DictMatch(), seed=0).learn(1500)
    assert evaluate(agent, DictMatch(), 10).mean == 5


def test_an_empty_batch_has_no_actions(matcher):
    assert matcher.predict(np.zeros((0, 1)))[0].shape == (0,)


@too_short_to_learn
def test_callbacks_can_reach_an_environment_whose_spaces_are_nested():
    space = spaces.Dict(outer=DictMatch().observation_space)
    env = wrappers.TransformObservation(DictMatch(), lambda seen: {"outer": seen}, space)
    agent = ApproxPI(env, seed=0).learn(20, callback := callbacks.CallbackList([]))
    assert callback.training_env.observation_space == agent.get_env().observation_space == space


@pytest.mark.slow
def test_it_sees_a_wide_observation_through_random_units():
    space = spaces.Box(-1, 1, (600,))
    env = wrappers.TransformObservation(Match(), lambda sign: np.tile(sign, 600), space)
    assert evaluate(ApproxPI(env, seed=0).learn(1000), env, 5).mean == 5


def test_predict_draws_unless_it_is_told_not_to(matcher):
    ones = np.ones((500, 1))
    assert matcher.predict(ones, deterministic=True)[0].all()
    assert 0.55 < matcher.predict(ones)[0].mean() < 1
    action, state = matcher.predict(ones[0], "state", deterministic=True, action_masks=[1, 0])
    assert (action, type(action), state) == (0, np.int64, "state")


@pytest.mark.slow
@pytest.mark.parametrize("where", ["method", "info", "observation"])
@pytest.mark.parametrize(
    "vector",
    [lambda fns: fns[0](), vec_env.DummyVecEnv, gym.vector.SyncVectorEnv],
    ids=["single", "DummyVecEnv", "SyncVectorEnv"],
)
def test_masks_are_kept_to(where, vector):
    agent = ApproxPI(vector([lambda: Masked(where)] * 2), seed=0).learn(1000)
    assert evaluate(agent, Masked(where), 20).mean == pytest.approx(5 * 1.5, abs=0.5)


@too_short_to_learn
def test_a_forgotten_mask_is_told_of_and_masks_can_be_turned_off():
    agent = ApproxPI(Masked("info"), seed=0).learn(50)
    with pytest.warns(UserWarning, match="predict got none"):
        agent.predict([1.0])
    with pytest.raises(AssertionError, match="illegal"):
        agent.learn(50, use_masking=False)


@too_short_to_learn
def test_one_seed_gives_one_result_on_any_number_of_threads():
    def learned(seed, threads):
        with threadpool_limits(threads):
            return weights(ApproxPI(POLE, seed=seed).learn(1000))

    np.testing.assert_array_equal(learned(1, threads=1), learned(1, threads=2))
    assert (learned(1, threads=1) != learned(2, threads=1)).any()


def test_a_monitor_and_callbacks_count_as_for_ppo(tmp_path):
    env = monitor.Monitor(Match(), str(tmp_path))
    checkpoints = callbacks.CheckpointCallback(400, str(tmp_path))
    evaluation = callbacks.EvalCallback(monitor.Monitor(Match()), eval_freq=500, verbose=0)
    agent = ApproxPI("MlpPolicy", env, seed=0, tensorboard_log=str(tmp_path))
    agent.learn(1000, [checkpoints, evaluation])
    log = monitor.load_results(str(tmp_path))
    assert log.l.sum() == checkpoints.n_calls == 1000
    assert [episode["r"] for episode in agent.ep_info_buffer] == log.r[-100:].tolist()
    assert ApproxPI.load(tmp_path / "rl_model_800_steps").num_timesteps == 800
    assert evaluation.last_mean_reward == 5
    (events,) = tmp_path.glob("ApproxPI_1/events*")
    assert b"rollout/ep_rew_mean" in events.read_bytes()


def test_a_callback_stops_the_run_with_no_warning():
    agent = ApproxPI(POLE, seed=0).learn(callback=callbacks.StopTrainingOnMaxEpisodes(1))
    assert 16 <= len(agent.ep_info_buffer) < 32
    assert agent.get_env().num_envs == agent.n_envs == 16


def test_under_vec_normalize_predict_takes_normalised_observations():
    space = spaces.Box(0, 200, (1,))

    def shifted():
        return wrappers.TransformObservation(Match(), lambda sign: 100 + sign, space)

    env = vec_env.VecNormalize(make_vec_env(shifted, 2))
    ApproxPI(env, seed=0).learn(1000).save(file := io.BytesIO())
    agent = ApproxPI.load(file)
    assert evaluate_policy(agent, env, 4)[0] == evaluate(agent, shifted(), 4).mean == 5


@too_short_to_learn
def test_learning_resumes_in_the_middle_of_an_episode_unless_the_count_is_reset():
    env = Counter()
    agent = ApproxPI(env, seed=0).learn(4).learn(1, reset_num_timesteps=False)
    assert (agent.num_timesteps, env.count[0]) == (5, 2)
    agent.learn(1)
    assert (agent.num_timesteps, env.count[0]) == (1, 1)


@pytest.mark.slow
def test_an_interrupted_run_keeps_its_last_update_and_goes_on():
    def interrupt(scope, _):
        if scope["self"].num_timesteps == 700:
            raise KeyboardInterrupt

    agent = ApproxPI(Match(), seed=0)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(1000, interrupt)
    assert len(agent.history) == 1
    assert evaluate(copy.deepcopy(agent).learn(1000), Match(), 5).mean == 5


@too_short_to_learn
def test_gamma_follows_a_short_time_limit_unless_it_is_given():
    assert ApproxPI("Pendulum-v1").gamma == 0.995
    assert ApproxPI(gym.make("Pendulum-v1", max_episode_steps=20)).learn(50).gamma == 0.9
    assert ApproxPI(Counter(), gamma=0.99).learn(50).gamma == 0.99


def test_it_says_if_no_reward_ever_differed():
    with pytest.warns(ConvergenceWarning, match="no reward ever differed: each was -1"):
        ApproxPI("MountainCar-v0", seed=0).learn(1000)


def test_it_says_if_the_policy_is_no_better():
    with pytest.warns(ConvergenceWarning, match="no better than it began.* 6 at first"):
        ApproxPI(Counter(), seed=0).learn(1000)


def with_spaces(**given):
    env = Match()
    vars(env).update(given)
    return env


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (with_spaces(observation_space=spaces.Box(0, 255, (32, 32, 3), np.uint8)), {}, "image"),
        (with_spaces(observation_space=spaces.Discrete(10**9)), {}, "most is 4,096"),
        (with_spaces(observation_space=spaces.Text(3)), {}, "made of numbers"),
        (with_spaces(action_space=spaces.Discrete(10**9)), {}, "most is 1,024"),
        (with_spaces(action_space=spaces.Tuple([spaces.Discrete(2)])), {}, "must be a Box"),
        (FiniteMDP.from_arrays([[[1]]], [[0]]), {}, "use VI"),
        (Match(), {"features": 10**6}, "at most 2,048"),
        (Match(), {"gamma": 1}, "below 1"),
        (Match(), {"grid": 8}, "no tables, so it has no option 'grid'"),
        (Match(), {"learning_rate": 1}, "no option 'learning_rate'"),
    ],
)
def test_what_it_cannot_take_is_refused_at_once(env, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ApproxPI(env, **options)


def test_nans_are_named(matcher):
    with pytest.raises(ValueError, match="reward of nan"):
        ApproxPI(wrappers.TransformReward(Match(), lambda _: np.nan)).learn()
    with pytest.raises(ValueError, match="observation holds NaN"):
        ApproxPI(wrappers.TransformObservation(Match(), lambda o: o * np.nan, None)).learn()
    for observation, message in [(Match().reset(), "pass obs"), ([1, 1], "Expected an obs")]:
        with pytest.raises(ValueError, match=message):
            matcher.predict(observation)
    with pytest.raises(ValueError, match="no action"):
        matcher.predict([1], action_masks=[False, False])


@pytest.mark.slow
def test_it_is_a_policy_for_regret_but_has_no_tables(matcher):
    env = Match()
    assert regret(matcher, VI(env).learn(), env, 5).gap == 0
    with pytest.raises(TypeError, match="tables"):
        regret(matcher, matcher, env)
    with pytest.raises(TypeError, match="tables"):
        plot(matcher)
    with pytest.raises(AttributeError, match="no tables, so it has no q_values"):
        matcher.q_values  # noqa: B018


def test_a_planners_refusal_names_it_only_where_it_would_serve():
    def refusal(env):
        with pytest.raises(ModelError) as caught:
            VI(env).learn()
        return str(caught.value)

    assert "ApproxPI" in refusal(wrappers.NormalizeObservation(gym.make(POLE)))
    assert "ApproxPI" in refusal(vec_env.VecFrameStack(make_vec_env(POLE), 2))
    assert "ApproxPI" not in refusal(wrappers.TransformReward(Match(), lambda r: [r, r]))
