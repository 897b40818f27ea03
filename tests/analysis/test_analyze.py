import io
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from qepi_agents import VI, Dyna, analyze, evaluate
from qepi_envs import FiniteMDP, GridMDPWrapper, MDPEnv, ModelWarning
from tests.logs import learned
from tests.mazes import KINDS, Maze
from tests.oracles import CAR, coarse
from tests.toy_envs import Rule, Slider

CLIFF = "CliffWalking-v1"


def by_hand(env, choose, steps, gamma=1.0):
    """The return and the chance of termination, from the environment's own table."""
    table, here = env.unwrapped.P, {0: 1.0}
    total = ended = 0
    for t in range(steps):
        after = dict.fromkeys(table, 0.0)
        for state, weight in here.items():
            for chance, successor, reward, done in table[state][choose(state, t)]:
                total += gamma**t * weight * chance * reward
                ended += weight * chance * done
                after[successor] += weight * chance * (not done)
        here = after
    return total, ended


def test_within_the_time_limit_of_a_slippery_lake():
    env = gym.make("FrozenLake-v1", max_episode_steps=30)
    planner = VI(env).learn()
    result = analyze(planner, planner)
    expected = by_hand(env, lambda state, t: planner.greedy_actions[state], 30)
    assert (result.episode_return, result.terminated) == pytest.approx(expected)
    assert result.value == pytest.approx(0.542026, abs=1e-6)
    assert result.reward_per_step is result.best_reward_per_step is result.evaluation is None
    assert result.visits.sum() == pytest.approx(1)


@pytest.mark.parametrize("own_model", [True, False])
def test_a_plan_for_a_horizon_changes_with_the_step(own_model):
    env = gym.make("FrozenLake-v1", max_episode_steps=20)
    policy = VI(env, gamma=1).learn()
    result = analyze(policy, policy if own_model else VI(env, gamma=0.9))

    def choose(state, t):
        return policy.predict(state, t)[0]

    assert result.episode_return == pytest.approx(policy.values[0])
    assert result.episode_return == pytest.approx(by_hand(env, choose, 20)[0])
    expected = policy.values[0] if own_model else by_hand(env, choose, 120, 0.9)[0]
    assert result.value == pytest.approx(expected, rel=1e-4)


def test_with_no_time_limit():
    planner = VI(CLIFF).learn()
    result = analyze(planner, planner)
    assert (result.episode_return, result.terminated) == (-13, 1)
    assert np.flatnonzero(result.visits).tolist() == list(range(24, 37))
    assert analyze(planner, planner, start=35).episode_return == -1
    stuck = analyze(lambda state: 0, planner)
    assert (stuck.episode_return, stuck.terminated, stuck.reward_per_step) == (None, 0, -1)
    assert stuck.visits[0] == 1
    assert stuck.best_reward_per_step is None


def test_some_episodes_never_end():
    mdp = FiniteMDP.from_arrays([[[0, 0.3], [0, 1]]], [2, 0], substochastic=True)
    result = analyze([0, 0], VI(MDPEnv(mdp, start=[1, 0])))
    assert (result.episode_return, result.terminated) == pytest.approx((2, 0.7))


def test_a_huge_time_limit_takes_no_longer():
    env = gym.make(CLIFF, max_episode_steps=10**9)
    assert analyze(lambda state: 0, VI(env)).episode_return == pytest.approx(-1e9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Discrete", "Tuple", "Dict", "scaled Box"])
def test_a_rule_gets_the_environments_own_observations(kind):
    env = Maze(*KINDS[kind])
    planner = VI(env).learn()
    result = analyze(lambda observation: planner.predict(observation)[0], planner)
    assert result.episode_return == evaluate(planner, env, 1).mean
    assert analyze(planner, planner, start=env.reset()[0]).value == pytest.approx(result.value)


def test_only_faults_in_states_that_are_reached_count():
    planner = VI(CLIFF)
    path = {36: 0, **dict.fromkeys(range(24, 35), 1), 35: 2}
    assert analyze(path.__getitem__, planner).episode_return == -13
    with pytest.raises(KeyError, match="observation 12"):
        analyze((path | {24: 0}).__getitem__, planner)
    for action in (4, 1.5, "up"):
        with pytest.raises(ValueError, match=r"observation 30, which is not allowed"):
            analyze((path | {30: action}).__getitem__, planner)


class Masked:
    def predict(self, observation, action_masks=None):
        return np.flatnonzero(action_masks)[-1], None


def test_masks():
    planner = VI(FiniteMDP.from_arrays([np.eye(2)[::-1]] * 2, [[1, 2], [3, -np.inf]]))
    assert analyze(Masked(), planner).reward_per_step == 2.5
    with pytest.raises(ValueError, match="action 1 at the observation 1"):
        analyze(lambda state: 1, planner, start=0)


def test_a_policy_with_a_memory_or_with_chance_is_refused():
    turns = itertools.cycle([0, 1, 2])
    rng = np.random.default_rng(0)
    for rule in (lambda state: next(turns), lambda state: rng.integers(4)):
        with pytest.raises(ValueError, match="memory or draws at random"):
            analyze(rule, VI(CLIFF))


@pytest.mark.slow
def test_a_continuous_action_is_a_mixture_of_levels():
    env = Slider()
    env.action_space = spaces.Box(0, 2, (1,))
    env = gym.wrappers.TimeLimit(env, 3)

    def dynamics(states, action):
        return states, float(action[0]), False

    env.unwrapped.step = lambda action: (
        env.unwrapped.observe(),
        float(action[0]),
        False,
        False,
        {},
    )
    result = analyze(lambda _: [0.3], VI(GridMDPWrapper(env, 3, actions=3, dynamics=dynamics)))
    assert result.episode_return == pytest.approx(0.9)
    assert result.best_reward_per_step == pytest.approx(2)
    assert "mixture" in str(result)


def test_action_repeat_counts_real_steps():
    env = gym.wrappers.TimeLimit(Slider(), 10)
    result = analyze(lambda _: 0, VI(env, grid=11, repeat=4))
    assert (result.episode_return, result.reward_per_step) == pytest.approx((-10, -1))
    assert "held for 4 steps" in str(result)


def test_a_sampled_model_has_real_episodes_beside_it():
    def toss(env, state, action):
        return int(env.np_random.random() < 0.3), float(state), False, False

    env = gym.wrappers.TimeLimit(Rule(toss, spaces.Discrete(2)), 20)
    result = analyze(lambda state: 0, VI(FiniteMDP.from_env(env, samples=400)))
    assert result.evaluation is None
    result = analyze(lambda state: 0, VI(env))
    np.testing.assert_array_equal(result.evaluation.returns, evaluate(lambda _: 0, env).returns)
    assert "sampled steps" in str(result)


@pytest.mark.slow
def test_a_grid_is_near_the_real_episodes():
    env = gym.make(CAR)
    result = analyze(lambda observation: 2 * (observation[1] > 0), VI(env, grid=200))
    assert result.episode_return == pytest.approx(result.evaluation.mean, rel=0.05)
    assert result.visits.shape == (200, 200)
    assert "grid of 200x200" in str(result)
    assert not hasattr(env.unwrapped, "state")


@coarse
@pytest.mark.slow
def test_a_model_under_vec_normalize_sees_what_it_was_trained_on():
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env = gym.wrappers.TimeLimit(Slider(), 12)
    venv = VecNormalize(DummyVecEnv([lambda: gym.wrappers.TimeLimit(Slider(), 12)]))
    ppo = PPO("MlpPolicy", venv, n_steps=128, n_epochs=1, seed=0).learn(128)
    planner = VI(env, grid=11)

    def rule(observation):
        return ppo.predict(venv.normalize_obs(observation), deterministic=True)[0]

    np.testing.assert_array_equal(analyze(ppo, planner).visits, analyze(rule, planner).visits)
    normalised = VI(venv, grid=11).learn()
    assert analyze(normalised, planner).value == pytest.approx(
        analyze(normalised, normalised).value
    )


@pytest.mark.slow
def test_a_dyna_takes_no_real_step():
    agent = Dyna(gym.make(CLIFF, max_episode_steps=50), seed=0).learn(600)
    agent.save(buffer := io.BytesIO())
    for each in agent, Dyna.load(buffer):
        result = analyze(each, each)
        assert result.episode_return == pytest.approx(result.evaluation.mean)
        assert "learned environment" in str(result)
    assert agent.num_timesteps == 600


@pytest.mark.slow
def test_a_rule_that_leaves_the_log_is_told_once():
    planner = VI(learned(gym.make(CLIFF, max_episode_steps=50), 300, lambda _: 0)).learn()
    assert analyze(lambda _: 0, planner).episode_return == pytest.approx(-50)
    with pytest.warns(ModelWarning, match="100% of its steps") as caught:
        analyze(lambda _: 3, planner)
    assert len(caught) == 1


def test_bad_input():
    planner = VI(CLIFF).learn()
    for start in (48, [1, 0], -np.ones(48), "top"):
        with pytest.raises(ValueError, match="start must be"):
            analyze(planner, planner, start=start)
    with pytest.raises(TypeError, match="needs the tables"):
        analyze(planner, lambda state: 0)
    with pytest.raises(TypeError, match="policy must"):
        analyze(3, planner)
    planner.save(buffer := io.BytesIO())
    with pytest.raises(RuntimeError, match="Pass env to load"):
        analyze(planner, VI.load(buffer))
