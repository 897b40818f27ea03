"""Returns are held against those known on paper. benchmarks.pretrain has the larger tasks."""

import io
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from qepi_agents import VI, ApproxPI, evaluate, pretrain
from qepi_envs import FiniteMDP
from tests.approx_envs import Masked, Match
from tests.mazes import KINDS, Maze
from tests.toy_envs import Slider

LAKE = "FrozenLake-v1"


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr("qepi_agents.imitation.pretrain._ROUNDS", 3)


class Tiny(Match):
    """Its sign is hidden in the fourth digit, where a network on raw inputs would not find it."""

    def __init__(self, action_space=None):
        super().__init__(action_space)
        self.observation_space = spaces.Box(0, 2, (self.axes,))

    def show(self):
        return 1 + 1e-4 * super().show()


def reloaded(model):
    model.save(buffer := io.BytesIO())
    assert b"qepi" not in zipfile.ZipFile(buffer).read("data")
    buffer.seek(0)
    return type(model).load(buffer)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "space", "options"),
    [
        (PPO, spaces.Discrete(3), {}),
        (A2C, spaces.MultiBinary(2), {"policy_kwargs": {"net_arch": []}}),
        (MaskablePPO, spaces.MultiDiscrete([2, 3]), {}),
        (PPO, spaces.Box(1000, 3000, (1,)), {}),
        (PPO, spaces.Box(1, 3, (1,)), {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
    ],
)
def test_a_taught_model_saves_and_loads_as_any_other(kind, space, options):
    model = kind("MlpPolicy", Tiny(space), seed=0, **options)
    assert pretrain(model, VI(FiniteMDP.from_env(Tiny(space))).learn(), total_timesteps=90) is model
    best = 5 * Tiny(space).axes
    assert evaluate(reloaded(model), Tiny(space), 4).mean > 0.95 * best


@pytest.mark.parametrize("space", [spaces.Discrete(2), spaces.Box(-1, 1, (1,))])
def test_an_approximate_agent_teaches_its_actions(space):
    agent = ApproxPI(Match(space), seed=0).learn(600)
    model = pretrain(PPO("MlpPolicy", Match(space), seed=0), agent, total_timesteps=90)
    signs = np.float32([[-1], [1]])
    taught, expected = (each.predict(signs, deterministic=True)[0] for each in (model, agent))
    np.testing.assert_allclose(taught, expected, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "where"), [(MaskablePPO, "method"), (PPO, "info"), (PPO, "observation")]
)
def test_no_illegal_action_is_taken_or_taught(kind, where):
    policy = "MultiInputPolicy" if where == "observation" else "MlpPolicy"
    planner = VI(Masked(where)).learn()
    model = pretrain(kind(policy, Masked(where), seed=0), planner, total_timesteps=90)
    assert evaluate(model, Masked(where), 4).mean == evaluate(planner, Masked(where), 4).mean


@pytest.mark.parametrize("where", ["info", "observation"])
def test_an_approximate_teacher_keeps_to_masks_too(where):
    policy = "MultiInputPolicy" if where == "observation" else "MlpPolicy"
    agent = ApproxPI(Masked(where), seed=0).learn(600)
    model = pretrain(PPO(policy, Masked(where), seed=0), agent, total_timesteps=90)
    assert evaluate(model, Masked(where), 4).mean == evaluate(agent, Masked(where), 4).mean


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["float Box", "image"])
def test_through_vec_normalize_and_moved_channels(kind):
    def maze():
        return gym.wrappers.TimeLimit(Maze(*KINDS[kind]), 30)

    env = make_vec_env(maze, 3)
    env = env if kind == "image" else VecNormalize(env)
    model = pretrain(PPO("MlpPolicy", env, seed=0), VI(maze()).learn(), total_timesteps=900)
    assert evaluate(model, env, 1).mean == -15
    start, _ = model.policy.obs_to_tensor(model.get_env().reset())
    value = model.policy.predict_values(start)[0].item()
    value = value if kind == "image" else env.unnormalize_reward(np.array(value))
    assert value == pytest.approx(-sum(0.99**t for t in range(15)), rel=0.1)


def test_one_seed_gives_one_network_and_training_goes_on_from_a_reset():
    planner = VI(LAKE).learn()
    options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0}
    first, second = (PPO("MlpPolicy", LAKE, **options).learn(8) for _ in range(2))
    before = torch.get_rng_state()
    for model in (first, second):
        pretrain(model, planner, total_timesteps=30, seed=5)
    assert torch.equal(torch.get_rng_state(), before)
    np.testing.assert_array_equal(*(m.policy.parameters_to_vector() for m in (first, second)))
    first.learn(8, reset_num_timesteps=False)
    assert (first.num_timesteps, first.rollout_buffer.observations.min()) == (16, 0)


@pytest.mark.slow
def test_ctrl_c_leaves_an_ordinary_model_that_keeps_what_it_learned():
    class Interrupted(Tiny):
        def step(self, action):
            if self.steps == 40:
                raise KeyboardInterrupt
            return super().step(action)

    model = PPO("MlpPolicy", Interrupted(), seed=0)
    with pytest.raises(KeyboardInterrupt):
        pretrain(model, VI(FiniteMDP.from_env(Tiny())).learn(), total_timesteps=90)
    assert evaluate(model, Tiny(), 4).mean == evaluate(reloaded(model), Tiny(), 4).mean == 5


@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kind", "space"),
    [
        (PPO, spaces.MultiDiscrete([5] * 7 + [2])),
        (PPO, spaces.MultiBinary(16)),
        (MaskablePPO, spaces.MultiBinary(2)),
    ],
)
def test_an_action_of_many_parts_is_taught_part_by_part(kind, space):
    class Fixed(Match):
        def draw(self):
            self.signs = np.resize([1, -1, -1], self.axes) * self.np_random.choice([-1, 1])
            return self.show()

    agent = ApproxPI(Fixed(space), seed=0).learn(200)
    model = pretrain(kind("MlpPolicy", Fixed(space), seed=0), agent, total_timesteps=60)
    signs = np.outer([1, -1], np.resize([1, -1, -1], space.shape))
    np.testing.assert_equal(*(x.predict(signs, deterministic=True)[0] for x in (model, agent)))


@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
def test_a_bound_of_the_largest_float_is_no_bound():
    most = np.finfo(np.float32).max
    env = gym.wrappers.ClipAction(Match(spaces.Box(-1, 1, (1,))))
    env.action_space = spaces.Box(-most, most, (1,))
    agent = ApproxPI(env, seed=0).learn(200)
    model = pretrain(PPO("MlpPolicy", env, seed=0), agent, total_timesteps=90)
    taught, expected = (x.predict(np.eye(1), deterministic=True)[0] for x in (model, agent))
    np.testing.assert_allclose(taught, expected, atol=0.05)


class Far(Match):
    """Its sign is shown in thousands, so a step of the first layer's weights is huge."""

    def __init__(self, action_space=None):
        super().__init__(action_space)
        self.observation_space = spaces.Box(0, 1e5, (self.axes,))

    def show(self):
        return 5e4 + 1e3 * super().show()


@pytest.mark.slow
@pytest.mark.parametrize("rate", [3e-4, lambda left: 3e-4 * left + 1e-4])
def test_an_update_does_not_undo_the_teaching_and_the_advice_works(rate):
    space = spaces.Box(-1, 1, (1,))
    planner = VI(FiniteMDP.from_env(Far(space))).learn()
    options = {"n_steps": 64, "learning_rate": rate, "seed": 0}
    with pytest.warns(UserWarning, match="lowered the model's learning_rate.*VecNormalize"):
        model = pretrain(PPO("MlpPolicy", Far(space), **options), planner, total_timesteps=90)
    model.save(file := io.BytesIO())
    for each in (model, PPO.load(file, Far(space))):
        assert evaluate(each.learn(64), Far(space), 4).mean > 4.75

    env = VecNormalize(make_vec_env(lambda: Far(space)))
    assert (
        pretrain(PPO("MlpPolicy", env, **options), planner, total_timesteps=90).learning_rate
        == rate
    )


@pytest.mark.slow
def test_batch_statistics_and_state_dependent_noise_are_left_as_ppo_needs_them():
    class Normed(FlattenExtractor):
        def __init__(self, space):
            super().__init__(space)
            self.flatten = torch.nn.BatchNorm1d(1)

    def noise():
        return model.policy.get_distribution(signs).distribution.stddev.mean().item()

    space = spaces.Box(-1, 1, (1,))
    planner = VI(FiniteMDP.from_env(Far(space))).learn()
    options = {"n_steps": 64, "learning_rate": 0.0, "use_sde": True, "seed": 0}
    model = PPO(
        "MlpPolicy", Far(space), policy_kwargs={"features_extractor_class": Normed}, **options
    )
    model.policy.set_training_mode(False)
    signs = torch.tensor([[49e3], [51e3]])
    before = noise()
    pretrain(model, planner, total_timesteps=600)
    assert noise() == pytest.approx(before, rel=0.1)
    assert evaluate(model.learn(64), Far(space), 4).mean > 4.75


def test_bad_calls_are_named():
    planner = VI(LAKE).learn()
    stacked = VecFrameStack(make_vec_env("CartPole-v1"), 2)
    for model, teacher, words in [
        (DQN("MlpPolicy", LAKE, buffer_size=9), planner, "got DQN"),
        (
            RecurrentPPO("MlpLstmPolicy", LAKE, policy_kwargs={"lstm_hidden_size": 2}),
            planner,
            "got Rec",
        ),
        (planner, planner, "got VI"),
        (reloaded(A2C("MlpPolicy", LAKE)), planner, "set_env"),
        (A2C("MlpPolicy", LAKE), VI(LAKE), "Call learn"),
        (A2C("MlpPolicy", LAKE), lambda cell: 0, "one of our agents"),
        (A2C("MlpPolicy", "FrozenLake8x8-v1"), planner, r"Discrete\(64\)"),
        (A2C("MlpPolicy", stacked), planner, "VecFrameStack"),
        (A2C("MlpPolicy", Slider(first_action=-1)), planner, "numbers actions from 0"),
    ]:
        with pytest.raises((RuntimeError, TypeError, ValueError), match=words):
            pretrain(model, teacher)
