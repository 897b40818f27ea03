"""The state is found behind observations that scale it, turn it into a circle, or nest it."""

import io
import math
from collections import namedtuple
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.spaces import Box, Discrete

from qepi_agents import VI, evaluate, plot
from qepi_envs import GridMDPWrapper, ModelError
from qepi_envs.extraction.inference import fitting
from tests.oracles import CAR, assert_same_model
from tests.toy_envs import Rule, Slider, Swing


def heat(env, degrees, action):
    degrees = min(max(degrees + 0.1 * (12 - degrees) + action, 10.0), 30.0)
    return degrees, -abs(degrees - 21), False, False


def thermostat(show, seen):
    start = lambda env: env.np_random.uniform(15, 25)  # noqa: E731
    return wrappers.TimeLimit(Rule(heat, seen, Discrete(3), start, show), 40)


def share(degrees):
    return np.float32([(degrees - 20) / 10])


SHOWN = {
    "scaled": (share, Box(-1, 1, (1,))),
    "turned round": (lambda t: np.float32([86 - 1.8 * t]), Box(32, 68, (1,))),
    "a matrix": (lambda t: share(t)[None], Box(-1, 1, (1, 1))),
    "beside a constant": (lambda t: np.float32([0.1, *share(t)]), Box(-1, 1, (2,))),
    "beside its square": (lambda t: np.float32([*share(t) ** 2, *share(t)]), Box(-1, 1, (2,))),
    "twice": (lambda t: np.float32([*share(t), *-share(t)]), Box(-1, 1, (2,))),
    "a Dict": (
        lambda t: {"t": share(t), "mode": 1},
        spaces.Dict(t=Box(-1, 1, (1,)), mode=Discrete(2)),
    ),
    "a Tuple": (lambda t: (share(t)[0], 0), spaces.Tuple([Box(-1, 1, ()), Discrete(1)])),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHOWN)
def test_a_scaled_state_is_solved_saved_and_batched(kind):
    env, plain = thermostat(*SHOWN[kind]), thermostat(np.atleast_1d, Box(10, 30, (1,), float))
    agent, expected = VI(env, grid=41).learn(), VI(plain, grid=41).learn()
    assert_same_model(agent.mdp, expected.mdp)
    agent.save(buffer := io.BytesIO())
    loaded, degrees = VI.load(buffer), [12.0, 20.4, 29.0]
    assert evaluate(loaded, env, 3).mean == pytest.approx(evaluate(expected, plain, 3).mean)
    wanted, shown = expected.predict(np.c_[degrees])[0], list(map(SHOWN[kind][0], degrees))
    columns = gym.vector.utils.create_empty_array(env.observation_space, 3)
    gym.vector.utils.concatenate(env.observation_space, shown, columns)
    np.testing.assert_equal([loaded.predict(batch)[0] for batch in (shown, columns)], [wanted] * 2)
    assert VI.load(buffer, env).learn().converged
    assert kind != "scaled" or plot(loaded).axes[0].get_xlabel() == "x"


def beside_distances(count, noise=0, seed=0):
    rng = np.random.default_rng(seed)

    def show(degrees):
        distances = np.abs(degrees - np.linspace(15, 25, count))
        return np.float32([degrees, *distances + rng.normal(0, noise, count)])

    return thermostat(show, Box(-30, 30, (1 + count,)))


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 12])
def test_numbers_that_follow_from_the_state_are_no_axes(count):
    env = beside_distances(count)
    agent = VI(env).learn()
    assert agent.values.ndim == 1
    assert agent.predict([env.unwrapped.show(degrees) for degrees in (15, 28)])[0].tolist() == [
        2,
        0,
    ]


@pytest.mark.parametrize("count", [5, 12])
def test_numbers_that_do_not_follow_from_it_are_too_many_axes(count):
    with pytest.raises(ModelError, match=f"{1 + count} axes, which is too many"):
        VI(beside_distances(count, noise=1))


@pytest.mark.parametrize("period", [1, 1 / 2, 1.00001])
def test_a_step_counter_is_no_angle_of_two_other_numbers(period, monkeypatch):
    monkeypatch.setattr(fitting, "_periods", lambda *_: [period])
    pair = np.random.default_rng(0).normal(size=(600, 2))
    assert fitting.circle(pair, np.arange(600.0) % 40) is None


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 180 / math.pi, 1 / math.tau, 24 / math.tau, 0.7371])
def test_an_angle_in_any_unit_is_one_periodic_axis(unit):
    options = {"grid": (13, 9), "actions": 3}
    found = GridMDPWrapper(Swing(unit=unit), **options).mdp
    assert found.grid.periodic == (0,)
    assert found.grid.high[0] == pytest.approx(math.pi * unit, rel=1e-4)
    assert_same_model(found, GridMDPWrapper(gym.make("Pendulum-v1"), **options).mdp, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["Pendulum-v1", CAR, "CartPole-v1"])
def test_a_wrapper_that_rescales_a_built_in_environment(env_id):
    env, options = gym.make(env_id), {"grid": 5}
    low = np.where(np.isfinite(env.observation_space.low), 0, -np.inf).astype(np.float32)
    scaled = wrappers.RescaleObservation(gym.make(env_id), low, np.float32(1) - low)
    assert_same_model(GridMDPWrapper(scaled, **options).mdp, GridMDPWrapper(env, **options).mdp)


@pytest.mark.slow
def test_an_angle_may_be_shown_wrapped():
    def show(seen):
        return np.float32([math.atan2(seen[1], seen[0]) / math.pi, seen[2] / 8])

    env, options = wrappers.TransformObservation(Swing(), show, Box(-1, 1, (2,))), {"actions": 3}
    found = GridMDPWrapper(env, (13, 9), **options).mdp
    assert found.grid.periodic == (0,)
    assert found.rewards == pytest.approx(
        GridMDPWrapper(Swing(), (13, 9), **options).mdp.rewards, rel=1e-4
    )


@pytest.mark.slow
def test_a_state_with_views_of_it_is_written_in_place():
    class Viewed(Slider):
        def __init__(self):
            super().__init__()
            self.memory = np.zeros(3)
            self.x = self.memory[1:2]

        state = property(lambda self: self.memory[1:2], lambda self, to: self.x.fill(to[0]))

    assert_same_model(GridMDPWrapper(Viewed(), 21).mdp, GridMDPWrapper(Slider(), 21).mdp)


@pytest.mark.slow
def test_a_pendulum_of_the_users_own_plays_and_is_drawn():
    env = wrappers.TimeLimit(Swing(unit=180 / math.pi), 200)
    agent = VI(GridMDPWrapper(env, 49, actions=5)).learn()
    assert (
        evaluate(agent, env, 10).mean
        > 1.1 * evaluate(VI("Pendulum-v1").learn(), Swing(), 10, max_steps=200).mean
    )
    axes = plot(agent).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("angle", "speed")


def test_whole_numbers_shown_as_a_share_and_as_a_circle_get_a_vertex_each():
    class Tank(gym.Env):
        observation_space, action_space = Box(np.float32([-1, -1, 0, 0]), 1), Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.hour, self.level, self.price = 0, 0, self.np_random.random()
            return self.show(), {}

        def step(self, action):
            paid = (self.price + [0, 0, 0, 0, 1, 1, 0][self.hour]) * [1, -1][action]
            level = min(max(self.level + [-1, 1][action], 0), 3)
            paid, self.level, self.hour = paid * (level != self.level), level, (self.hour + 1) % 7
            self.price = 0.5 * self.price + 0.2
            return self.show(), paid, False, False, {}

        def show(self):
            turn = math.tau * self.hour / 7
            return np.float32([math.sin(turn), math.cos(turn), self.level / 3, self.price])

    grid = VI(Tank())._plan.discretizer.grid
    assert (grid.shape[:2], grid.low[:2], grid.high[:2], grid.periodic) == (
        (8, 4),
        (0, 0),
        (7, 3),
        (0,),
    )


@pytest.mark.slow
def test_a_scaled_flag_that_random_play_never_raises_is_an_axis():
    def fetch(env, state, action):
        x = min(max(state[0] + 0.02 * (2 * action - 1), 0.0), 1.0)
        return [x, float(state[1] or x > 0.95)], -1, bool(state[1]) and x < 0.05, False

    start, show = lambda env: [env.np_random.uniform(0, 0.01), 0.0], lambda s: 2 * np.float32(s) - 1
    env = wrappers.TimeLimit(Rule(fetch, Box(-1, 1, (2,)), start=start, show=show), 200)
    assert evaluate(VI(env).learn(), env, 3).mean >= -96


Point = namedtuple("Point", "x")
HOLDERS = {
    "torch": (lambda x: torch.tensor([x], dtype=torch.float64), lambda held: held[0].item()),
    "a list of objects": (lambda x: [SimpleNamespace(x=x)], lambda held: held[0].x),
    "a tuple of tuples": (lambda x: ("on", Point(x)), lambda held: held[1].x),
    "another environment": (lambda x: vars(e := Slider()).update(t=x) or e, lambda held: held.t),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", HOLDERS)
def test_the_state_may_be_held_in_anything(kind):
    keep, recall = HOLDERS[kind]

    def rule(env, held, action):
        degrees, *rest = heat(env, recall(held), int(action))
        return keep(degrees), *rest

    start = lambda env: keep(env.np_random.uniform(15, 25))  # noqa: E731
    env = Rule(rule, Box(-1, 1, (1,)), Discrete(3), start, lambda held: share(recall(held)))
    assert_same_model(
        GridMDPWrapper(env, 9).mdp, GridMDPWrapper(thermostat(*SHOWN["scaled"]), 9).mdp
    )


def test_a_refusal_says_which_numbers_were_explained():
    def rule(env, state, action):
        return [heat(env, state[0], action + state[1])[0], 0.9 * state[1] + 0.01], 0, False, False

    start = lambda env: [20.0, env.np_random.random()]  # noqa: E731
    env = Rule(
        rule, Box(-1, 1, (2,)), start=start, show=lambda s: np.float32([*share(s[0]), s[1] ** 3])
    )
    with pytest.raises(ModelError, match=r"0 is x\[0\], scaled; no attribute explains 1\. Give"):
        VI(env).learn()


@pytest.mark.slow
def test_options_for_every_observed_number_keep_a_constant_as_an_axis():
    env = thermostat(lambda t: np.array([t, 21.0]), Box(10, 30, (2,), float))
    env.unwrapped.show, env.unwrapped.target = lambda t: np.array([t, env.unwrapped.target]), 21.0
    assert VI(env, grid=(81, 3)).learn().values.shape == (81, 3)
    assert VI(env, grid=81).learn().values.shape == (81,)


@pytest.mark.slow
def test_a_quick_way_to_probe_is_held_against_resets():
    def make():
        count = [0]  # no rewind reaches it, and only a reset clears it

        class Ageing(Slider):
            def reset(self, **options):
                count[0] = 0
                return super().reset(**options)

            def step(self, action):
                count[0] += 1
                observation, reward, *rest = super().step(action)
                return observation, reward - (count[0] > 70), *rest

        return Ageing()

    assert_same_model(GridMDPWrapper(make(), 101).mdp, GridMDPWrapper(Slider(), 101).mdp)
