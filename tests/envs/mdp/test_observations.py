"""`mdp.observations()`, against what the environment shows in each state."""

import math

import gymnasium as gym
import numpy as np
import pytest

from qepi_envs import FiniteMDP, GridMDPWrapper, ModelError
from qepi_envs.mdp.observations import flatten
from tests.mazes import KINDS, Maze
from tests.toy_envs import HIDDEN_OPTIONS, HiddenSlider, Swing


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_enumerated_states_follow_the_environments_own_steps(kind):
    env = Maze(*KINDS[kind])
    mdp = FiniteMDP.from_env(env)
    observations = mdp.observations()
    assert len(observations) == mdp.n_states
    assert all(map(env.observation_space.contains, observations))
    numbers = [flatten(env.observation_space, each).tolist() for each in observations]
    state = numbers.index(flatten(env.observation_space, env.reset()[0]).tolist())
    for action in [3] * 5 + [1] * 4 + [2] * 3:
        (state,) = mdp.transition_matrix(action)[[state]].indices
        np.testing.assert_equal(observations[state], env.step(action)[0])


@pytest.mark.parametrize("env_id", ["MountainCar-v0", "Pendulum-v1", "Acrobot-v1"])
def test_a_vertex_is_shown_as_gymnasium_shows_that_state(env_id):
    mdp = GridMDPWrapper(gym.make(env_id), 4).mdp
    env = gym.make(env_id).unwrapped
    show = getattr(env, "_get_obs", None) or getattr(env, "_get_ob", lambda: env.state)
    for env.state, observation in zip(mdp.grid.vertices(), mdp.observations(), strict=True):
        assert observation == pytest.approx(show(), abs=1e-6)


def test_an_angle_that_was_found_in_degrees():
    mdp = GridMDPWrapper(gym.wrappers.TimeLimit(Swing(unit=180 / math.pi), 50), 5, actions=2).mdp
    degrees, speed = mdp.grid.vertices().T
    expected = np.c_[np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), speed]
    np.testing.assert_allclose(mdp.observations(), expected, atol=1e-4)


@pytest.mark.slow
def test_a_users_to_state_cannot_be_inverted():
    with pytest.raises(ModelError, match=r"to_state has no inverse.*vertices"):
        GridMDPWrapper(HiddenSlider(), 5, **HIDDEN_OPTIONS).mdp.observations()
