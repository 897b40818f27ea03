"""Environments that list their transitions in a table P."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv

from qepi_agents import PI, QEPI, VI, evaluate
from qepi_envs import FiniteMDP, ModelError, ModelWarning
from tests.oracles import TAXI, assert_same_model, error

START_VALUES = {  # from a linear program, at discount 0.99
    "FrozenLake-v1": 0.542026,
    "FrozenLake8x8-v1": 0.41464,
    "CliffWalking-v1": -12.247898,
    "CliffWalkingSlippery-v1": -46.352672,
    TAXI: 6.327464,
}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
@pytest.mark.parametrize("env_id", START_VALUES)
def test_toy_text_optimum(env_id, algorithm):
    agent = algorithm(env_id, seed=0).learn()
    start = gym.make(env_id).unwrapped.initial_state_distrib
    assert agent.values @ start == pytest.approx(START_VALUES[env_id], abs=1e-3)


def test_rainy_and_fickle_taxis():
    assert error(VI(gym.make(TAXI, is_rainy=True)).learn()) <= 1e-3
    with pytest.warns(ModelWarning, match="incomplete"):
        VI(gym.make(TAXI, fickle_passenger=True)).learn()


def test_successors_listed_twice_add_up():
    lake = FiniteMDP.from_env(gym.make("FrozenLake-v1"))
    assert lake.transition_matrix(0)[0, 0] == pytest.approx(2 / 3)
    cliff = FiniteMDP.from_env(gym.make("CliffWalkingSlippery-v1"))
    assert cliff.rewards[36, 0] == pytest.approx((-1 - 1 - 100) / 3)


@pytest.mark.slow
def test_wrappers_around_a_table_are_applied_or_explored():
    lake = gym.make("FrozenLake-v1")
    plain = FiniteMDP.from_env(lake)
    shaped = wrappers.TransformReward(lake, lambda reward: reward - 0.5)
    flipped = FiniteMDP.from_env(wrappers.TransformAction(shaped, lambda a: 3 - a, None))
    np.testing.assert_allclose(flipped.rewards, plain.rewards[:, ::-1] - 0.5)
    assert_same_model(FiniteMDP.from_env(gym.Wrapper(lake)), plain)

    class Bonus(gym.Wrapper):
        def step(self, action):
            state, reward, *rest = super().step(action)
            return state, 10 * reward, *rest

    best = PI(plain).learn().values[0]
    assert PI(Bonus(lake)).learn().values[0] == pytest.approx(10 * best, rel=0.1)
    mirrored = wrappers.TransformObservation(lake, lambda s: 15 - s, None)
    assert PI(mirrored).learn().values[15] == pytest.approx(best, rel=0.1)


@pytest.mark.slow
def test_a_reward_wrapper_may_read_the_state():
    class Row(gym.RewardWrapper):
        def reward(self, reward):
            return reward + self.unwrapped.s // 4

    mdp = FiniteMDP.from_env(Row(gym.make("FrozenLake-v1", is_slippery=False)))
    assert mdp.rewards[4].tolist() == [1, 2, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["FrozenLake-v1", TAXI])
def test_a_table_that_has_been_drawn(env_id, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = wrappers.TransformReward(gym.make(env_id, render_mode="rgb_array"), lambda r: 2 * r)
    env.reset(seed=0)
    env.render()
    np.testing.assert_allclose(VI(env).learn().values, 2 * VI(env_id).learn().values, atol=3e-3)


def test_an_old_reset_beside_a_table_is_named():
    old = type("Old", (FrozenLakeEnv,), {"reset": lambda self: 0})
    with pytest.raises(ModelError, match="reset must be Gymnasium's"):
        VI(old())


def test_discrete_spaces_may_start_anywhere():
    class Corridor(gym.Env):
        def __init__(self):
            self.observation_space = spaces.Discrete(4, start=10)
            self.action_space = spaces.Discrete(3, start=-1)
            self.P = {
                s: {a: [(1.0, min(max(s + a, 10), 13), -1.0, s + a == 13)] for a in (-1, 0, 1)}
                for s in range(10, 14)
            }

        def reset(self, *, seed=None, options=None):
            self.s = 10
            return self.s, {}

        def step(self, action):
            _, self.s, reward, terminated = self.P[self.s][action][0]
            return self.s, reward, terminated, False, {}

    agent = VI(Corridor()).learn()
    assert evaluate(agent, Corridor(), 1).mean == -3
    with pytest.raises(ValueError, match="not in Discrete"):
        agent.predict(0)
