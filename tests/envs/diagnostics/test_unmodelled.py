"""Rewards and observations that the model cannot hold, or that its discount cannot see."""

import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TimeLimit

from qepi_agents import VI, evaluate
from qepi_envs import ModelError, ModelWarning
from tests.oracles import CAR
from tests.toy_envs import Rule


@pytest.mark.slow
@pytest.mark.parametrize(("wait", "length"), [(400, 1000), (250, 500)])
def test_a_distant_better_reward_is_told_of_gamma(wait, length):
    def invest(env, waited, action):
        if not action:
            return 0, 1, False, False
        return min(waited + 1, wait), 3 * (waited == wait), False, False

    env = TimeLimit(Rule(invest, seen=Discrete(wait + 1)), length)
    with pytest.warns(ModelWarning, match="Raise gamma") as caught:
        VI(env).learn()
    gamma = float(re.search(r"try gamma=([\d.]+\d)", str(caught[0].message))[1])
    assert evaluate(VI(env, gamma=gamma).learn(), env, 1).mean == 3 * (length - wait)


@pytest.mark.slow
@pytest.mark.parametrize("repeat", [300, 1000])
def test_a_repeat_that_outlasts_the_episode_is_told(repeat):
    with pytest.warns(ModelWarning, match="too long") as caught:
        VI(CAR, grid=32, repeat=repeat).learn()
    shorter = int(re.search(r"try repeat=(\d+)", str(caught[0].message))[1])
    assert evaluate(VI(CAR, grid=32, repeat=shorter).learn(), CAR, 10).mean > -110


class Parking(gym.Env):
    """Moves on a line, each at a cost. `last_reward` is added on the last, which `flag` reports."""

    action_space = Discrete(3)

    def __init__(self, last_reward, shows_time=False, length=10, flag="terminated", noise=0):
        self.length, self.flag, self.noise = length, flag, noise
        self.last_reward = last_reward
        self.shown = 1 + shows_time
        self.observation_space = Box(0, np.array([1.0, 10])[: self.shown], dtype=np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(0, 0.3)
        self.t = 0
        return np.array([self.x, self.t])[: self.shown], {}

    def step(self, action):
        slip = self.np_random.normal(0, self.noise) if self.noise else 0
        self.x = min(max(self.x + 0.13 * (action - 1) + slip, 0), 1)
        self.t += 1
        is_last = self.t == self.length
        reward = (action != 1) / -self.length + (self.last_reward(self.x) if is_last else 0)
        flags = (is_last and self.flag == name for name in ("terminated", "truncated"))
        return np.array([self.x, self.t])[: self.shown], reward, *flags, {}


@pytest.mark.slow
def test_a_reward_on_the_last_step_is_told_and_the_advice_works():
    def prize(x):
        return 10 * (abs(x - 0.6) < 0.1)

    with pytest.warns(ModelWarning, match="Step 10 .* does not show the time"):
        VI(Parking(prize), grid=101).learn()
    env = Parking(prize, shows_time=True)
    assert evaluate(VI(env).learn(), env, 20).mean >= 9.6  # four moves reach it from any start


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "flag", "noise"),
    [(37, "truncated", 0), (80, "truncated", 0.01), (200, None, 0), (700, "terminated", 0)],
)
def test_a_last_reward_is_told_though_random_episodes_never_earn_it(length, flag, noise):
    env = Parking(lambda x: 5 * (abs(x - 0.6) < 0.015), length=length, flag=flag, noise=noise)
    with pytest.warns(ModelWarning, match=f"Step {length} .* a reward of [45]"):
        VI(env if flag else TimeLimit(env, length), grid=21).mdp  # noqa: B018


@pytest.mark.parametrize("last_reward", [lambda x: 0.01 * x, lambda x: 0.05])
def test_a_last_reward_that_changes_no_choice_is_not_told(last_reward):
    agent = VI(Parking(last_reward), grid=101).learn()
    assert (agent.predict(np.linspace(0, 1, 9)[:, None])[0] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("reward", [np.nan, np.inf])
def test_a_reward_that_only_the_policy_meets_must_be_finite(reward):
    class Settling(gym.Wrapper):
        def __init__(self):
            super().__init__(gym.make("Pendulum-v1"))

        def step(self, action):
            observation, paid, *rest = self.env.step(action)
            is_balanced = self.env._elapsed_steps > 190 and paid > -0.1
            return observation, reward if is_balanced else paid, *rest

    with pytest.warns(ModelWarning, match=f"had a reward of {reward}"):
        VI(Settling(), grid=31).learn()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "scale", "options"),
    [("Blackjack-v1", 1e300, {}), ("Pendulum-v1", 1e39, {"grid": 5}), (CAR, -1e300, {"grid": 5})],
)
def test_a_reward_that_would_overflow_is_refused(env_id, scale, options):
    env = gym.wrappers.TransformReward(gym.make(env_id), lambda reward: scale * float(reward))
    with pytest.raises(ModelError, match=r"Scale .* down"):
        VI(env, **options).learn()


def corridor(nan_at):
    def walk(env, x, action):
        return x + 1 if action else 0, -1, bool(action) and x == 19, False

    def show(x):
        return np.array([np.nan if x == nan_at else x], np.float32)

    return TimeLimit(Rule(walk, seen=Box(0, 20, (1,)), show=show), 30)


def test_a_nan_at_an_enumerated_state_is_told():
    with pytest.warns(ModelWarning, match="has a NaN"):
        VI(corridor(nan_at=18)).learn()


def test_a_nan_that_only_ends_episodes_is_harmless():
    assert evaluate(VI(corridor(nan_at=20)).learn(), corridor(20), 1).mean == -20
