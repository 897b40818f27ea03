"""Every form of a log reads as the steps that were taken."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from qepi_envs import LearnedEnv, ModelError, ModelWarning
from qepi_envs.learned.readers import read_log
from tests.logs import record

POLE = gym.make("CartPole-v1", max_episode_steps=15)
SPACES = POLE.observation_space, POLE.action_space


@pytest.fixture
def log():
    return {key: np.array(rows) for key, rows in record(POLE, 100).items()}


def assert_reads_as(given, log, both=SPACES):
    read = read_log(given, *both).as_mapping(*both)
    expected = log | {"truncations": log["truncations"] & ~log["terminations"]}
    for key, array in expected.items():
        np.testing.assert_allclose(read[key], array, atol=1e-6, err_msg=key)


@pytest.mark.parametrize(
    "change",
    [
        lambda log: {key: array.tolist() for key, array in log.items()},
        lambda log: {key: array.astype(float) for key, array in log.items()},
        lambda log: {key: x.astype(np.float32).reshape(100, -1) for key, x in log.items()},
        lambda log: {
            {"terminations": "terminals", "truncations": "timeouts"}.get(key, key): array
            for key, array in log.items()
        },
        lambda log: log | {"infos": [{}] * 3},
    ],
)
def test_mappings(log, change):
    assert_reads_as(change(log), log)


def test_file(log, tmp_path):
    np.savez(tmp_path / "log", **log)
    for given in (tmp_path / "log.npz", str(tmp_path / "log.npz")):
        assert_reads_as(given, log)
    np.savez(tmp_path / "pickled", **log | {"rewards": log["rewards"].astype(object)})
    with pytest.raises(ValueError, match=r"not an \.npz file of arrays of numbers"):
        read_log(tmp_path / "pickled.npz", *SPACES)


def test_episodes_are_found_without_truncations(log):
    ends = log["terminations"] | log.pop("truncations")
    assert read_log(log, *SPACES).starts.tolist() == [True, *ends[:-1]]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("rewards", np.nan, r"Row 7 of transitions\['rewards'\] is nan"),
        ("next_observations", np.inf, r"Row 7 of transitions\['next_observations'\]"),
        ("actions", 2, r"Row 7 of transitions\['actions'\] is 2.0. That is outside Discrete"),
        ("actions", 0.5, r"Row 7 of transitions\['actions'\]"),
        ("terminations", 2, r"Row 7 of transitions\['terminations'\].*0 and 1"),
    ],
)
def test_a_bad_number_is_named_by_row_and_key(log, key, value, message):
    log[key] = log[key].astype(float)
    log[key][7] = value
    with pytest.raises(ValueError, match=message):
        LearnedEnv(log, *SPACES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.pop("next_observations"), "has no 'next_observations'"),
        (lambda log: log.update(actions=log["actions"][1:]), r"\['actions'\] has 99 rows"),
        (lambda log: log.update(observations=log["observations"][:, :3]), "has 3 numbers"),
        (lambda log: log.update(rewards=["a"] * 100), r"\['rewards'\] must hold numbers"),
        (lambda log: log.update({key: [] for key in log}), "no rows"),
        (lambda log: log.update(truncated=log.pop("truncations")), "Rename it to 'truncations'"),
        (lambda log: log.update(action_mask=np.ones((100, 2))), "Rename it to 'action_masks'"),
        (lambda log: log.update(action_masks=1 - np.eye(2)[log["actions"]]), "True for the"),
    ],
)
def test_a_bad_array_is_named(log, change, message):
    change(log)
    with pytest.raises(ValueError, match=message):
        LearnedEnv(log, *SPACES)


def test_what_is_no_log_or_no_numbers_is_refused(log):
    with pytest.raises(TypeError, match="mapping of arrays"):
        LearnedEnv([1, 2], *SPACES)
    for space in (spaces.Text(3), spaces.Box(0, 255, (32, 32, 3), np.uint8)):
        with pytest.raises(ModelError, match="numbers"):
            LearnedEnv(log, space, SPACES[1])


def test_a_shuffled_log_is_told(log):
    order = np.random.default_rng(0).permutation(100)
    with pytest.warns(ModelWarning, match="shuffled"):
        LearnedEnv({key: array[order] for key, array in log.items()}, *SPACES)


def test_tuples_come_as_a_list_as_a_batch_or_as_rows():
    env = gym.make("Blackjack-v1")
    both = env.observation_space, env.action_space
    listed = record(env, 30)
    read = read_log(listed, *both)
    assert read.observations.tolist() == [list(each) for each in listed["observations"]]
    assert np.array_equal(read_log(read.as_mapping(*both), *both).observations, read.observations)
    rows = {key: np.array(column) for key, column in listed.items()}
    assert np.array_equal(read_log(rows, *both).observations, read.observations)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "n_starts"), [(1000, 8), (240, 6), (100, 2)])
def test_replay_buffer_of_a_real_agent(size, n_starts):
    """It has room to spare, is just full, or has wrapped. SAC stores its actions scaled."""
    from stable_baselines3 import SAC
    from stable_baselines3.common.env_util import make_vec_env

    venv = make_vec_env("Pendulum-v1", 2, seed=0, env_kwargs={"max_episode_steps": 35})
    model = SAC("MlpPolicy", venv, buffer_size=size, learning_starts=1000, seed=0).learn(240)
    log = read_log(model.replay_buffer, venv.observation_space, venv.action_space)
    assert len(log) == min(size, 240)
    assert not log.terminations.any()
    assert log.starts.sum() == n_starts  # a full buffer's oldest steps are not known to be starts
    assert (np.abs(log.observations[log.starts, 2]) <= 1).all()
    real = gym.make("Pendulum-v1").unwrapped
    for (cos, sin, speed), action, reached in zip(
        log.observations, log.actions, log.next_observations, strict=True
    ):
        real.state = np.array([np.arctan2(sin, cos), speed])
        np.testing.assert_allclose(real.step(action)[0], reached, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:minari")
def test_minari(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log = {key: np.array(rows) for key, rows in record(POLE, 100).items()}
    ends = np.flatnonzero(log["terminations"] | log["truncations"]) + 1
    episodes = [
        EpisodeBuffer(
            observations=np.vstack([log["observations"][a:b], log["next_observations"][b - 1]]),
            **{key: log[key][a:b] for key in ("actions", "rewards", "terminations", "truncations")},
        )
        for a, b in zip([0, *ends], ends, strict=False)
    ]
    dataset = minari.create_dataset_from_buffers("pole/test-v0", episodes, env=POLE)
    assert_reads_as(dataset, {key: array[: ends[-1]] for key, array in log.items()})
