"""Held actions, against real steps and a linear program."""

import io
import itertools
import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from qepi_agents import PI, QEPI, VI, SoftVI, evaluate, tune
from qepi_envs import FiniteMDP, GridMDPWrapper, ModelWarning
from tests.oracles import CAR, assert_same_model, coarse, lp_values, matrices
from tests.toy_envs import HIDDEN_OPTIONS, Drifter, HiddenSlider, Slider, model, set_hidden


def set_state(env, state):
    env.unwrapped.state = state.copy()


def assert_holds(mdp, env, actions, repeat, place=set_state, read=lambda env: env.state):
    """From each vertex, the model pays what real steps pay, and its mean successor is theirs."""
    vertices, hops, ends = mdp.grid.vertices(), matrices(mdp), set()
    for (state, vertex), (number, action) in itertools.product(
        enumerate(vertices), enumerate(actions)
    ):
        env.reset(seed=0)
        place(env, vertex)
        rewards, ended = [], False
        while len(rewards) < repeat and not ended:
            _, reward, ended, _, _ = env.step(action)
            rewards.append(reward)
        assert mdp.rewards[state, number] == pytest.approx(sum(rewards), rel=1e-5, abs=1e-5)
        chances = hops[number][[state]].toarray()[0]
        assert chances.sum() == pytest.approx(0 if ended else 1, abs=1e-6)
        if ended:
            ends.add(len(rewards))
        else:
            reached = np.clip(read(env), mdp.grid.low, mdp.grid.high)
            np.testing.assert_allclose(chances @ vertices, reached, atol=1e-5)
    assert any(1 < steps < repeat for steps in ends), "no episode ended during a hold"


def reopened(agent, *args, **kwargs):
    agent.save(buffer := io.BytesIO())
    return type(agent).load(buffer, *args, **kwargs)


@pytest.mark.parametrize(("env_id", "grid", "repeat"), [(CAR, 9, 8), ("CartPole-v1", 4, 5)])
def test_built_in_physics(env_id, grid, repeat):
    env = gym.make(env_id).unwrapped
    mdp = VI(env_id, grid=grid, repeat=repeat).mdp
    assert_holds(mdp, env, range(env.action_space.n), repeat)


@pytest.mark.slow
@pytest.mark.parametrize("by_dynamics", [False, True], ids=["probing", "dynamics"])
def test_an_environment_of_ones_own(by_dynamics):
    env, actions = Drifter(2), np.float32([[-1], [0.5]])
    mdp = model(env, repeat=4, actions=actions, dynamics=env.dynamics if by_dynamics else None)
    assert_holds(mdp, env, actions, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [HIDDEN_OPTIONS, {"bounds": ([0], [1])}], ids=["hooks", "found"]
)
def test_a_hidden_state(options):
    mdp = model(HiddenSlider(), 8, repeat=4, **options)
    assert_holds(mdp, HiddenSlider(), range(3), 4, set_hidden, lambda env: [env.x])


@pytest.mark.slow
def test_a_wrapper_sees_every_step_of_a_hold():
    env = gym.wrappers.TransformReward(gym.make(CAR), lambda reward: 3 * reward + 1)
    assert_holds(model(env, 9, repeat=8), env, range(3), 8, read=lambda env: env.unwrapped.state)


def test_a_time_limit_does_not_end_a_hold():
    assert_holds(model(gym.wrappers.TimeLimit(Slider(), 2), 8, repeat=4), Slider(), range(3), 4)


@pytest.mark.slow
@pytest.mark.parametrize("by_dynamics", [False, True], ids=["probing", "dynamics"])
def test_each_step_of_a_hold_has_noise_of_its_own(by_dynamics):
    rng = np.random.default_rng(0)

    def dynamics(states, action):
        moved = (states + 0.1 * (action - 1) + rng.normal(0, 0.03, states.shape)).clip(0, 1)
        return moved, -1.0, moved[:, 0] >= 0.95

    options = {"repeat": 4, "samples": 150, "dynamics": dynamics if by_dynamics else None}
    mdp = model(Slider(noise=0.03), 41, **options)
    places = np.linspace(0, 1, 41)
    variances = mdp.transition_matrix(1).toarray() * np.square(places - places[:, None])
    of_hop = 0.025**2 / 6
    assert variances[12:26].sum(axis=1).mean() == pytest.approx(4 * 0.03**2 + of_hop, rel=0.2)


@pytest.mark.slow
def test_any_executor_builds_the_same_model():
    def build(**options):
        return model(Slider(noise=0.05), 250, repeat=3, samples=12, **options)

    with ThreadPoolExecutor(2) as threads:
        assert_same_model(build(executor=threads), build(), atol=0)


@pytest.mark.slow
def test_held_dynamics_travel_to_another_process():
    env = Drifter(1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        mdp = model(env, 30, repeat=4, actions=2, dynamics=env.dynamics, executor=process)
    assert_holds(mdp, env, np.float32([[-1], [1]]), 4)


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("gamma", [0.9, 0.99])
def test_values_and_the_error_bound_at_every_stop(algorithm, gamma):
    options = {"sigma": 0} if algorithm is SoftVI else {}
    agent = algorithm(CAR, grid=8, repeat=5, gamma=gamma, seed=0, **options)
    optimum = lp_values(agent.mdp, gamma**5)
    for _ in range(3):
        agent.learn(callback=lambda *_: False)
        assert np.abs(agent.values.ravel() - optimum).max() - 1e-8 <= agent.error_bound
    agent.learn()
    assert np.abs(agent.values.ravel() - optimum).max() - 1e-8 <= agent.error_bound <= 1e-3
    q = agent.mdp.rewards + gamma**5 * np.transpose([p @ optimum for p in matrices(agent.mdp)])
    np.testing.assert_allclose(agent.q_values.reshape(q.shape), q, atol=1e-3)
    assert agent.gamma == gamma


@pytest.mark.slow
@coarse
def test_every_way_to_ask_gives_the_same_values(car):
    wrapper = GridMDPWrapper(car, 8, repeat=5)
    expected = VI(wrapper).learn().values
    for agent in (
        VI(wrapper.mdp),
        VI(wrapper.mdp, repeat=5),
        VI(car, grid=8, repeat=5),
        VI(GridMDPWrapper(car, 8), repeat=5),
        VI(GridMDPWrapper(car, repeat=5), grid=8),
        VI(gym.make_vec(CAR, 2, "sync"), grid=8, repeat=5),
    ):
        np.testing.assert_array_equal(agent.learn().values, expected)


@pytest.mark.slow
def test_the_car_in_thirty_rounds_deciding_at_every_step():
    agent = QEPI(CAR, grid=32, repeat=8, seed=0)
    estimate = agent.resources()
    with warnings.catch_warnings(action="error", category=ModelWarning):
        agent.learn()
    assert agent.num_timesteps <= 30
    assert estimate.rounds == pytest.approx(agent.num_timesteps, rel=0.3)
    assert evaluate(agent, CAR).mean >= -97.7
    swinging = [[-0.5, 0.03], [-0.7, -0.02]] * 2
    assert [agent.predict(np.float32(seen))[0] for seen in swinging] == [2, 0, 2, 0]


@pytest.mark.parametrize("method", ["refine", "paper"])
def test_resources_are_those_of_the_same_tables_at_the_discount_of_a_hold(method):
    held = QEPI("Pendulum-v1", grid=4, repeat=5, method=method)
    idle_first = np.roll(np.arange(held.mdp.n_actions), -(held.mdp.n_actions // 2))
    hops = matrices(held.mdp)
    plain = FiniteMDP.from_arrays([hops[a] for a in idle_first], held.mdp.rewards[:, idle_first])
    expected = QEPI(plain, gamma=0.99**5, method=method).resources()
    found = held.resources()
    assert (found.rounds, found.variables) == (expected.rounds, expected.variables)


@pytest.mark.slow
@coarse
def test_saving_loading_and_another_environment(algorithm):
    options = {"sigma": 0} if algorithm is SoftVI else {}
    agent = algorithm(CAR, grid=6, repeat=8, seed=0, **options).learn()
    alone, again = reopened(agent), reopened(agent, gym.make(CAR))
    for each in (alone, again):
        np.testing.assert_array_equal(each.q_values, agent.q_values)
        assert (each.gamma, each.converged) == (0.99, True)
        assert each.error_bound == pytest.approx(agent.error_bound)
    assert_same_model(again.mdp, agent.mdp)

    weaker = gym.make(CAR)
    weaker.unwrapped.force /= 2
    alone.set_env(weaker)
    assert_holds(alone.mdp, weaker.unwrapped, range(3), 8)
    assert alone.learn().values.ravel() == pytest.approx(lp_values(alone.mdp, 0.99**8), abs=1e-3)


@coarse
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: VI(CAR, repeat=2, horizon=9), "repeat does not work with a horizon"),
        (lambda: VI(model(gym.make(CAR), repeat=2), horizon=9), "repeat does not work with a hor"),
        (lambda: VI(CAR, repeat=2, gamma=1), "repeat does not work.*gamma=1"),
        (lambda: PI("FrozenLake-v1", repeat=2), "Leave repeat out"),
        (lambda: QEPI("Blackjack-v1", repeat=2), "Leave repeat out"),
        (lambda: VI(FiniteMDP.from_arrays([np.eye(2)], [[0], [1]]), repeat=2), "Leave repeat out"),
        (lambda: VI(model(gym.make(CAR)), repeat=2), "repeat=2 conflicts"),
        (lambda: VI(GridMDPWrapper(gym.make(CAR), repeat=3), repeat=2), "repeat=2 conflicts"),
        (lambda: VI(CAR, grid=6, repeat=2).set_env(model(gym.make(CAR))), "repeat is 2"),
        (lambda: reopened(VI(CAR, grid=4, repeat=2).learn(), repeat=3), "repeat"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize("make", [VI, GridMDPWrapper])
@pytest.mark.parametrize("repeat", [0, -1, 2.5, "4", True])
def test_repeat_is_a_whole_number(make, repeat, car):
    with pytest.raises((TypeError, ValueError), match="repeat"):
        make(car, repeat=repeat)


# Three values of MountainCar at 8x8 with seed 0, from the last release that had no `repeat`.
RELEASED = {
    VI: [-39.210220451, -58.415341622, -10.91442933],
    SoftVI: [-33.911319015, -29.3121597, -12.010695606],
    PI: [-39.210187805, -58.415223975, -10.914424901],
    QEPI: [-39.210240816, -58.415306737, -10.914435105],
}


@pytest.mark.slow
@coarse
def test_one_step_gives_the_released_values(algorithm):
    values = algorithm(CAR, grid=8, repeat=1, seed=0).learn().values
    np.testing.assert_allclose(values[[0, 3, 6], [2, 4, 5]], RELEASED[algorithm], atol=1e-8, rtol=0)


@pytest.mark.slow
def test_tune_finds_the_repeat_that_mends_a_coarse_grid():
    result = tune(CAR, VI, grid=4, gamma=0.99, n_episodes=5)
    assert result.options["repeat"] > 1
    assert (result.trials[0].evaluation.terminated, result.evaluation.terminated) == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("probed", [False, True])
def test_the_advice_fixes_too_long_a_hold(probed):
    env, grid, repeat = gym.make("Pendulum-v1"), 41, 30
    if probed:
        env, grid = gym.wrappers.TransformReward(env, lambda reward: reward), 25
    with pytest.warns(ModelWarning, match="too long") as caught:
        held = VI(
            GridMDPWrapper(env, grid=grid, repeat=repeat, actions=3 if probed else None)
        ).learn()
    advice = int(re.search(r"try repeat=(\d+)", str(caught[0].message))[1])
    mended = VI(GridMDPWrapper(env, grid=grid, repeat=advice, actions=3)).learn()
    assert evaluate(mended, env, 10).mean > evaluate(held, env, 10).mean / 2


def test_tune_tries_no_repeat_with_a_horizon():
    result = tune(gym.make(CAR, max_episode_steps=130), VI, grid=4, gamma=1, n_episodes=2)
    assert all(trial.evaluation and "repeat" not in trial.options for trial in result.trials)
