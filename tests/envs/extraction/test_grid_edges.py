"""Grids with action masks, and with vertices that no episode steps from."""

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from qepi_agents import PI, VI, SoftVI, evaluate
from qepi_envs import GridMDPWrapper, ModelError, ModelWarning
from tests.oracles import coarse


class Stock(gym.Env):
    """A stock in [0, 1]. Selling a lot pays 1, and `step` refuses what the mask forbids."""

    observation_space = Box(0, 1, (1,), np.float64)
    action_space = Discrete(2)

    def __init__(self, lot=0.23, leak=0.0):
        self.lot = lot
        self.leak = leak

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform()
        return np.array([self.level]), {}

    def action_masks(self):
        return np.array([self.level <= 1 - self.lot, self.level >= self.lot])

    def step(self, action):
        assert self.action_masks()[action], "a masked action was taken"
        self.level += -self.lot if action else self.lot
        if self.leak:
            self.level *= 1 - self.leak * self.np_random.uniform()
        return np.array([self.level]), float(action), False, False, {}


def stock(**options):
    return gym.wrappers.TimeLimit(Stock(**options), 20)


class SellWhenAllowed:
    def predict(self, observation, *args, action_masks, **kwargs):
        return int(np.ravel(action_masks)[1]), None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("planner", "options"), [(VI, {}), (PI, {"lot": 0.31}), (SoftVI, {}), (VI, {"leak": 0.02})]
)
def test_a_grid_never_steps_or_chooses_a_masked_action(planner, options):
    env = stock(**options)
    agent = planner(GridMDPWrapper(env, grid=201, samples=8 if "leak" in options else None)).learn()
    best = evaluate(SellWhenAllowed(), env, 30).mean
    assert evaluate(agent, env, 30).mean == pytest.approx(best, rel=0.01)


@pytest.mark.slow
def test_masked_vertices_have_no_q_value():
    agent = VI(stock(), grid=11).learn()
    levels = np.linspace(0, 1, 11)
    allowed = np.stack([levels <= 0.77, levels >= 0.23], axis=1)
    np.testing.assert_array_equal(np.isfinite(agent.q_values), allowed)


@pytest.mark.slow
def test_a_loaded_agent_keeps_to_the_mask_without_being_given_it(tmp_path):
    VI(stock(), grid=11).learn().save(tmp_path / "agent")
    agent = VI.load(tmp_path / "agent")
    levels = np.linspace(0, 1, 101)[:, None]
    actions, _ = agent.predict(levels)
    assert not actions[levels[:, 0] < 0.23].any()
    assert actions[levels[:, 0] > 0.31].all()
    assert [agent.predict(level)[0] for level in levels] == actions.tolist()


@pytest.mark.slow
def test_a_finite_horizon_keeps_to_the_mask():
    agent = VI(stock(), grid=201, gamma=1, horizon=20).learn()
    assert evaluate(agent, stock(), 30).mean == evaluate(SellWhenAllowed(), stock(), 30).mean


@pytest.mark.slow
def test_a_mask_that_step_stores_is_told():
    class Stored(Stock):
        def reset(self, **options):
            self.mask = np.ones(2, bool)
            return super().reset(**options)

        def action_masks(self):
            return self.mask

        def step(self, action):
            self.level = np.clip(self.level + (-0.23 if action else 0.23), 0, 1)
            self.mask = Stock.action_masks(self)
            return np.array([self.level]), float(action), False, False, {}

    with pytest.warns(ModelWarning, match="mask ruled out.*works them out from the state"):
        VI(gym.wrappers.TimeLimit(Stored(), 20), grid=11).learn()


class Auction(gym.Env):
    """Sell on one of three days. The observation also shows day 3, which has no price."""

    action_space = Discrete(2)
    observation_space = Box(np.zeros(2), np.array([1.0, 3.0]), dtype=np.float64)

    def __init__(self, counts_down=False):
        self.prices = {3: 1, 2: 3, 1: 2} if counts_down else {0: 1, 1: 3, 2: 2}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.goods = self.np_random.uniform(0.5, 1)
        self.day = next(iter(self.prices))
        return np.array([self.goods, self.day]), {}

    def step(self, action):
        reward = self.prices[self.day] * self.goods * action
        self.goods *= 1 - action
        self.day += -1 if 3 in self.prices else 1
        return np.array([self.goods, self.day]), reward, self.day not in self.prices, False, {}


@pytest.mark.parametrize("counts_down", [False, True])
def test_a_state_that_only_ends_episodes_is_not_stepped_from(counts_down):
    env = Auction(counts_down)
    goods = np.mean([env.reset(seed=seed)[0][0] for seed in range(10)])
    assert evaluate(VI(env).learn(), env, 10).mean == pytest.approx(3 * goods)


class Cake(gym.Env):
    """Eat a share of a cake that grows back, for the logarithm of the bite. No cake, no reward."""

    observation_space = Box(0, 1, (1,), np.float64)
    action_space = Discrete(3)
    shares = (0.2, 0.5, 0.8)

    def __init__(self, log=math.log):
        self.log = log

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.size = self.np_random.uniform(0.2, 1)
        return np.array([self.size]), {}

    def step(self, action):
        bite = self.shares[action] * self.size
        reward = self.log(bite)
        self.size = (self.size - bite) ** 0.5
        return np.array([self.size]), reward, False, False, {}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("log", [math.log, np.log], ids=["raises", "infinite"])
def test_a_vertex_that_no_episode_reaches_may_have_no_reward(log):
    # The growth model with log utility: the best share is 1 - gamma / 2, whatever the size.
    agent = VI(gym.wrappers.TimeLimit(Cake(log), 200)).learn()
    actions, _ = agent.predict(np.linspace(0.1, 1, 10)[:, None])
    assert (actions == 1).all()


@coarse
def test_a_failure_where_episodes_go_is_still_reported():
    def log(bite):
        if bite == 0.25:  # at the vertex 0.5, which a random episode passes but never lands on
            raise KeyError("no such bite")
        return math.log(bite or 1e-9)

    with pytest.raises(ModelError, match="no such bite"):
        VI(GridMDPWrapper(gym.wrappers.TimeLimit(Cake(log), 50), grid=11)).learn()
