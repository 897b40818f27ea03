"""Exported files, run by ONNX Runtime, against `predict`."""

import io
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from qepi_agents import PI, VI, ApproxPI, export_onnx
from qepi_agents.agents import planner
from qepi_envs import FiniteMDP, GridMDPWrapper
from qepi_envs.mdp.observations import flatten
from tests.approx_envs import DictMatch, Masked, Match
from tests.mazes import KINDS, Maze
from tests.oracles import CAR, TAXI
from tests.toy_envs import HIDDEN_OPTIONS, Drifter, HiddenSlider, Slider

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-3"

pytestmark = pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
unseen = pytest.mark.filterwarnings("ignore:The observation .* was never seen")


@pytest.fixture(autouse=True)
def unvalidated(monkeypatch):
    """A poor policy is exported like any other."""
    monkeypatch.setattr(planner, "validate", lambda *_: ([], []))


def exported(agent, observations):
    export_onnx(agent, buffer := io.BytesIO())
    onnx.checker.check_model(buffer.getvalue(), full_check=True)
    session = onnxruntime.InferenceSession(buffer.getvalue())
    return session.run(["action"], {"observation": observations})[0]


def sample(space, count=300):
    """A Box's are spread over the space and beyond it."""
    if isinstance(space, spaces.Box):
        low, high = space.low.clip(min=-3), space.high.clip(max=3)
        shares = np.random.default_rng(0).uniform(-0.1, 1.1, (count, *space.shape))
        return (low + shares * (high - low)).astype(space.dtype)
    space.seed(0)
    return [space.sample() for _ in range(count)]


def assert_same_actions(agent, observations, dtype=None):
    expected, _ = agent.predict(observations, deterministic=True)
    if dtype:
        rows = [flatten(agent.observation_space, each) for each in observations]
        observations = np.array(rows, dtype)
    actions = exported(agent, np.asarray(observations))
    assert (actions.shape, actions.dtype) == (expected.shape, agent.action_space.dtype)
    assert len(np.unique(expected, axis=0)) > 1
    np.testing.assert_allclose(actions, expected, atol=1e-5)


@pytest.mark.parametrize("env_id", [CAR, "Pendulum-v1", "Acrobot-v1", "CartPole-v1"])
def test_built_in_grids(env_id):
    agent = VI(env_id, grid=6, gamma=0.9).learn()
    assert_same_actions(agent, sample(agent.observation_space))


@pytest.mark.slow
def test_a_periodic_axis_and_actions_that_start_below_zero():
    env = GridMDPWrapper(Drifter(2, [1]), 7, periodic=[1], actions=3)
    assert_same_actions(VI(env, gamma=0.5).learn(), sample(env.observation_space))
    agent = VI(Slider(first_action=-1), grid=11).learn()
    assert exported(agent, np.array([[0.5]])).tolist() == [1]


def test_an_angle_in_degrees_and_a_scaled_dict():
    agent = VI.load(FIXTURES / "angle")
    on_the_axes = np.float32([[0, 1, 1], [0, -1, 1], [-1, 0, 1], [1, 0, 1], [0, 0, 1]])
    assert_same_actions(agent, np.r_[on_the_axes, sample(agent.observation_space)])
    agent = PI.load(FIXTURES / "thermostat")
    assert_same_actions(agent, sample(agent.observation_space), np.float64)


def test_a_grid_keeps_to_the_actions_that_its_vertices_allow():
    agent = VI(CAR, grid=6, gamma=0.9).learn()
    tables = agent.get_parameters()
    q = tables["policy"]["q_values"]
    q[:] = np.random.default_rng(0).normal(size=q.shape)
    q[::2, 0] = q[::5, 2] = -np.inf
    agent.set_parameters(tables)
    assert_same_actions(agent, np.r_[agent.mdp.observations(), sample(agent.observation_space)])


@unseen
def test_tables():
    assert_same_actions(VI(TAXI).learn(), np.arange(500))
    assert_same_actions(VI(Maze(*KINDS["Discrete"])).learn(), np.arange(3, 39))


@unseen
@pytest.mark.parametrize(("kind", "dtype"), [("integer Box, too wide", None), ("Tuple", np.int64)])
def test_enumerated_integers_with_those_never_seen(kind, dtype):
    agent = VI(Maze(*KINDS[kind])).learn()
    assert_same_actions(agent, sample(agent.observation_space), dtype)


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(3, start=-1),
        spaces.MultiDiscrete([2, 3], start=[1, -1]),
        spaces.MultiBinary(2),
        spaces.Box(np.float32([[0], [-4]]), np.float32([[1], [9]])),
        spaces.Box(-5, 5, (1,), np.int32),
    ],
    ids=str,
)
def test_approximate_agents(space):
    agent = ApproxPI(Match(space), seed=0).learn(300)
    assert_same_actions(agent, 9 * sample(agent.observation_space))


def test_an_approximate_agents_discrete_parts_are_one_hot():
    agent = ApproxPI(DictMatch(), seed=0).learn(300)
    assert_same_actions(agent, sample(agent.observation_space), np.float64)


@pytest.mark.parametrize("make", [lambda env: VI(env, grid=8), lambda env: ApproxPI(env, seed=0)])
def test_under_vec_normalize_the_file_takes_raw_observations(make):
    env = VecNormalize(make_vec_env("Pendulum-v1", 4, seed=0), clip_obs=100)
    agent = make(env).learn(400)
    raw = sample(env.observation_space)
    expected, _ = agent.predict(env.normalize_obs(raw), deterministic=True)
    np.testing.assert_allclose(exported(agent, raw), expected, atol=1e-4)


def test_statistics_that_the_file_lacks_are_named():
    agent = ApproxPI(gym.wrappers.NormalizeObservation(Match()), seed=0).learn(50)
    with pytest.warns(UserWarning, match="NormalizeObservation are not in the file"):
        export_onnx(agent, io.BytesIO())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: VI("FrozenLake-v1", horizon=3), "horizon"),
        (lambda: VI(GridMDPWrapper(HiddenSlider(), 5, **HIDDEN_OPTIONS)), "to_state"),
        (lambda: VI(Maze(*KINDS["Dict"])), "not all numbers"),
        (lambda: VI(FiniteMDP.from_env(Maze(*KINDS["scaled Box"]))), "integers"),
        (lambda: ApproxPI(Masked("method")), "action masks"),
    ],
)
def test_what_cannot_be_exported_is_pointed_to_pretrain(make, cause, tmp_path):
    with pytest.raises(ValueError, match=f"{cause}.*pretrain"):
        export_onnx(make().learn(100), tmp_path / "policy")
    assert not list(tmp_path.iterdir())


def test_bad_calls_are_named():
    with pytest.raises(RuntimeError, match="learn"):
        export_onnx(VI("FrozenLake-v1"), io.BytesIO())
    with pytest.raises(TypeError, match="and then a path"):
        export_onnx("policy.onnx", VI("FrozenLake-v1"))


@pytest.mark.parametrize("name", ["lake_g0.9", "lake.zip", "lake.onnx"])
def test_a_saved_agent_is_never_replaced(name, tmp_path):
    agent = VI("FrozenLake-v1").learn()
    agent.save(tmp_path / name)
    with pytest.raises(OSError, match="saved agent"):
        export_onnx(agent, tmp_path / name)
    assert np.array_equal(VI.load(tmp_path / name).values, agent.values)
    for _ in range(2):  # an earlier export is replaced, as ever
        export_onnx(agent, tmp_path / "policy")
