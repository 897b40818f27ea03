import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from qepi_envs.simulation.constants import Constants
from qepi_envs.simulation.evaluator import Paired
from qepi_envs.simulation.simulator import RandomPolicy, Simulator
from qepi_envs.simulation.snapshots import InPlaceSnapshots, PickledSnapshots
from tests.oracles import CAR, TAXI

PUSHES = np.arange(3)


def push_right(_):
    return 2


def test_a_rollout_is_the_environments_own_episode_with_its_time_limit():
    env = gym.make(CAR, max_episode_steps=30)
    with Simulator.open(env, PUSHES) as simulator:
        steps = list(simulator.rollout(push_right, seed=4))
        assert len(list(simulator.fork(0).rollout(push_right))) == 30
    observation, _ = env.reset(seed=4)
    for step in steps:
        np.testing.assert_array_equal(step.observation, observation)
        observation, *rest, _ = env.step(2)
        assert [step.reward, step.terminated, step.truncated] == rest
    assert (len(steps), steps[-1].truncated, steps[-1].terminal) == (30, True, False)


@pytest.mark.parametrize("kind", [InPlaceSnapshots, PickledSnapshots])
def test_an_episode_goes_on_after_branching_as_if_it_had_not(kind):
    def branching_policy(simulator):
        with simulator.branching() as here:
            for action in PUSHES:
                simulator.set_state(here)
                simulator.step(action)
        return 2

    with Simulator.open(gym.make(CAR, max_episode_steps=9), PUSHES) as simulator:
        assert simulator.use_snapshots(kind(Constants(simulator.env)), steps=12)
        plain, branched = (list(simulator.rollout(p, 1)) for p in (push_right, branching_policy))
    np.testing.assert_equal(plain, branched)


def test_random_steps_keep_to_the_mask():
    with Simulator.open(gym.make(TAXI), np.arange(6)) as simulator:
        steps = list(simulator.steps(RandomPolicy(), 500))
        taxi = simulator.env.unwrapped
    assert all(taxi.action_mask(step.observation)[step.action] for step in steps)
    assert len(steps) == 500


def test_the_paired_interval_is_students():
    first, second = np.random.default_rng(0).normal(size=(2, 12))
    pairs = Paired.of(first, np.append(second, 99))
    low, high = stats.ttest_rel(second, first).confidence_interval(0.9)
    assert (pairs.gain, pairs.margin(0.9)) == pytest.approx(((low + high) / 2, (high - low) / 2))
