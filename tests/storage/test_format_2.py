"""These files stand for every agent that users have saved in format 2. Never write them again."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from qepi_agents import PI, QEPI, VI, SoftVI, evaluate
from tests.mazes import KINDS, Maze
from tests.oracles import CAR

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-2"


@pytest.mark.slow
def test_an_explored_agent_finds_its_way_and_goes_on_learning():
    agent, maze = QEPI.load(FOLDER / "explored"), Maze(*KINDS["Dict"])
    assert evaluate(agent, maze, 1).mean == -15
    assert agent.sampler_calls == len(agent.history) == agent.num_timesteps > 0
    agent.set_env(maze)
    assert agent.converged


def test_an_agent_with_a_horizon_keeps_its_stages():
    agent = VI.load(FOLDER / "horizon")
    assert agent.converged
    assert agent.values[36] == evaluate(agent, "CliffWalking-v1", 1).mean == -13


def test_actions_that_a_state_lacks_stay_lacking():
    agent = PI.load(FOLDER / "masked")
    np.testing.assert_allclose(agent.q_values, [[2, -np.inf, 1], [-np.inf, 2, 4]])


def test_a_normalised_agent_keeps_its_statistics():
    with zipfile.ZipFile(FOLDER / "normalised.zip") as archive:
        mean, deviation = json.loads(archive.read("agent.json"))["scales"][""]
    agent, raw = SoftVI.load(FOLDER / "normalised"), SoftVI(CAR, grid=32, sigma=0.3).learn()
    assert agent.values == pytest.approx(raw.values, abs=2e-3)
    seen = np.random.default_rng(0).uniform([-0.8, -0.02], [-0.2, 0.02], (100, 2))
    same = agent.predict((seen - mean) / deviation)[0] == raw.predict(seen)[0]
    assert same.mean() > 0.95
