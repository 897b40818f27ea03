"""These files stand for every agent that users have saved in format 4. Never write them again."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces

from qepi_agents import VI, ApproxPI, ApproxQEPI, LoadError, evaluate
from tests.approx_envs import Masked, Match

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-4"


def test_a_gaussian_policy_acts_as_it_did():
    agent = ApproxPI.load(FOLDER / "pendulum")
    assert (agent.num_timesteps, agent.gamma) == (150_000, 0.99)
    assert evaluate(agent, "Pendulum-v1", 3).mean > -300


def test_an_annealed_agent_keeps_its_masks_and_goes_on():
    agent = ApproxQEPI.load(FOLDER / "masked")
    observation = {"sign": [[-1], [1]], "action_mask": [[1, 1, 1], [1, 1, 0]]}
    assert agent.predict(observation, deterministic=True)[0].tolist() == [2, 1]
    with pytest.raises(RuntimeError, match="without an environment"):
        agent.learn()
    agent.set_env(Masked("observation"))
    assert agent.learn(500, reset_num_timesteps=False).sampler_calls == 8 + 4


def test_a_planner_in_this_format_acts_as_it_did():
    assert evaluate(VI.load(FOLDER / "cliff"), "CliffWalking-v1", 1).mean == -13


@pytest.mark.slow
def test_a_loaded_agent_draws_and_learns_as_the_saved_one_would():
    space = spaces.Box(-1, 1, (2,))
    agent = ApproxPI(Match(space), seed=0).learn(1000)
    agent.save(file := io.BytesIO())
    loaded = ApproxPI.load(file, Match(space))
    agent.set_env(Match(space))
    np.testing.assert_equal(loaded.predict([1, -1]), agent.predict([1, -1]))
    np.testing.assert_equal(loaded.learn(500).get_parameters(), agent.learn(500).get_parameters())


def test_another_agents_file_or_environment_is_refused():
    with pytest.raises(LoadError, match=r"Open it with ApproxPI\.load"):
        VI.load(FOLDER / "pendulum")
    with pytest.raises(ValueError, match="observation_space"):
        ApproxPI.load(FOLDER / "pendulum", "CartPole-v1")
    with pytest.raises(ValueError, match="not the parameters"):
        ApproxPI("CartPole-v1").set_parameters(FOLDER / "pendulum")


@pytest.mark.parametrize(
    "change",
    [
        lambda manifest, _: manifest["options"].update(features=10**9),
        lambda manifest, _: manifest["options"].update(features=300),
        lambda manifest, _: manifest["arrays"].pop(),
        lambda manifest, _: manifest.update(time_limit=-1),
        lambda _, arrays: arrays["policy_weights.npy"].fill(np.nan),
        lambda _, arrays: arrays["value_input_scale.npy"].fill(0),
    ],
)
def test_a_file_that_does_not_fit_itself_is_refused(change):
    with zipfile.ZipFile(FOLDER / "pendulum.zip") as old:
        manifest = json.loads(old.read("agent.json"))
        arrays = {name: np.load(old.open(name)) for name in old.namelist() if name != "agent.json"}
    change(manifest, arrays)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        new.writestr("agent.json", json.dumps(manifest))
        for name, array in arrays.items():
            with new.open(name, "w") as member:
                np.save(member, array)
    with pytest.raises(LoadError, match="inconsistent"):
        ApproxPI.load(file)
