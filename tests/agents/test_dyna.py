"""Dyna learns from few real steps, counts them exactly, and loses none."""

import io
import zipfile
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from benchmarks.dyna.tasks import LostSales, push_the_way_you_move
from benchmarks.tuning.tasks import Cart, Task
from qepi_agents import (
    PI,
    QEPI,
    VI,
    ApproxPI,
    ConvergenceWarning,
    Dyna,
    LoadError,
    SamplerError,
    SoftVI,
    evaluate,
)
from qepi_agents.cli import main
from qepi_envs import LearnedEnv, ModelError, ModelWarning
from tests.logs import blind_pole, record
from tests.oracles import CAR


class Sealed(gym.Env):
    """It shows only `reset` and `step`, counts the steps, and cannot be copied."""

    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset, self._step = env.reset, env.step
        self.steps = 0

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        return self._step(action)

    def __reduce_ex__(self, protocol):
        raise TypeError("a real machine")


class Corridor(Task):
    """Five cells, with a prize at the right. No step may go into the left wall."""

    observation_space, action_space, limit = spaces.Discrete(5), spaces.Discrete(2), 20

    def start(self):
        self.cell = 0

    def show(self):
        return self.cell

    def action_masks(self):
        return np.array([self.cell > 0, True])

    def move(self, action):
        assert self.action_masks()[action]
        self.cell += 2 * int(action) - 1
        return 10 * (self.cell == 4) - 1, self.cell == 4


class Tank(Task):
    """A continuous stock, of which a mask forbids taking more than there is."""

    observation_space, action_space, limit = spaces.Box(0, 1, (1,)), spaces.Discrete(2), 50

    def start(self):
        self.level = self.np_random.uniform()

    def show(self):
        return [self.level]

    def action_masks(self):
        return np.array([self.level <= 0.77, self.level >= 0.23])

    def move(self, action):
        assert self.action_masks()[action]
        self.level += -0.23 if action else 0.23
        return action, False


def reloaded(agent, **options):
    buffer = io.BytesIO()
    agent.save(buffer)
    return Dyna.load(buffer, **options)


@pytest.fixture(scope="module")
def cart():
    return Dyna(Cart(), planner=partial(VI, grid=33), seed=0).learn(300)


@pytest.mark.slow
def test_mountain_car_from_reset_and_step_alone():
    env = Sealed(gym.make(CAR))
    agent = Dyna(env, seed=0).learn(2000)
    assert env.steps == agent.num_timesteps == len(agent.transitions["rewards"]) == 2000
    assert isinstance(agent.planner, VI)
    assert evaluate(agent, CAR, 20).mean > -103


@pytest.mark.slow
def test_many_axes_go_to_approx_pi():
    class Point(Task):
        observation_space, action_space = spaces.Box(-9, 9, (5,)), spaces.Box(-1, 1, (5,))
        limit = 20

        def start(self):
            self.x = self.np_random.uniform(-1, 1, 5)

        def show(self):
            return self.x

        def move(self, action):
            self.x = self.x + 0.3 * action
            return -self.x @ self.x, False

    agent = Dyna(Point(), seed=0).learn(200)
    assert isinstance(agent.planner, ApproxPI)
    assert evaluate(agent, Point(), 10).mean > -8  # standing still earns -33
    assert evaluate(reloaded(agent), Point(), 3).mean == evaluate(agent, Point(), 3).mean


@pytest.mark.slow
def test_approx_pi_does_not_run_away_with_a_drifting_state():
    class Craft(Task):
        observation_space, action_space = spaces.Box(-np.inf, np.inf, (6,)), spaces.Box(-1, 1, (3,))
        limit = 60

        def start(self):
            self.x, self.v = self.np_random.uniform(-1, 1, 3), np.zeros(3)

        def show(self):
            return [*self.x, *self.v]

        def move(self, action):
            self.v = self.v + 0.2 * action
            self.x = self.x + 0.2 * self.v
            return -self.x @ self.x, False

    agent = Dyna(Craft(), seed=0).learn(800)
    assert evaluate(agent, Craft(), 10).mean > -6  # standing still earns -60


@pytest.mark.slow
def test_a_plan_that_earns_less_in_the_model_replaces_none(monkeypatch):
    def spoil(planner, steps):
        arrays = planner.get_parameters()
        arrays["policy"]["policy_weights"] *= -1
        planner.set_parameters(arrays)
        return []

    agent = Dyna(Cart(), planner=ApproxPI, gamma=0.9, transitions=record(Cart(), 200), seed=0)
    before = evaluate(agent.learn(0), Cart(), 3).mean
    monkeypatch.setattr("qepi_agents.agents.dyna_planning.learn_quietly", spoil)
    assert evaluate(agent.learn(0), Cart(), 3).mean == before > -10


@pytest.mark.parametrize("planner", [None, PI, pytest.param(QEPI, marks=pytest.mark.slow)])
def test_counts_and_masks(planner):
    agent = Dyna(Corridor(), planner=planner, seed=0).learn(230)
    assert type(agent.planner) is (planner or VI)
    assert evaluate(agent, Corridor(), 1).mean == 6
    assert agent.predict(0)[0] == 1
    assert planner is not QEPI or agent.planner.sampler_calls > 0


def test_masks_of_a_continuous_state():
    agent = Dyna(Tank(), seed=0).learn(300)
    assert evaluate(agent, Tank(), 5).mean >= 24
    learned = agent.learned_env
    for seed in range(5):
        (level,), info = learned.reset(seed=seed)
        assert info["action_mask"].tolist() == [level <= 0.77, level >= 0.23]


@pytest.mark.parametrize("total", [1, 7, 201])
@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
def test_it_takes_exactly_the_steps_that_it_is_given(total):
    envs = [Sealed(Cart()) for _ in range(3)]
    venv = gym.vector.SyncVectorEnv([lambda env=env: env for env in envs])
    agent = Dyna(venv, planner=partial(VI, grid=9), seed=0).learn(total)
    assert sum(env.steps for env in envs) == len(agent.transitions["actions"]) == total


def test_the_steps_of_a_vector_come_episode_by_episode():
    agent = Dyna(gym.vector.SyncVectorEnv([Cart] * 2), planner=partial(VI, grid=9), seed=0)
    log = agent.learn(240).transitions
    assert np.flatnonzero(log["truncations"]).tolist() == [59, 119, 179, 239]
    episodes = [log[key].reshape(4, 60, 2) for key in ("observations", "next_observations")]
    np.testing.assert_array_equal(episodes[0][:, 1:], episodes[1][:, :-1])


@pytest.mark.slow
def test_one_seed_gives_one_result(cart):
    again = Dyna(Cart(), planner=partial(VI, grid=33), seed=0)
    again.learn(300, callback=lambda *_: again.predict([0, 0], deterministic=True) is not None)
    np.testing.assert_array_equal(again.planner.q_values, cart.planner.q_values)


def test_ctrl_c_loses_no_step():
    def press(*_):
        if agent.num_timesteps == 210:
            raise KeyboardInterrupt
        return True

    agent = Dyna(Corridor(), seed=0)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(1000, callback=press)
    resumed = reloaded(agent, env=Corridor()).learn(0)
    assert len(resumed.transitions["rewards"]) == 210
    assert evaluate(resumed, Corridor(), 1).mean == 6


def test_a_callback_stops_it_with_a_plan():
    agent = Dyna(Corridor(), seed=0)
    agent.learn(1000, callback=lambda *_: agent.num_timesteps < 100)
    assert (agent.num_timesteps, evaluate(agent, Corridor(), 1).mean) == (100, 6)


def test_loading_needs_no_fit(cart, monkeypatch):
    points = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    with monkeypatch.context() as patch:
        patch.delattr("qepi_envs.learned.fit.Fit.of")
        loaded = reloaded(cart)
        np.testing.assert_array_equal(loaded.predict(points)[0], cart.predict(points)[0])
    np.testing.assert_equal(loaded.transitions, cart.transitions)
    refit = LearnedEnv(cart.transitions, Cart.observation_space, Cart.action_space)
    assert str(loaded.learned_env) == str(cart.learned_env) == str(refit)
    loaded.planner.set_env(loaded.learned_env)
    np.testing.assert_array_equal(loaded.planner.mdp.rewards, cart.planner.mdp.rewards)


def test_resuming_keeps_the_steps_and_the_planner(cart):
    resumed = reloaded(cart, env=Cart()).learn(25, reset_num_timesteps=False)
    assert resumed.num_timesteps == len(resumed.transitions["rewards"]) == 325
    assert resumed.planner.values.shape == (33, 33)


def test_parameters_carry_the_grid_with_them(cart):
    other = Dyna(Cart(), planner=partial(VI, grid=33))
    other.set_parameters(cart.get_parameters())
    assert evaluate(other, Cart(), 2).mean == evaluate(cart, Cart(), 2).mean


def test_a_file_with_an_impossible_step_is_refused(cart):
    good, bad, actions = io.BytesIO(), io.BytesIO(), io.BytesIO()
    cart.save(good)
    np.save(actions, np.full((300, 1), 7.0))
    with zipfile.ZipFile(good) as source, zipfile.ZipFile(bad, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, actions.getvalue() if name == "actions.npy" else source.read(name)
            )
    with pytest.raises(LoadError, match="outside Discrete"):
        Dyna.load(bad)


@pytest.mark.slow
def test_a_sampler_object_must_be_given_again():
    from dwave.samplers import SimulatedAnnealingSampler

    agent = Dyna(Corridor(), planner=partial(QEPI, sampler=SimulatedAnnealingSampler()))
    with pytest.raises(SamplerError, match="planner=partial"):
        reloaded(agent, env=Corridor()).learn(10)
    assert reloaded(agent, env=Corridor(), planner=VI).learn(50).num_timesteps == 50


@pytest.mark.slow
def test_it_plans_from_given_steps_alone():
    env = Sealed(gym.make(CAR))
    agent = Dyna(env, transitions=record(CAR, 1500, push_the_way_you_move), seed=0).learn(0)
    assert env.steps == 0
    assert evaluate(agent, CAR, 10).mean > -110


def test_it_tells_if_no_reward_ever_differed():
    flat = gym.wrappers.TransformReward(Cart(), lambda _: -1.0)
    with pytest.warns(ConvergenceWarning, match="no reward ever differed: each of 50 was -1"):
        Dyna(flat, seed=0).learn(50)


def test_it_tells_if_the_last_episodes_fall_short_of_the_model():
    class Wearing(Corridor):
        steps = 0

        def move(self, action):
            self.steps += 1
            reward, done = super().move(action)
            return (reward if self.steps < 370 else -1), done

    with pytest.warns(ConvergenceWarning, match="last real episodes earned -"):
        Dyna(Wearing(), seed=0).learn(400)


@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
def test_it_tells_if_its_counts_are_too_thin_for_their_noise():
    with pytest.warns(ModelWarning, match="rests partly on luck"):
        Dyna(LostSales(), seed=0).learn(400)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
def test_it_tells_of_hidden_state():
    with pytest.warns(ModelWarning, match="hides a part of the state"):
        Dyna(blind_pole(), planner=partial(VI, grid=9), seed=0).learn(2000)


def test_a_class_is_no_environment():
    with pytest.raises(TypeError, match=r"Write Dyna\(Corridor\(\)\)"):
        Dyna(Corridor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planner": "VI"}, "planner must be one of the classes"),
        ({"planner": partial(VI, gird=3)}, "no option 'gird'"),
        ({"planner": partial(VI, horizon=3)}, "horizon"),
        ({"planner": SoftVI}, "needs a grid"),
        ({"planner": partial(QEPI, sampler="qpu")}, r"QEPI\(agent.learned_env"),
        ({"gamma": 1}, "gamma"),
        ({"learning_rate": 0.1}, "no option 'learning_rate'"),
    ],
)
def test_refusals_come_before_any_step(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Dyna(Corridor(), **options)


def test_a_planner_that_refuses_names_dyna():
    class Wide(Cart):
        observation_space = spaces.Box(-9, 9, (40,))

        def show(self):
            return self.np_random.uniform(size=40)

    with pytest.raises(ModelError, match=r"Dyna\(env\)"):
        VI(Wide())


def test_qepi_train(tmp_path):
    np.savez(tmp_path / "log", **record("CliffWalking-v1", 50))
    paths = ["--out", str(tmp_path / "cliff"), "--transitions", str(tmp_path / "log.npz")]
    with pytest.raises(SystemExit, match="0"):
        main(["train", "CliffWalking-v1", "--algo=dyna", "--planner=pi", "--timesteps=30", *paths])
    agent = Dyna.load(tmp_path / "cliff")
    assert (type(agent.planner), len(agent.transitions["rewards"])) == (PI, 80)
