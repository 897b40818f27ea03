import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

from qepi_agents import ApproxPI, evaluate
from qepi_agents.evaluation.rollouts import Evaluation

POLE = "CartPole-v1"
FORMS = {
    "vector": lambda: make_vec_env(POLE, 2, seed=0),
    "normalised": lambda: VecNormalize(make_vec_env(POLE, 2, seed=0)),
    "single": lambda: Monitor(gym.make(POLE)),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("algorithm", [A2C, ApproxPI])
def test_training_goes_on_as_if_there_had_been_no_evaluation(algorithm, form):
    def episodes(evaluates):
        env = FORMS[form]()
        model = algorithm("MlpPolicy", env, seed=0).learn(30)
        if evaluates:
            evaluate(model, env, 1)
            evaluate(model, env, 1, deterministic=False)
        if evaluates and form != "single":
            evaluate(lambda observation: 0, env, 1)
        model.learn(60, reset_num_timesteps=False)
        return [episode["l"] for episode in model.ep_info_buffer]

    assert episodes(True) == episodes(False) != []


def test_training_goes_on_in_an_environment_that_cannot_be_copied():
    venv = make_vec_env(POLE, seed=0)
    venv.envs[0].unwrapped.feed = (n for n in range(9))
    model = A2C("MlpPolicy", venv, seed=0).learn(5)
    evaluate(model, venv, 1)
    assert model.learn(5, reset_num_timesteps=False).num_timesteps == 10


@pytest.mark.filterwarnings("ignore:ApproxPI learned nothing")
@pytest.mark.parametrize("algorithm", [A2C, ApproxPI])
def test_sampled_actions_follow_the_seed_and_disturb_no_generator(algorithm):
    model = algorithm("MlpPolicy", POLE, seed=0).learn(20)
    before = torch.get_rng_state()
    sampled = evaluate(model, POLE, 6, deterministic=False).returns.tolist()
    assert torch.equal(before, torch.get_rng_state())
    model.predict(np.zeros(4))
    assert evaluate(model, POLE, 5, seed=1, deterministic=False).returns.tolist() == sampled[1:]
    assert evaluate(model, POLE, 6).returns.tolist() != sampled


def test_the_reward_per_step_weighs_steps_and_its_interval_covers():
    assert Evaluation(np.array([1.0, 9]), np.array([1, 3]), 0).reward_per_step == 2.5
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 100, (400, 30))
    returns = lengths * (2 + rng.normal(size=lengths.shape))  # an episode's steps go together
    intervals = (
        Evaluation(*each, 0).reward_per_step_interval for each in zip(returns, lengths, strict=True)
    )
    assert 0.9 < np.mean([low < 2 < high for low, high in intervals]) < 0.98


def test_it_says_what_its_plus_or_minus_is():
    assert "5.00 +- 4.00 (standard deviation)" in str(Evaluation(np.array([1.0, 9]), np.ones(2), 0))


@pytest.mark.filterwarnings("error")
def test_the_advice_for_a_missing_normaliser_works():
    model = A2C("MlpPolicy", FORMS["normalised"](), seed=0).learn(10)
    with pytest.warns(UserWarning, match=r"Pass model.get_vec_normalize_env\(\) as env"):
        evaluate(model, POLE, 1)
    normaliser = model.get_vec_normalize_env()
    by_hand = evaluate(
        lambda x: model.predict(normaliser.normalize_obs(x), None, None, True)[0], POLE, 2
    )
    assert evaluate(model, normaliser, 2).mean == by_hand.mean


@pytest.mark.filterwarnings("ignore:.*NormalizeObservation", "error:The agent learned on")
def test_an_agent_of_ours_that_is_shown_other_scales_than_it_learned_is_told():
    env = gym.wrappers.NormalizeObservation(gym.make(POLE))
    agent = ApproxPI(env, seed=0).learn(60)
    with pytest.raises(UserWarning, match="NormalizeObservation had normalised"):
        evaluate(agent, POLE, 1)
    evaluate(agent, env, 1)
    evaluate(ApproxPI(FORMS["normalised"](), seed=0).learn(60), POLE, 1)
