"""A default grid has the states that the docs give, and is told of if a finer one earns more."""

import itertools
import re

import gymnasium as gym
import numpy as np
import psutil
import pytest
from gymnasium import spaces

from benchmarks.tuning import tasks
from qepi_agents import VI, ApproxPI, evaluate
from qepi_envs import GridMDPWrapper, ModelError, ModelWarning, options
from qepi_envs.extraction.enumeration import budget
from tests import continuous_quirks as quirks


class LateCart(tasks.Cart):
    observation_space = spaces.Box(np.float32([-2, -2, 0]), np.float32([2, 2, 2]))

    def start(self):
        super().start()
        self.waiting = 1

    def show(self):
        return self.x, self.v, self.waiting

    def move(self, action):
        due, self.waiting = self.waiting, int(action)
        return super().move(due)


class Trader(tasks.Task):
    """It shows a price and its change, and keeps only the day."""

    observation_space = spaces.Box(-np.inf, np.inf, (3,))
    action_space = spaces.Discrete(2)

    def __init__(self, days):
        self.prices = 100 + np.random.default_rng(3).normal(size=days + 1).cumsum().round(2)
        self.limit = 2 * days

    def start(self):
        self.day, self.held = 1, 0

    def show(self):
        return self.prices[self.day], self.prices[self.day] - self.prices[self.day - 1], self.held

    def move(self, action):
        self.day, self.held = self.day + 1, int(action)
        return self.held * self.show()[1], self.day == len(self.prices) - 1


def test_a_short_integer_axis_leaves_its_states_to_the_others():
    assert repr(VI(LateCart())) == "<VI: 75x75x3 states, 0 steps>"


@pytest.mark.parametrize("days", [100, 400])
def test_floats_that_take_few_values_are_enumerated(days):
    env = Trader(days)
    every_rise = np.diff(env.prices[1:]).clip(min=0).sum()
    assert evaluate(VI(env).learn(), env, 1).mean == pytest.approx(every_rise)


def prize(states, action):
    """Standing still pays a little. A bump at 0.5, between the default vertices, pays much more."""
    moved = states + 0.25 * (action - 1)
    return moved, 0.1 * (action == 1) + 5.0 * (abs(states[:, 0] - 0.5) < 0.2), False


class Prize(tasks.Task):
    observation_space = spaces.Box(-8, 8, (1,))
    action_space = spaces.Discrete(3)
    limit = 20

    def start(self):
        self.state = self.np_random.uniform(-1, 1, 1)

    def show(self):
        return self.state

    def move(self, action):
        (self.state,), (reward,), _ = prize(self.state[None], action)
        return reward, False


@pytest.mark.slow
def test_a_grid_that_predicts_little_and_earns_it_is_told_and_the_advice_works(monkeypatch):
    monkeypatch.setitem(options.DEFAULT_STATES, "fine", 17)
    with pytest.warns(ModelWarning, match="that of a finer grid.*tune") as caught:
        default = VI(Prize()).learn()
    advice = re.search(r"GridMDPWrapper\(.*\)\)", str(caught[0].message))[0]
    finer = VI(eval(advice, {"GridMDPWrapper": GridMDPWrapper, "env": Prize()})).learn()
    assert evaluate(finer, Prize(), 20).mean > 2 * evaluate(default, Prize(), 20).mean


@pytest.mark.slow
def test_a_fault_from_only_some_starts_is_told(monkeypatch):
    monkeypatch.setitem(options.DEFAULT_STATES, "fine", 7**4)
    with pytest.warns(ModelWarning, match=r"model predicted.*tune\(env\)"):
        VI(GridMDPWrapper(tasks.Robot(), actions=3)).learn()


def test_a_trap_that_the_first_episodes_barely_meet_is_told(monkeypatch):
    class Trap(tasks.Task):
        """Between two vertices, the other action moves on. Of the first 64 starts, one is there."""

        observation_space = spaces.Box(0, 1.3, (1,))
        action_space = spaces.Discrete(2)
        limit = 80

        def start(self):
            self.x = self.np_random.uniform(0, 0.5)

        def show(self):
            return [self.x]

        def move(self, action):
            self.x += 0.1 * (action != (0.03 < self.x < 0.05))
            return -1, self.x > 1.2

    monkeypatch.setitem(options.DEFAULT_STATES, "fine", 17)
    with pytest.warns(ModelWarning, match="model predicted"):
        agent = VI(Trap()).learn()
    assert evaluate(agent, Trap(), 64).terminated == 63 / 64


@pytest.mark.slow
def test_a_small_goal_in_a_wide_space_is_told(monkeypatch):
    """The default grid sees only the small prize, and so does one that is four times as fine."""
    monkeypatch.setitem(options.DEFAULT_STATES, "fine", 25**2)
    task = quirks.draw_task(684, axes=2)
    grade, account = quirks.grade_learn(task)
    assert grade is quirks.Grade.TOLD
    assert "finer grid" in account


@pytest.mark.slow
def test_bounds_that_only_random_episodes_leave_are_no_fault():
    task = quirks.draw_task(0, aim="arrive", axes=1, acts="discrete", room=4, seen="plain")
    task.speed, task.radius, task.goal = 0.5, 0.26, [0.0]

    def narrow():
        return GridMDPWrapper(quirks.build_env(task), 101, bounds=(-1, 1))

    with pytest.warns(ModelWarning, match="Widen bounds"):
        assert narrow().mdp
    assert quirks.shortfall_of(VI(narrow()).learn(), task) < 0.01


def test_a_counter_from_a_wrapper_is_pointed_to_approx_pi():
    env = gym.wrappers.TimeAwareObservation(gym.wrappers.TimeLimit(tasks.Cart(), 60))
    with pytest.raises(ModelError, match=r"ApproxPI\(env\), or tune\(env\)"):
        VI(env)
    assert ApproxPI(env).observation_space.shape == (3,)


def test_the_clock_refuses_and_never_chooses_a_grid(monkeypatch):
    class Counter(tasks.Task):
        observation_space = spaces.Box(0, 10**7, (1,), np.int64)
        action_space = spaces.Discrete(2)

        def start(self):
            self.count = 0

        def show(self):
            return [self.count]

        def move(self, action):
            self.count += 1 + 100 * int(action)
            return action, False

    monkeypatch.setattr(budget, "SECONDS", 0)
    with pytest.raises(ModelError, match=r"0 seconds.*pass grid="):
        VI(Counter())


@pytest.mark.parametrize("options", [{"repeat": 10**6}, {"samples": 10**9}])
def test_a_slip_of_a_size_is_refused_at_once(options):
    with pytest.raises(ValueError, match="must be at most 10,000"):
        GridMDPWrapper(tasks.Cart(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 7, 8])
def test_a_random_task_is_solved_in_silence(seed):
    assert quirks.grade_learn(quirks.draw_task(seed))[0] is quirks.Grade.RIGHT


@pytest.mark.slow
def test_coarse_actions_are_told_although_a_constant_action_is_far_worse(monkeypatch):
    monkeypatch.setitem(options.DEFAULT_STATES, "fine", 2**12)
    grade, account = quirks.grade_learn(quirks.draw_task(169))
    assert grade is quirks.Grade.TOLD
    assert "actions=" in account


@pytest.mark.slow
def test_a_gain_that_the_first_episodes_nearly_show_gets_more_of_them():
    grade, account = quirks.grade_learn(quirks.draw_task(695))
    assert grade is quirks.Grade.TOLD
    assert "actions=41" in account


@pytest.mark.slow
def test_a_predicted_gain_from_a_few_starts_is_told():
    """From near a wall, the default discount makes a detour that short episodes never repay."""
    grade, account = quirks.grade_learn(quirks.draw_task(2466))
    assert grade is quirks.Grade.TOLD
    assert "Lower gamma" in account


@pytest.mark.slow
def test_a_gain_whose_cause_is_unclear_is_told_with_no_cause():
    """Finer actions gain here, but so does looking ahead with the same ones."""
    grade, account = quirks.grade_learn(quirks.draw_task(5))
    assert grade is quirks.Grade.TOLD
    assert "tune(env)" in account
    assert "actions=" not in account


@pytest.mark.parametrize("aim", ["arrive", "stay near"])
def test_the_closed_form_is_the_best_of_all_action_sequences(aim):
    task = quirks.draw_task(0, aim=aim, axes=2, acts="discrete", room=4, clock="truncated")
    task.speed, task.radius, task.limit = 0.6, 0.35, 4
    env = quirks.build_env(task)

    def total(actions):
        env.reset(seed=1)
        rewards = []
        for action in actions:
            _, reward, ended, *_ = env.step(action)
            rewards.append(reward)
            if ended:
                break
        return sum(rewards)

    best = max(map(total, itertools.product(range(5), repeat=4)))
    env.reset(seed=1)
    assert quirks.best_return(task, env.at) == pytest.approx(best)


@pytest.mark.parametrize("count", [10**6, 10**9])
def test_too_many_actions_are_refused_at_once(count):
    env = tasks.Cart()
    env.action_space = spaces.Discrete(count)
    with pytest.raises(ModelError, match="actions are too many"):
        VI(env)


def test_a_cap_on_the_address_space_refuses_a_large_grid(monkeypatch):
    cap = psutil.Process().memory_info().vms + 10**9
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (cap, cap), raising=False)
    monkeypatch.setattr(psutil, "RLIMIT_AS", 9, raising=False)
    with pytest.raises(MemoryError, match="Use a smaller grid"):
        VI("MountainCar-v0", grid=9000)
