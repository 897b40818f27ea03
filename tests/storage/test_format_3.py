"""These files stand for every agent that users have saved in format 3. Never write them again."""

import io
import json
import math
import zipfile
from pathlib import Path

import numpy as np
import pytest
from gymnasium import wrappers

from qepi_agents import PI, QEPI, VI, LoadError, evaluate
from tests.oracles import CAR
from tests.toy_envs import Swing

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-3"


def test_held_actions_stay_held():
    agent = QEPI.load(FOLDER / "held")
    assert evaluate(agent, CAR, 5).terminated == 1
    agent.set_env(CAR)
    assert agent.converged
    assert agent.values == pytest.approx(VI(CAR, grid=16, repeat=8).learn().values, abs=2e-3)


def test_an_angle_that_was_found_is_read_with_no_environment():
    agent, env = VI.load(FOLDER / "angle"), wrappers.TimeLimit(Swing(unit=180 / math.pi), 200)
    assert evaluate(agent, env, 5).mean > -200
    upright = agent.action_values([1.0, 0.0, 0.0])
    assert upright == pytest.approx(agent.q_values[12, 12])


def test_a_dict_is_read_with_no_environment():
    agent = PI.load(FOLDER / "thermostat")  # it shows (degrees - 20) / 10, and aims at 21
    assert agent.predict({"t": np.float32([[-0.5], [0.6]]), "mode": [1, 1]})[0].tolist() == [2, 0]


@pytest.mark.parametrize(
    "change",
    [
        lambda manifest: manifest.update(repeat=0),
        lambda manifest: manifest["readout"].pop(),
        lambda manifest: manifest["readout"][1]["rows"][0].pop(),
        lambda manifest: manifest["readout"][0].update(period=None),
        lambda manifest: manifest["readout"][0].update(period=[1, 1]),
        lambda manifest: manifest["readout"][0].update(period=[]),
        lambda manifest: manifest["readout"][1].update(period=[]),
    ],
)
def test_a_readout_or_a_hold_that_does_not_fit_is_refused(change):
    with (
        zipfile.ZipFile(FOLDER / "angle.zip") as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        change(manifest := json.loads(old.read("agent.json")))
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "agent.json" else old.read(name))
    with pytest.raises(LoadError, match="inconsistent"):
        VI.load(file)
