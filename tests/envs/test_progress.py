"""The estimate of a long build, on a clock that the tests move."""

import itertools
import re
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from qepi_envs import GridMDPWrapper, progress
from qepi_envs.progress import Notice, Progress
from qepi_envs.simulation import random_rollout


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    for module in (progress, random_rollout):
        monkeypatch.setattr(module, "time", clock)
    return clock


def build(clock, durations):
    with Progress("Building", "Advice.", total=len(durations)) as stage:
        for seconds in durations:
            clock.now += seconds
            stage.advance(1)


def minutes(caplog):
    return [float(found) for found in re.findall(r"([\d.]+) minutes", caplog.text)]


@pytest.mark.parametrize(
    "durations",
    [
        [20] + [0.1] * 1200,  # it compiles first
        [5, 0.1, 5] + [0.1] * 1200,  # and is stalled too
        [0.001, 0.001, 0.001, 0.1] * 1200,  # it gets a small share of a core
        [4, 0, 0, 0] * 30,  # workers finish together
    ],
)
def test_a_long_build_is_estimated_once_within_a_factor_of_two(durations, clock, caplog):
    build(clock, durations)
    (estimate,) = minutes(caplog)
    assert 0.5 <= estimate * 60 / sum(durations) <= 2


def test_a_slow_start_does_not_make_a_short_build_long(clock, caplog):
    build(clock, [3, 0.01, 2] + [0.01] * 900)
    assert not caplog.text


def test_a_later_stage_speaks_only_if_it_is_much_longer(clock, caplog):
    with Notice().shared():
        for seconds in (100, 200, 1000):
            build(clock, [1] * seconds)
    build(clock, [1] * 100)  # another model
    assert minutes(caplog) == [1.6, 16.6, 1.6]


@pytest.mark.parametrize(("usual", "expected"), [(0.1, 1), (1e-4, 0)])
def test_slow_steps_are_foretold_once_and_a_stall_is_not(usual, expected, clock, caplog):
    durations = itertools.chain([usual] * 10, [3], itertools.repeat(usual))

    class Slow(gym.Env):
        observation_space = gym.spaces.Box(0, 1, (1,), np.float64)
        action_space = gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.state = self.np_random.uniform(0, 1, 1)
            return self.state.copy(), {}

        def step(self, action):
            clock.now += next(durations)
            self.state = np.clip(self.state + 0.13 * (2 * action - 1), 0, 1)
            return self.state.copy(), -1.0, bool(self.state[0] > 0.9), False, {}

    assert GridMDPWrapper(Slow(), 600).mdp.n_states == 600
    assert minutes(caplog) == [2.0] * expected
    assert caplog.text.count("a grid will take about") == caplog.text.count("executor=") == expected
