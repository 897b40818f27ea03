"""Constructing, predicting and evaluating."""

import inspect
import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from qepi_agents import QEPI, VI, SoftVI, evaluate
from qepi_envs import GridMDPWrapper
from tests.oracles import CAR, TAXI, coarse, error


@pytest.fixture(scope="module")
def agent():
    return VI(CAR, grid=32).learn()


def test_predict_keeps_the_shape_of_its_input(agent):
    batch = np.random.default_rng(0).uniform([-1.2, -0.07], [0.6, 0.07], (50, 2))
    singles = [agent.predict(row)[0] for row in batch]
    assert {type(action) for action in singles} == {np.int64}
    assert agent.predict(batch)[0].tolist() == singles
    assert agent.predict(batch[:1], state=None, episode_start=[True])[0].shape == (1,)
    assert agent.predict(batch[:0])[0].shape == (0,)


def test_predict_clips(agent):
    assert agent.predict([[-9, -9], [0.2, 9]])[0].tolist() == [
        agent.greedy_actions[0, 0],
        agent.predict([0.2, 0.07])[0],
    ]


@pytest.mark.slow
def test_box_actions_are_the_callers_to_keep():
    agent = VI("Pendulum-v1", grid=9).learn()
    action, _ = agent.predict([0, 1, 2])
    expected = action.copy()
    action += 100
    assert agent.predict([[0, 1, 2]])[0].tolist() == [expected.tolist()]
    with pytest.raises(ValueError, match="infinity"):
        agent.predict([np.inf, 0, 0])


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ([np.nan, 0], "NaN"),
        ([[0, 0], [0, np.nan]], "NaN"),
        ([0, 0, 0], r"shape \(2,\).*got shape \(3,\)"),
        (np.zeros((1, 1, 2)), "got shape"),
        ("fast", "got 'fast'"),
        (gym.make(CAR).reset(), r"env\.reset\(\)"),
    ],
)
def test_bad_observations(agent, observation, message):
    with pytest.raises(ValueError, match=message):
        agent.predict(observation)


def test_predict_before_learn(algorithm):
    with pytest.raises(RuntimeError, match=r"Call learn\(\)"):
        algorithm(CAR, grid=4).predict([0, 0])


def test_a_policy_name_is_accepted_and_ppos_options_are_named(algorithm, car):
    assert algorithm("MlpPolicy", env=car, grid=4).mdp.n_states == 16
    assert algorithm(type("ActorCriticPolicy", (), {}), CAR, grid=4).mdp.n_states == 16
    with pytest.raises(TypeError, match=r"no option 'learning_rate'.*grid, repeat, gamma"):
        algorithm("MlpPolicy", car, learning_rate=3e-4)
    for arguments in [("MlpPolicy",), (car, 64), ()]:
        with pytest.raises(TypeError, match=rf"{algorithm.__name__}\(env\)"):
            algorithm(*arguments)


@pytest.mark.parametrize(
    ("algorithm", "env", "options", "message"),
    [
        (QEPI, CAR, {"gamma": 1}, "below 1.*horizon"),
        (VI, "CliffWalking-v1", {"gamma": 1}, "Give horizon="),
        (VI, CAR, {"horizon": 0}, "horizon"),
        (VI, CAR, {"horizon": 10**6}, r"1,000,000 steps.*GB"),
        (VI, CAR, {"gamma": np.nan}, "gamma"),
        (VI, CAR, {"tol": 0}, "tol"),
        (VI, CAR, {"seed": -1}, "seed"),
        (VI, TAXI, {"grid": 4}, "already finite"),
        (VI, GridMDPWrapper(gym.make(CAR), 4), {"grid": 8}, "conflicts"),
        (SoftVI, CAR, {"sigma": -1}, "sigma"),
        (SoftVI, CAR, {"sigma": (1, 1, 1)}, "sigma"),
        (SoftVI, CAR, {"truncate": 0}, "truncate"),
        (SoftVI, TAXI, {}, "blurs over a grid"),
        (QEPI, CAR, {"method": "magic"}, "refine"),
        (QEPI, CAR, {"value_range": (-1, 0)}, "paper"),
        (QEPI, CAR, {"method": "paper", "value_range": (0, -1)}, "low first"),
        (QEPI, CAR, {"max_variables": 1}, "max_variables"),
        (QEPI, CAR, {"n_bits": 99}, "n_bits"),
        (QEPI, CAR, {"method": "paper", "grid": 4000}, r"QUBO of 160,000,000 variables.*GB"),
    ],
)
def test_bad_options(algorithm, env, options, message):
    with pytest.raises(ValueError, match=message):
        algorithm(env, **options)


@pytest.mark.slow
def test_the_users_wrapper_is_used_unless_something_changes_it(car):
    env = GridMDPWrapper(car, 6)
    assert VI(wrappers.RecordEpisodeStatistics(env)).mdp is env.mdp
    doubled = VI(wrappers.TransformReward(env, lambda reward: 2 * reward)).mdp
    assert (doubled.grid.shape, doubled.rewards.min()) == ((6, 6), -2)
    assert QEPI(GridMDPWrapper(car)).mdp.grid.shape == (64, 64)


@pytest.mark.slow
@coarse
def test_an_agent_can_cross_to_another_process(algorithm):
    agent = algorithm(CAR, grid=4, seed=0).learn()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(agent)).q_values, agent.q_values)


def test_tables_cannot_corrupt_the_agent(agent):
    agent.values[:] = 0
    assert agent.values.max() < 0
    with pytest.raises(ValueError, match="read-only"):
        agent.q_values[:] = 0


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("gravity", [0.002, 0.003])
def test_set_env_plans_for_the_new_dynamics(algorithm, car, gravity):
    agent = algorithm(CAR, grid=8, seed=0).learn()
    car.unwrapped.gravity = gravity
    agent.set_env(car)
    assert not agent.converged
    expected = algorithm(car, grid=8, seed=1).learn().values
    np.testing.assert_allclose(agent.learn().values, expected, atol=2e-3)
    with pytest.raises(ValueError, match="observation space"):
        agent.set_env("Pendulum-v1")


def test_evaluate_seeds_each_episode(agent, car):
    result = evaluate(agent, car, n_episodes=3, seed=7)
    observation, steps, done = car.reset(seed=9)[0], 0, False
    while not done:
        observation, _, done, _, _ = car.step(agent.predict(observation)[0])
        steps += 1
    assert (result.lengths[2], result.returns[2], result.terminated) == (steps, -steps, 1)
    assert (result.mean, result.std) == (np.mean(result.returns), np.std(result.returns))


def test_evaluate_refuses_another_environment(agent):
    with pytest.raises(ValueError, match="action_space is Discrete"):
        evaluate(agent, "MountainCarContinuous-v0")


def test_evaluate_stops_where_there_is_no_time_limit():
    class Lost:
        def predict(self, observation, deterministic):
            return np.array(0), None

    with pytest.warns(UserWarning, match="had not ended"):
        assert evaluate(Lost(), "CliffWalking-v1", 1).lengths.tolist() == [10_000]
    assert evaluate(Lost(), "CliffWalking-v1", 1, max_steps=5).mean == -5


@pytest.mark.slow
@coarse
def test_verbose_reports(capsys):
    agent = VI(CAR, grid=4, verbose=2).learn()
    assert capsys.readouterr().out.count("train/largest_change") == agent.num_timesteps
    assert error(agent) <= 1e-3


def test_every_option_is_in_the_signature_and_the_docstring(algorithm):
    parameters = inspect.signature(algorithm).parameters.values()
    options = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    assert {"grid", "repeat", "gamma", "tol", "seed", "verbose"} <= set(options)
    assert [name for name in options if not re.search(rf"\b{name}[:,]", algorithm.__doc__)] == []
