import gc
import io
import json
import zipfile
from pathlib import Path

import dimod
import gymnasium as gym
import numpy as np
import pytest

from qepi_agents import QEPI, VI, LoadError, SamplerError, SoftVI, evaluate
from qepi_agents.planning import soft
from qepi_agents.qubo import correction
from qepi_agents.storage import archive
from qepi_envs import GridMDPWrapper, ModelError
from qepi_envs.bellman import backup, sweeps
from tests.oracles import CAR, VALUES_4X4, coarse, error
from tests.toy_envs import HIDDEN_OPTIONS, Drifter, HiddenSlider, halve

FIXTURES = Path(__file__).parents[1] / "fixtures"


def reopened(agent, *args, **kwargs):
    buffer = io.BytesIO()
    agent.save(buffer)
    return type(agent).load(buffer, *args, **kwargs)


def stop_after(steps):
    return lambda scope, _: scope["self"].num_timesteps < steps


@pytest.fixture
def saved(tmp_path):
    VI(CAR, grid=4).learn().save(tmp_path / "car")
    return tmp_path / "car.zip"


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("env_id", [CAR, "Pendulum-v1", "CartPole-v1"])
def test_a_loaded_agent_is_the_same_with_no_environment(algorithm, env_id):
    agent = algorithm(env_id, grid=5, gamma=0.8, seed=0).learn()
    loaded = reopened(reopened(agent))
    observations = np.random.default_rng(0).normal(0, 0.3, (200, *agent.observation_space.shape))
    np.testing.assert_array_equal(loaded.predict(observations)[0], agent.predict(observations)[0])
    for name in ("values", "q_values", "history", "error_bound", "num_timesteps", "gamma"):
        np.testing.assert_equal(getattr(loaded, name), getattr(agent, name))
    assert loaded.observation_space == agent.observation_space
    assert loaded.get_env() is None
    with pytest.raises(RuntimeError, match="set_env"):
        loaded.learn()


@pytest.mark.slow
@coarse
def test_learning_goes_on_after_loading(algorithm):
    whole = algorithm(CAR, grid=8, seed=0).learn()
    resumed = reopened(algorithm(CAR, grid=8, seed=0).learn(callback=stop_after(2)), CAR).learn()
    np.testing.assert_allclose(resumed.values, whole.values, atol=2e-3)
    if algorithm is QEPI:  # the generator and the policy were saved too
        assert (resumed.history, resumed.sampler_calls) == (whole.history, whole.sampler_calls)


@pytest.mark.slow
@coarse
def test_tables_wrapper_options_and_unlearned_agents_are_kept():
    assert evaluate(reopened(VI("CliffWalking-v1").learn()), "CliffWalking-v1", 1).mean == -13
    options = {"periodic": [1], "actions": [-1, 0.5], "hopping": "nearest"}
    agent = VI(GridMDPWrapper(Drifter(2, [1]), (5, 7), **options), gamma=0.5)
    np.testing.assert_equal(reopened(agent, Drifter(2, [1])).learn().values, agent.learn().values)


@pytest.mark.slow
@coarse
def test_ctrl_c_within_a_step_leaves_an_agent_to_save_and_resume(algorithm, monkeypatch):
    module, name = {
        "VI": (sweeps, "sweep_strips"),
        "SoftVI": (soft, "maximise"),
        "PI": (backup, "improve"),
        "QEPI": (correction, "_trim"),
    }[algorithm.__name__]
    agent, work = algorithm(CAR, grid=16, seed=0), getattr(module, name)

    def interrupted(*args):
        result = work(*args)
        if agent.num_timesteps == 2:
            raise KeyboardInterrupt
        return result

    with monkeypatch.context() as patch:
        patch.setattr(module, name, interrupted)
        with pytest.raises(KeyboardInterrupt):
            agent.learn()
    assert gc.isenabled()
    resumed = reopened(agent, CAR).learn()
    np.testing.assert_allclose(resumed.values, algorithm(CAR, grid=16).learn().values, atol=2e-3)


def test_hooks_are_asked_for():
    env = GridMDPWrapper(HiddenSlider(), 21, **HIDDEN_OPTIONS)
    agent = VI(env).learn()
    with pytest.raises(RuntimeError, match="to_state"):
        reopened(agent).predict([0.5])
    with pytest.raises(ModelError, match="set_state"):
        reopened(agent, HiddenSlider())
    for loaded in (reopened(agent, to_state=halve), reopened(agent, env)):
        assert evaluate(loaded, env, 1).mean == -10


@coarse
def test_a_sampler_object_is_asked_for():
    agent = QEPI(CAR, grid=4, sampler=dimod.RandomSampler()).learn(callback=stop_after(1))
    with pytest.raises(SamplerError, match="sampler="):
        reopened(agent, CAR).learn()
    assert error(reopened(agent, CAR, sampler="sa").learn()) <= 1e-3


@pytest.mark.slow
@coarse
def test_options_can_be_replaced(saved):
    agent = VI.load(saved, gym.make(CAR), custom_objects={"gamma": 0.9, "clip_range": 0}, seed=1)
    assert not agent.converged
    assert (agent.gamma, error(agent.learn()) <= 1e-3) == (0.9, True)


@coarse
def test_paths_follow_stable_baselines(saved, tmp_path):
    agent = VI.load(str(tmp_path / "car"))
    agent.save(tmp_path / "a" / "b" / "car.v2")
    assert VI.load(tmp_path / "a" / "b" / "car.v2").converged
    with pytest.raises(FileNotFoundError, match=r"bus\.zip"):
        VI.load(tmp_path / "bus")
    with pytest.raises(LoadError, match=r"VI\.load"):
        QEPI.load(saved)


@pytest.mark.slow
@coarse
def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def disk_full(*args, **kwargs):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(archive.npy, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        VI(CAR, grid=5).learn().save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


def rewrite(path, fields=(), members=()):
    with zipfile.ZipFile(path) as file:
        content = {name: file.read(name) for name in file.namelist()}
    content["agent.json"] = json.dumps(json.loads(content["agent.json"]) | dict(fields))
    with zipfile.ZipFile(path, "w") as file:
        for name, data in (content | dict(members)).items():
            if data is not None:
                file.writestr(name, data)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


HUGE = {"shape": [10**6, 10**6], "low": [0, 0], "high": [1, 1], "periodic": []}


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(
    ("fields", "members", "message"),
    [
        ({"version": 99}, {}, "newer release"),
        ({"format": "other"}, {}, "another program"),
        ({}, {"agent.json": None, "policy.pth": b""}, "Stable-Baselines3 model"),
        ({}, {"agent.json": "{"}, "damaged"),
        ({"grid": HUGE}, {}, "inconsistent: q_values.npy should be"),
        ({"grid": None}, {}, "inconsistent"),
        ({"idle_action": 3}, {}, "inconsistent"),
        ({"actions": [0, 1, 7]}, {}, "inconsistent"),
        ({"options": {"gamma": 2}}, {}, "inconsistent"),
        ({"rng": 5}, {}, "inconsistent"),
        ({}, {"values.npy": None}, "inconsistent: values.npy is missing"),
        ({}, {"values.npy": npy(np.full(16, np.nan))}, "inconsistent"),
        ({}, {"values.npy": npy(np.full(16, None))}, "but is object"),
        ({}, {"values.npy": npy(np.zeros(16))[:-8]}, "inconsistent"),
    ],
)
def test_a_bad_file_says_what_is_wrong(saved, fields, members, message):
    rewrite(saved, fields, members)
    with pytest.raises(LoadError, match=message):
        VI.load(saved)


@coarse
def test_truncated_damaged_and_foreign_bytes(saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"NUMPY") + 150] ^= 1
    for content in (b"", whole[:100], whole[:-1], flipped):
        with pytest.raises(LoadError, match="truncated or damaged"):
            VI.load(io.BytesIO(content))
    with pytest.raises(LoadError, match="not a saved agent"):
        VI.load(io.BytesIO(b"position,velocity"))


def test_files_of_format_1_open_whole(algorithm):
    """These files stand for every agent that users have saved. Never write them again."""
    agent = algorithm.load(FIXTURES / "format-1" / algorithm.__name__)
    assert agent.converged
    assert len(agent.history) == agent.num_timesteps > 0
    assert agent.predict([-0.6, -0.07])[0] == agent.greedy_actions[1, 0]
    if algorithm is not SoftVI:
        np.testing.assert_allclose(agent.values, VALUES_4X4, atol=1e-3)
    agent.set_env(CAR)
    assert agent.converged


@pytest.mark.parametrize("converged", [True, False])
def test_a_horizon_that_no_plan_could_have_is_refused(tmp_path, converged):
    VI("FrozenLake-v1", horizon=3).learn().save(path := tmp_path / "lake.zip")
    rewrite(path, {"options": {"horizon": 10**12}, "converged": converged})
    with pytest.raises(LoadError, match="horizon of 1,000,000,000,000"):
        VI.load(path)


def test_a_folder_an_unknown_home_and_a_read_only_file_are_not_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    agent = VI("FrozenLake-v1")
    (kept := tmp_path / "kept.zip").write_text("precious")
    kept.chmod(0o444)
    causes = {"runs/": "folder", ".": "folder", "~no-such-user/x": "home", "kept": "read-only"}
    for path, cause in causes.items():
        with pytest.raises(OSError, match=cause):
            agent.save(path)
    assert (list(tmp_path.iterdir()), kept.read_text()) == ([kept], "precious")
