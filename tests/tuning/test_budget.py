"""`tune` never calls `step` more often than its budget allows, by a count of the tests' own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.tuning import tasks
from qepi_agents import VI, ApproxPI, tune
from qepi_agents.tuning import search
from qepi_envs import ModelError
from qepi_envs.simulation.step_counter import (
    OutOfSteps,
    StepCounter,
    count_steps,
    counting,
    map_counting,
)
from tests.tuning.tasks import Bets, Blurred, Corridor, Patient, Walk, counted, quick, summary

pytestmark = pytest.mark.filterwarnings("ignore")


class Gusty(Walk):
    def move(self, action):
        self.x += self.np_random.normal(0, 0.02)
        return super().move(action)


class Unbounded(Walk):
    observation_space = spaces.Box(-np.inf, np.inf, (1,))


class Slippery(Corridor):
    def move(self, action):
        return super().move(action if self.np_random.random() < 0.95 else 0)


class Cracked(tasks.Cart):
    """It fails in the middle of building a grid, where no episode goes."""

    limit = 20

    def move(self, action):
        assert abs(self.x - 1.875) > 0.01
        return super().move(action)


class Plane(tasks.Task):
    observation_space = spaces.Box(-1, 1, (4,))
    action_space = spaces.Box(-1, 1, (1,))

    def start(self):
        self.at = self.np_random.uniform(-1, 1, 4)

    def show(self):
        return self.at

    def move(self, action):
        self.at = (self.at + 0.1 * action).clip(-1, 1)
        return -abs(self.at[0]), False


KINDS = {
    "a grid": Walk,
    "a noisy grid": Gusty,
    "no bounds": Unbounded,
    "finite": Corridor,
    "finite and noisy": Slippery,
    "no end": lambda: Patient(2),
    "no model": lambda: gym.wrappers.TimeLimit(Blurred(), 15),
    "a table": lambda: gym.make("FrozenLake-v1"),
}


def reported(result):
    return sum(trial.steps for trial in result.trials) + result.evaluation.lengths.sum()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("algo", "budgets"), [(VI, (1, 40, 700, 3001, 12_000)), (ApproxPI, (1, 40, 333, 1501))]
)
def test_no_budget_is_exceeded(kind, algo, budgets, monkeypatch):
    calls = counted(KINDS[kind](), monkeypatch)
    for budget in budgets:
        calls.clear()
        result = None
        with suppress(ValueError):  # it may be too small, or there may be no model
            result = tune(KINDS[kind](), algo, budget=budget)
        if result:
            assert len(calls) <= reported(result) <= budget
        elif algo is ApproxPI:
            assert budget < 1000
        assert len(calls) <= budget


@pytest.mark.slow
@pytest.mark.usefixtures("brief_dyna")
@pytest.mark.parametrize(
    ("kind", "budget"),
    [("finite", 450), ("finite and noisy", 7000), ("no end", 2500), ("no model", 999)],
)
def test_all_three_agents_share_a_small_budget(kind, budget, monkeypatch):
    calls = counted(KINDS[kind](), monkeypatch)
    result = tune(KINDS[kind](), budget=budget)
    assert (result.trials[0].algo, result.trials[0].error) == ("Dyna", "")
    assert 0.9 * reported(result) <= len(calls) <= reported(result) <= budget


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "budget"), [(Gusty, 30_000), (tasks.Cart, 40_000), (Cracked, 80_000)]
)
def test_jobs_on_an_executor_count_as_they_do_without_one(kind, budget, monkeypatch):
    calls = counted(kind(), monkeypatch)
    found = []
    with ThreadPoolExecutor(3) as threads:
        for executor in (None, threads):
            calls.clear()
            trials = None
            with suppress(ModelError):
                trials = summary(quick(kind(), budget=budget, n_episodes=3, executor=executor))
            found.append((len(calls), trials))
    assert found[0] == found[1]
    assert 5000 < len(calls) <= budget


class Tallied(Gusty):
    """Each step adds a byte to a file, from any process."""

    def __init__(self, path):
        self.path = str(path)

    def step(self, action):
        with open(self.path, "ab") as file:  # noqa: PTH123
            file.write(b".")
        return super().step(action)


@pytest.mark.slow
def test_steps_in_other_processes_count(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        result = quick(Tallied(tmp_path / "tally"), budget=12_000, executor=executor)
    assert (tmp_path / "tally").stat().st_size == reported(result) <= 12_000


@pytest.mark.parametrize("workers", [0, 4])
def test_jobs_that_take_more_than_they_should_stay_within_the_limit(workers):
    taken = []

    def job(steps):
        for _ in range(steps):
            count_steps(1)
            taken.append(0)

    with ThreadPoolExecutor(4) as threads, counting(StepCounter(1000)) as counter:
        executor = threads if workers else None
        list(map_counting(executor, job, [10] * 9 + [35], steps=100))
        with pytest.raises(OutOfSteps):
            list(map_counting(executor, job, [10] * 80, steps=876))
        assert len(taken) == 125  # so it was refused at once
        with pytest.raises(OutOfSteps):
            list(map_counting(executor, job, [500] * 20, steps=200))
    assert len(taken) == counter.real_steps <= 1000


@pytest.mark.slow
def test_under_vec_normalize_no_step_goes_uncounted(monkeypatch):
    calls = counted(Walk(), monkeypatch)
    result = quick(VecNormalize(DummyVecEnv([Walk])), budget=12_000)
    assert len(calls) == reported(result) <= 12_000


@pytest.mark.slow
def test_episodes_that_grow_long_are_fewer(monkeypatch):
    class Lasting(Blurred):
        limit = 400

        def move(self, action):
            return 1, len(calls) < 1500  # as if the agent then learned to survive

    calls = counted(Lasting(), monkeypatch)
    monkeypatch.setattr(search, "_LEAST_FIRST_TIMESTEPS", 0)
    result = tune(gym.wrappers.TimeLimit(Lasting(), 400), ApproxPI, budget=8000, gamma=0.9)
    assert [len(trial.evaluation.returns) for trial in result.trials] == [100, 2]
    assert "the first 2 to 100 of the same episodes. The budget had no room for 100" in " ".join(
        str(result).split()
    )
    assert result.evaluation.mean == 400
    assert len(calls) <= 8000


@pytest.mark.usefixtures("no_dyna")
@pytest.mark.parametrize(("kind", "budget"), [(Plane, 20_000), (Plane, 100_000), (Bets, 300_000)])
def test_a_planner_that_cannot_fit_is_dropped_before_it_spends(kind, budget):
    def briefly(trials, candidate, steps, learn_for=search.learn_for):
        return learn_for(trials, candidate, min(steps, 200))

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(search, "learn_for", briefly)
        monkeypatch.setattr(search, "learn_longer", lambda *_: search.Stop.BUDGET)
        result = tune(kind(), budget=budget, n_episodes=3, gamma=0.9)
    planners = [trial for trial in result.trials if trial.algo == "VI"]
    assert all("beyond its share" in trial.error for trial in planners)
    assert 0 < sum(trial.steps for trial in planners) < 4000
    assert type(result.agent) is ApproxPI


@pytest.mark.slow
@pytest.mark.usefixtures("no_dyna")
def test_a_default_model_that_fits_is_tried_however_much_it_takes():
    result = quick(tasks.Cart(), None, budget=75_000, n_episodes=3)
    first = result.trials[0]
    assert (first.algo, first.options, first.error) == ("VI", {}, "")
    assert first.steps > 75_000 * 0.6
    assert result.evaluation.mean > -12  # and standing still earns -45


@pytest.mark.slow
def test_a_noisy_enumeration_that_does_not_fit_gets_fewer_samples():
    class Ring(Corridor):
        observation_space = spaces.Discrete(100)

        def move(self, action):
            self.cell = (self.cell + self.np_random.integers(1, 20)) % 100
            return action == 2, False

    result = quick(Ring(), budget=60_000, gamma=0.5)
    assert "beyond its share" in result.trials[0].error
    assert result.trials[1].options["samples"] == 8
    assert result.evaluation.mean == Ring.limit
