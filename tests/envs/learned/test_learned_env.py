"""A learned environment steps as the real one does, where the log has been."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

from benchmarks.dyna.tasks import Ferry, LostSales, order_up_to_16, push_the_way_you_move
from benchmarks.tuning.tasks import NoisyCart, Task
from qepi_agents import PI, VI, evaluate
from qepi_envs import FiniteMDP, GridMDPWrapper, LearnedEnv, ModelWarning
from qepi_envs.learned.env import fit_of
from tests.logs import blind_pole, learned, record
from tests.oracles import CAR


@pytest.fixture(scope="module")
def car():
    return learned(CAR, 2000, push_the_way_you_move)


@pytest.fixture(scope="module")
def pendulum():
    return learned("Pendulum-v1", 1000)


def replay(env, log):
    """The learned environment's step from each logged observation."""
    env = copy.deepcopy(env)
    env._has_warned = True
    steps = []
    for observation, action in zip(log["observations"], log["actions"], strict=True):
        env.state = np.array(observation, float).ravel()
        steps.append(env.step(action)[:3])
    return map(np.array, zip(*steps, strict=True))


class Room(Task):
    """A counter, a constant and a temperature."""

    observation_space = spaces.Box(np.float32([0, 600, 15]), np.float32([12, 600, 32]))
    action_space = spaces.Box(40, 900, (1,))

    def start(self):
        self.heat = self.np_random.uniform(21, 26)

    def show(self):
        return self.t, 600, self.heat

    def move(self, action):
        self.heat += 1 - float(action[0]) / 2400 * (self.heat - 14)
        return -((self.heat - 23) ** 2), self.t == 12


@pytest.mark.filterwarnings("ignore:.*Box action spaces")
def test_it_is_an_ordinary_environment(pendulum):
    check_env(copy.deepcopy(pendulum), skip_render_check=True)
    twins = copy.deepcopy(pendulum), pickle.loads(pickle.dumps(pendulum))
    first, second = ((env.reset(seed=1)[0], env.step([1.0])[0]) for env in twins)
    np.testing.assert_array_equal(first, second)
    assert pendulum.max_episode_steps == 200
    assert "100 held-out steps" in str(pendulum)


def test_angles(pendulum):
    log = record("Pendulum-v1", 100, seed=1)
    reached, rewards, _ = replay(pendulum, log)
    assert np.median(np.abs(reached - log["next_observations"])) < 1e-3
    assert np.median(np.abs(rewards - log["rewards"])) < 0.05
    np.testing.assert_allclose(np.hypot(*reached.T[:2]), 1, atol=1e-6)
    assert VI(pendulum, grid=9).mdp.grid.periodic == (0,)


def test_a_heading_that_wraps():
    log = record(Ferry(), 600, lambda _: np.ones(1, np.float32), randomness=0.5)
    reached, *_ = replay(LearnedEnv(log, Ferry.observation_space, Ferry.action_space), log)
    np.testing.assert_allclose(reached[:, 2], np.array(log["next_observations"])[:, 2], atol=1e-3)


def test_constants_and_integers():
    log = record(Room(), 48, seed=1)
    env = learned(Room(), 400)
    reached, _, terminated = replay(env, log)
    np.testing.assert_allclose(reached, log["next_observations"], atol=0.02)
    assert terminated.tolist() == log["terminations"]
    assert VI(env).mdp.grid.shape[0] == 13


@pytest.mark.slow
def test_walls_and_the_goal(car):
    log = record(CAR, 500, push_the_way_you_move, seed=1)
    reached, _, terminated = replay(car, log)
    real = np.array(log["next_observations"])
    at_wall = real[:, 0] <= np.float32(-1.2)
    assert at_wall.any()
    assert np.abs(reached - real)[at_wall].max() < 0.01  # it runs into the wall at up to 0.05
    assert (terminated != log["terminations"]).sum() <= 1 < terminated.sum()


def plane(rewards, ends, count=1500):
    """A log of steps of 0.1 to the right or upwards, from anywhere in a square with walls."""
    rng = np.random.default_rng(0)
    before, actions = rng.uniform(-1, 1, (count, 2)), rng.integers(2, size=count)
    before = np.where(before > 0.9, 1, before)
    after = np.minimum(before + 0.1 * np.eye(2)[actions], 1)
    log = {"observations": before, "actions": actions, "next_observations": after}
    log |= {"rewards": rewards(before, after), "terminations": ends(after, actions)}
    return LearnedEnv(
        log | {"truncations": [1] * count}, spaces.Box(-1, 1, (2,)), spaces.Discrete(2)
    )


def test_a_round_goal():
    env = plane(lambda _, after: -after[:, 0], lambda after, _: np.hypot(*after.T) < 0.3)
    rim = np.array([[np.cos(x), np.sin(x)] for x in np.linspace(0, 6, 20)])
    for radius in (0.27, 0.33):
        steps = {"observations": radius * rim - [0.1, 0], "actions": [0] * 20}
        *_, terminated = replay(env, steps)
        assert (terminated == (radius < 0.3)).all()


def test_one_logged_end_is_a_place_and_no_stripe():
    def ends(after, _):
        return np.arange(len(after)) == np.hypot(*after.T).argmin()

    env = plane(lambda _, after: -after[:, 0], ends, count=300)
    log = fit_of(env).log
    (end,) = log.next_observations[log.terminations]
    reached = end + np.array([[0, 0], [0.01, 0.01], [0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]])
    *_, terminated = replay(env, {"observations": reached - [0.1, 0], "actions": [0] * 6})
    assert terminated.tolist() == [True, True, False, False, False, False]


def test_an_action_that_ends_the_episode():
    env = plane(lambda _, after: -after[:, 0], lambda _, actions: actions == 1, count=300)
    *_, terminated = replay(env, {"observations": [[0, 0]] * 2, "actions": [0, 1]})
    assert terminated.tolist() == [False, True]


def test_a_move_that_a_wall_blocks_earns_nothing():
    env = plane(lambda before, after: (after - before).sum(axis=1), lambda _, actions: 0 * actions)
    at_wall = [[1, y] for y in np.linspace(-0.8, 0.8, 10)]
    _, rewards, _ = replay(env, {"observations": at_wall * 2, "actions": [0] * 10 + [1] * 10})
    np.testing.assert_allclose(rewards, [0] * 10 + [0.1] * 10, atol=0.01)


def test_noise():
    """The sensor's noise of 0.01 is in both ends of a step."""
    env = learned(NoisyCart(), 1000)
    reached, *_ = replay(env, {"observations": [[0.2, 0.0]] * 200, "actions": [1] * 200})
    np.testing.assert_allclose(reached.mean(axis=0), [0.2, 0], atol=0.012)
    np.testing.assert_allclose(reached.std(axis=0), 0.014, rtol=0.5)


def test_it_starts_where_the_log_did(car):
    starts = np.array([car.reset(seed=seed)[0] for seed in range(30)])
    assert (np.abs(starts - [-0.5, 0]) <= [0.1, 0]).all()
    assert len(np.unique(starts[:, 0])) > 5


@pytest.mark.slow
def test_a_rule_scores_as_in_the_real_environment(car):
    real = evaluate(push_the_way_you_move, CAR, 20).mean
    assert evaluate(push_the_way_you_move, car, 5).mean == pytest.approx(real, rel=0.05)


@pytest.mark.slow
def test_a_plan_beats_the_logged_rule(car):
    assert evaluate(VI(car).learn(), CAR, 20).mean > -105  # the rule earns -119


def test_options_of_a_grid(car):
    assert GridMDPWrapper(car, grid=(5, 7), bounds=([-1, -0.1], [0, 0.1])).mdp.grid.high == (0, 0.1)
    once, thrice = (PI(car, grid=9, repeat=n).mdp.rewards[40, 2] for n in (1, 3))
    assert thrice == pytest.approx(3 * once, rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were cut there")
def test_an_action_that_the_log_lacks_is_penalised_and_told_after_any_other_policy(car):
    for _ in range(2):
        evaluate(push_the_way_you_move, car, 12)
        with pytest.warns(ModelWarning, match="where the log says little or nothing"):
            assert evaluate(lambda _: 1, car, 1, max_steps=250).mean == -500


def test_a_planner_tells_of_a_policy_beyond_the_log():
    """Every logged episode drifts away, and is cut off before it is clear where to."""
    x = np.tile(np.arange(20.0), 5) + np.repeat(np.linspace(0, 0.5, 5), 20)
    log = {"observations": x, "next_observations": x + 1, "rewards": x, "actions": 0 * x}
    env = LearnedEnv(log | {"terminations": 0 * x}, spaces.Box(0, 99, (1,)), spaces.Discrete(1), 99)
    with pytest.warns(ModelWarning, match="where the log says little or nothing"):
        VI(env).learn()


def test_a_model_that_predicts_poorly_is_told():
    class Static(NoisyCart):
        def show(self):
            return self.np_random.uniform(-1, 1, 2)

    with pytest.warns(ModelWarning, match="predicts poorly. On 100 held-out steps"):
        learned(Static(), 1000)


def test_hidden_state_is_told_from_noise():
    with pytest.warns(ModelWarning, match="hides a part of the state.* On 100 held-out steps"):
        learned(blind_pole(), 1000)


def test_a_state_that_only_ends_episodes_is_worth_nothing():
    log = {"observations": [0], "actions": [0], "rewards": [-5], "next_observations": [1]}
    env = LearnedEnv(log | {"terminations": [1]}, spaces.Discrete(2), spaces.Discrete(2))
    np.testing.assert_allclose(VI(env).learn().values, [-5, 0])


def test_counts_are_the_real_chances():
    env = learned("FrozenLake-v1", 5000)
    mdp, real = FiniteMDP.from_env(env), FiniteMDP.from_env(gym.make("FrozenLake-v1"))
    states = mdp.observations()
    for action in range(4):
        chances = real.transition_matrix(action).toarray()[0, states]
        np.testing.assert_allclose(mdp.transition_matrix(action).toarray()[0], chances, atol=0.08)
    with pytest.raises(ValueError, match="not in Discrete"):
        env.reset(), env.step(4)


def test_an_untried_action_is_never_chosen():
    """It might have been free, or ended the episode. The logged one costs 5."""
    log = {"observations": [0], "actions": [1], "rewards": [-5], "next_observations": [0]}
    env = LearnedEnv(log | {"terminations": [0]}, spaces.Discrete(2), spaces.Discrete(3))
    assert VI(env).learn().predict(0)[0] == 1


@pytest.mark.filterwarnings("ignore:The observation")
def test_a_plan_from_noisy_counts_is_near_the_logged_rule_and_told():
    env = learned(LostSales(), 3000, order_up_to_16, randomness=0.2)
    with pytest.warns(ModelWarning, match="rests partly on luck"):
        agent = VI(env).learn()
    plan, rule = (evaluate(x, LostSales(), 20).mean for x in (agent, order_up_to_16))
    assert plan > 1.08 * rule  # both are costs


@pytest.mark.slow
def test_a_long_log_is_thinned_but_keeps_its_rare_ends():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 0.9, 100_000), 0.99)
    log = {"observations": x, "next_observations": x + 0.02, "rewards": -x, "actions": 0 * x}
    log |= {"terminations": x > 0.98, "truncations": x <= 0.98}
    env = LearnedEnv(log, spaces.Box(0, 2, (1,)), spaces.Discrete(1))
    assert len(pickle.dumps(fit_of(env).model)) < 2e6
    *_, terminated = replay(env, {"observations": [0.5, 0.99], "actions": [0, 0]})
    assert terminated.tolist() == [False, True]
