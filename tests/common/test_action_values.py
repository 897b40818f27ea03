import io

import gymnasium as gym
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from qepi_agents import VI
from qepi_envs import FiniteMDP, ModelWarning
from tests.mazes import Maze
from tests.oracles import CAR, coarse


@pytest.mark.slow
@coarse
def test_they_are_interpolated_and_predict_takes_the_best(algorithm, car):
    agent = algorithm(car, grid=6, seed=0).learn()
    agent.save(buffer := io.BytesIO())
    space = car.observation_space
    points = np.random.default_rng(0).uniform(space.low, space.high, (50, 2))
    ticks = [agent.mdp.grid.ticks(axis) for axis in (0, 1)]
    expected = RegularGridInterpolator(ticks, agent.q_values.copy())(points)
    for each in (agent, algorithm.load(buffer)):
        np.testing.assert_allclose(each.action_values(points), expected, atol=1e-4)
        np.testing.assert_allclose(each.action_values(points[0]), expected[0], atol=1e-4)
        assert each.action_values(points[:1]).shape == (1, 3)
        chosen = expected[np.arange(50), each.predict(points)[0]]
        np.testing.assert_allclose(chosen, expected.max(axis=1))


@pytest.mark.parametrize(("horizon", "staying"), [(None, 1 + 0.5 * 3), (1, 1)])
def test_on_a_table_worked_out_on_paper(horizon, staying):
    stay, leave = [[1, 0], [0, 1]], [[0, 1], [0, 1]]
    mdp = FiniteMDP.from_arrays([stay, leave], [[1, 3], [0, -np.inf]])
    agent = VI(mdp, gamma=0.5, tol=1e-9, horizon=horizon).learn()
    expected = [[staying, 3], [0, -np.inf]]
    np.testing.assert_allclose(agent.action_values([0, 1]), expected, atol=1e-8)


def test_an_observation_that_was_never_seen_has_no_values():
    agent = VI(gym.wrappers.TimeLimit(Maze(), 50)).learn()
    with pytest.warns(ModelWarning, match="never seen"):
        assert np.isnan(agent.action_values(np.array([99, 99]))).all()


@coarse
def test_bad_calls_are_named():
    with pytest.raises(RuntimeError, match="learn"):
        VI(CAR, grid=4).action_values([0, 0])
    with pytest.raises(ValueError, match="shape"):
        VI(CAR, grid=4).learn().action_values([0, 0, 0])
