"""The state is found wherever it is kept, and bounds are chosen where there are none."""

import re
from collections import namedtuple
from dataclasses import make_dataclass
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.classic_control import CartPoleEnv

from qepi_agents import VI, evaluate
from qepi_envs import GridMDPWrapper, ModelError
from tests.oracles import assert_same_model
from tests.toy_envs import Drifter, Slider

Pair = namedtuple("Pair", "x v")
Slots = make_dataclass("Slots", ["x", "v"], slots=True, frozen=True)
# How a cart keeps its position and speed, and how it reads them back.
KEEPERS = {
    "state": (lambda x, v: {"state": np.array([x, v])}, lambda env: env.state),
    "scalars": (lambda x, v: {"_x": x, "speed": v}, lambda env: (env._x, env.speed)),
    "a longer list": (lambda x, v: {"all": [v, 7, x]}, lambda env: (env.all[2], env.all[0])),
    "a named tuple": (lambda x, v: {"pair": Pair(x, v)}, lambda env: (env.pair.x, env.pair.v)),
    "a dict": (lambda x, v: {"body": {"x": x, "v": v}}, lambda env: env.body.values()),
    "an object": (lambda x, v: {"car": SimpleNamespace(x=x, v=v)}, lambda e: (e.car.x, e.car.v)),
    "slots": (lambda x, v: {"car": Slots(x, v)}, lambda env: (env.car.x, env.car.v)),
    "deep": (lambda x, v: {"w": {"car": Slots(x, v)}}, lambda e: (e.w["car"].x, e.w["car"].v)),
    "twice": (lambda x, v: {"state": np.array([x, v]), "x": x, "v": v}, lambda e: (e.x, e.v)),
    "MuJoCo": (
        lambda x, v: {
            "data": SimpleNamespace(qpos=np.array([x]), qvel=np.array([v])),
            "at": (x, v),
        },
        lambda env: env.at,
    ),
}


class Cart(gym.Env):
    observation_space, action_space = spaces.Box(-1, 1, (2,), np.float32), spaces.Discrete(3)

    def __init__(self, keeper):
        self.keep, self.recall = KEEPERS[keeper]

    def set_state(self, qpos, qvel):
        self.at = qpos[0], qvel[0]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.move(self.np_random.uniform(-0.8, 0.8), 0.0), {}

    def step(self, action):
        x, v = self.recall(self)
        v = float(np.clip(v + 0.1 * (action - 1), -1, 1))
        return self.move(float(np.clip(x + 0.1 * v, -1, 1)), v), -(x**2), False, False, {}

    def move(self, x, v):
        vars(self).update(self.keep(x, v))
        return np.float32([x, v])


@pytest.mark.slow
@pytest.mark.parametrize("keeper", KEEPERS)
def test_the_state_is_found(keeper):
    by_hand = {"set_state": lambda env, state: env.unwrapped.move(*state)}
    expected = GridMDPWrapper(Cart("state"), 9, **by_hand).mdp
    assert_same_model(GridMDPWrapper(Cart(keeper), 9).mdp, expected)


class Pole(gym.Env):
    """CartPole, of which the package knows nothing."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (4,)), spaces.Discrete(2)

    def __init__(self):
        self.inner = vars(CartPoleEnv())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.q = self.np_random.uniform(-0.05, 0.05, 4)
        return np.float32(self.q), {}

    def step(self, action):
        cart = CartPoleEnv.__new__(CartPoleEnv)
        vars(cart).update(self.inner, state=self.q)
        observation, *rest = cart.step(action)
        self.q = cart.state
        return observation, *rest


@pytest.mark.slow
def test_bounds_are_chosen_and_stated(caplog):
    env = wrappers.TimeLimit(Pole(), 500)
    assert evaluate(VI(env).learn(), env, 10).mean == 500
    assert re.search(r"bounds=\(\[-.*, -0\.2\d*, .*\], \[", caplog.text)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [np.inf, np.finfo(np.float32).max])
def test_bounds_widen_until_they_hold_the_goal(limit):
    class Road(Slider):
        def step(self, action):
            self.state = self.state + 0.1 * (action - 1) + 0.003
            return self.observe(), -abs(self.state[0] - 12), bool(self.state[0] > 12), False, {}

    env = Road()
    env.observation_space = spaces.Box(-limit, limit, (1,))
    assert evaluate(VI(env).learn(), env, 2, max_steps=130).terminated == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pay", "best"),
    [
        (lambda x, push: 100 * (x > 6) - 0.1 * (push != 0), 90),
        (lambda x, push: 100 * (x > 6) + (x < -1), 100),
    ],
    ids=["moving costs", "a nearer prize"],
)
def test_bounds_look_beyond_a_contented_policy(pay, best):
    class Road(Slider):
        def step(self, action):
            self.state = self.state + 0.1 * (action - 1) + 0.0003
            (x,) = self.state
            return self.observe(), pay(x, action - 1), not -1 <= x <= 6, False, {}

    env = Road()
    env.observation_space = spaces.Box(-np.inf, np.inf, (1,))
    assert evaluate(VI(wrappers.TimeLimit(env, 200)).learn(), env, 2, max_steps=200).mean >= best


@pytest.mark.slow
def test_a_flag_that_random_play_never_raises_is_found():
    class Fetch(gym.Env):
        observation_space, action_space = spaces.Box(0, 1, (2,)), spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x, self.done, self.key = self.np_random.uniform(0, 0.01), False, False
            return np.float32([self.x, self.key]), {}

        def step(self, action):
            self.x = float(np.clip(self.x + 0.02 * (2 * action - 1), 0, 1))
            self.key |= self.x > 0.95
            return np.float32([self.x, self.key]), -1, self.key and self.x < 0.05, False, {}

    env = wrappers.TimeLimit(Fetch(), 200)
    assert evaluate(VI(env).learn(), env, 3).mean >= -96


def test_too_many_axes_are_refused_at_once():
    with pytest.raises(ModelError, match="14 axes"):
        GridMDPWrapper(Drifter(14), to_state=lambda seen: seen, bounds=([0] * 14, [1] * 14))
