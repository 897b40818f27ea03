"""These files stand for every agent that users have saved in format 5. Never write them again."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.tuning.tasks import Cart
from qepi_agents import PI, VI, ApproxPI, Dyna, evaluate
from tests.approx_envs import Masked

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-5"


@pytest.mark.parametrize(
    ("name", "env", "planner", "steps", "returns"),
    [
        ("dyna-counts", "CliffWalking-v1", PI, 1000, [-13, -13, -13]),
        ("dyna-grid", "Pendulum-v1", VI, 600, [-126.635, -0.420, -116.238]),
        ("dyna-approx", Cart(), ApproxPI, 300, [-2.674, -0.362, -5.903]),
    ],
)
def test_a_dyna_acts_as_it_did_and_has_its_steps(name, env, planner, steps, returns):
    agent = Dyna.load(FOLDER / name)
    assert type(agent.planner) is planner
    assert agent.num_timesteps == len(agent.transitions["rewards"]) == steps
    np.testing.assert_allclose(evaluate(agent, env, 3).returns, returns, atol=0.01)


def test_a_dyna_goes_on_with_its_planner():
    cliff = gym.make("CliffWalking-v1", max_episode_steps=100)
    agent = Dyna.load(FOLDER / "dyna-counts", cliff).learn(30, reset_num_timesteps=False)
    assert (type(agent.planner), len(agent.transitions["rewards"])) == (PI, 1030)
    assert evaluate(agent, cliff, 1).mean == -13


def test_an_approximate_agent_keeps_its_masks_and_goes_on():
    agent = ApproxPI.load(FOLDER / "masked", Masked("observation"))
    observation = {"sign": [[-1], [1]], "action_mask": [[1, 1, 1], [1, 1, 0]]}
    assert agent.predict(observation, deterministic=True)[0].tolist() == [2, 1]
    assert agent.learn(500, reset_num_timesteps=False).num_timesteps == 2500


def test_a_planner_in_this_format_acts_as_it_did():
    assert evaluate(VI.load(FOLDER / "cliff"), "CliffWalking-v1", 1).mean == -13
