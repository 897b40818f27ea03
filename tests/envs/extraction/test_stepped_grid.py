"""Users' environments: solved where they are as assumed, and reported where they are not."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from qepi_agents import VI, evaluate
from qepi_envs import GridMDPWrapper, ModelError, ModelWarning
from tests.oracles import CAR, assert_same_model, coarse
from tests.toy_envs import HIDDEN_OPTIONS, Drifter, HiddenSlider, Slider, halve


def build(env, grid=11, **options):
    return GridMDPWrapper(env, grid, **options).mdp


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"scale": 1e-8}, {"scale": 1e9}, {"first_action": -1}])
def test_the_slider_takes_its_ten_steps(options):
    agent = VI(Slider(**options)).learn()
    assert evaluate(agent, Slider(**options), 3).mean == -10


@pytest.mark.slow
def test_state_hooks():
    env = GridMDPWrapper(HiddenSlider(), 21, **HIDDEN_OPTIONS)
    assert_same_model(env.mdp, build(Slider(), 21))
    assert evaluate(VI(env).learn(), env, 3).mean == -10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to_state": halve}, "bounds"),
        (HIDDEN_OPTIONS | {"set_state": lambda env, state: None}, "no effect"),
        (HIDDEN_OPTIONS | {"to_state": lambda seen: seen}, "does not reproduce"),
        (HIDDEN_OPTIONS | {"to_state": lambda seen: seen[0] / 2}, "takes a batch"),
    ],
)
def test_missing_or_wrong_hooks_are_caught(options, message):
    with pytest.raises(ModelError, match=message):
        build(HiddenSlider(), **options)


@pytest.mark.slow
def test_a_state_that_is_kept_twice_is_set_twice():
    class Echo(HiddenSlider):
        def reset(self, **kwargs):
            self.state, info = super().reset(**kwargs)
            return self.state, info

        def step(self, action):
            self.state, *rest = super().step(action)
            return self.state, *rest

    assert_same_model(build(Echo()), build(Slider()))


def test_memory_outside_the_state_is_caught():
    class Lagging(Slider):
        def reset(self, **kwargs):
            self.last = 1
            return super().reset(**kwargs)

        def step(self, action):
            action, self.last = self.last, action
            return super().step(action)

    with pytest.raises(ModelError, match="earlier actions"):
        build(Lagging())


@pytest.mark.slow
@coarse
def test_to_state_may_undo_a_wrapper(car):
    env = wrappers.RescaleObservation(car, np.float32(-1), np.float32(1))
    mapped = GridMDPWrapper(env, 16, to_state=lambda seen: seen * [0.9, 0.07] - [0.3, 0])
    plain = VI(CAR, grid=16).learn()
    assert evaluate(VI(mapped).learn(), env, 3).mean == evaluate(plain, CAR, 3).mean


@pytest.mark.parametrize("wrapper", [wrappers.NormalizeObservation, wrappers.NormalizeReward])
def test_running_statistics_are_refused_by_name(car, wrapper):
    with pytest.raises(ModelError, match=wrapper.__name__):
        VI(wrapper(car))


def test_environments_without_a_model_say_what_is_needed():
    with pytest.raises(ModelError, match=r"12 axes.*to_state.*ApproxPI"):
        VI(Drifter(12))
    with pytest.raises(ModelError, match=r"table `P`.*state that can be set"):
        VI(GridMDPWrapper(Drifter(12), 2))


class FarGoal(Slider):
    def reset(self, **kwargs):
        result = super().reset(**kwargs)
        self.goal = self.np_random.uniform(7, 9)
        return result

    def step(self, action):
        self.state = np.clip(self.state + 0.1 * (action - 1), 0, 10)
        return self.observe(), -1.0, bool(self.state[0] > self.goal), False, {}


class FarBonus(FarGoal):
    def step(self, action):
        observation, *_ = super().step(action)
        taken = bool(observation[0] > 6 and self.goal)
        self.goal *= not taken
        return observation, float(taken), False, False, {}


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (FarBonus(scale=10), "remembers something"),
        (FarGoal(scale=10), "reset draws"),
    ],
)
def test_what_ordinary_play_would_not_show_is_reported(env, message):
    with pytest.warns(ModelWarning, match=message):
        build(env, samples=2)


@pytest.mark.slow
def test_a_gridworld_gets_one_vertex_per_cell():
    class Corridor(Slider):
        def reset(self, *, seed=None, options=None):
            self.state = np.array([0])
            return self.observe(), {}

        def step(self, action):
            self.state = np.clip(self.state + action - 1, 0, 10)
            return self.observe(), -1.0, "-------G---"[self.state[0]] == "G", False, {}

    env = Corridor()
    env.observation_space = spaces.Box(0, 10, (1,), np.int64)
    assert evaluate(VI(env).learn(), env, 1).mean == -7
    with pytest.warns(ModelWarning) as caught:
        build(env, 2)
    assert "grid=(11,)" in str(caught[0].message)
    assert "all policies are equal" in str(caught[1].message)


@pytest.mark.parametrize(
    ("method", "old"),
    [
        ("step", lambda self, action: Slider.step(self, action)[:4]),
        ("reset", lambda self, seed=None: Slider.reset(self)[0]),
        ("reset", lambda self: Slider.reset(self)),
    ],
)
def test_the_old_gym_interface_is_named(method, old):
    with pytest.raises(ModelError, match=f"{method}.*Gymnasium's"):
        build(type("Old", (Slider,), {method: old})())


@pytest.mark.slow
@pytest.mark.parametrize("samples", [None, 200])
def test_noise_is_sampled(samples):
    with pytest.warns(ModelWarning, match="noisy.*samples="):
        build(Slider(noise=0.05), samples=1)
    mdp = build(Slider(noise=0.05), 41, samples=samples)
    chances, x = mdp.transition_matrix(1).toarray()[15:25], mdp.grid.vertices()[:, 0]
    variance = (chances * (x - x[15:25, None]) ** 2).sum(axis=1).mean()
    assert np.sqrt(variance) == pytest.approx(0.05, rel=0.1)


@pytest.mark.slow
def test_a_noisy_built_in_leaves_the_fast_route():
    env = gym.make("Acrobot-v1")
    env.unwrapped.torque_noise_max = 0.5
    with pytest.warns(ModelWarning, match="noisy"):
        build(env, 2, samples=1)


@pytest.mark.slow
def test_bounds_that_are_too_tight_are_reported():
    with pytest.warns(ModelWarning, match="successors fall outside"):
        build(wrappers.TransformReward(env := Slider(), lambda _: env.state[0]), bounds=(0, 0.15))
    with pytest.warns(ModelWarning, match="episode starts"):
        build(Slider(), bounds=([0.1], [1]))


def test_an_axis_that_does_not_wrap_is_reported():
    with pytest.warns(ModelWarning, match="one period"):
        build(Slider(), periodic=[0])


@pytest.mark.slow
def test_batched_dynamics_replace_probing():
    env = Drifter(2, wraps=[1])
    options = {"periodic": [1], "actions": 3}
    assert_same_model(build(env, dynamics=env.dynamics, **options), build(env, **options))


def test_wrong_dynamics_are_reported():
    with pytest.warns(ModelWarning, match="dynamics differs"):
        build(Slider(), dynamics=lambda states, action: (states, -1, True))
    with pytest.raises(ModelError, match="must return"):
        build(Slider(), dynamics=lambda states, action: states)
    with pytest.raises(ModelError, match="must be finite"):
        build(Slider(), dynamics=lambda states, action: (states * np.nan, -1, False))


@pytest.mark.parametrize(
    ("actions", "expected"), [(3, [-1, 0, 1]), ([3], [-1, 0, 1]), ([-1, 0.5], [-1, 0.5])]
)
def test_box_actions(actions, expected):
    discretizer = GridMDPWrapper(Drifter(1), actions=actions)._own_model().discretizer
    assert discretizer.actions.tolist() == [[action] for action in expected]


@pytest.mark.parametrize("actions", [1, [-1, 2.5], [[0, 0], [1, 1]], []])
def test_bad_box_actions_are_refused(actions):
    with pytest.raises(ValueError, match="actions"):
        GridMDPWrapper(Drifter(1), actions=actions)


def test_a_large_noisy_grid_samples_most_where_the_risk_is(monkeypatch):
    def dynamics(states, action, rng=np.random.default_rng(0)):  # noqa: B008
        fell = (np.abs(states[:, 0] - 0.5) < 0.02) & (rng.random(len(states)) < 0.05)
        moved = (states + 0.1 * (action - 1)).clip(0, 1)
        return moved, -1.0 - 50 * fell, fell | (moved[:, 0] >= 0.95)

    monkeypatch.setattr("qepi_envs.extraction.grid.sampling._SAMPLES_PER_PASS", 30_000)
    mdp = build(Slider(), 1001, dynamics=dynamics)
    assert (mdp.rewards[485:516] < -1).mean() > 0.9  # 16 samples each would miss nearly half
