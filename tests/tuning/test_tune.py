"""`tune` finds what the defaults miss, keeps to its budget, and says only what it has shown."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.tuning import tasks
from qepi_agents import QEPI, VI, ApproxPI, ConvergenceWarning, evaluate, tune
from qepi_agents.cli import main
from qepi_agents.tuning import planner_search, search, stepping_search
from qepi_envs import FiniteMDP, GridMDPWrapper, ModelError, ModelWarning
from qepi_envs.simulation import step_counter
from tests.tuning.tasks import Blurred, Dart, Patient, Walk, quick, rebuilt, returns, summary


@pytest.fixture(scope="module")
def walked():
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(search, "_DYNA_TIMESTEPS", 200)
        return quick(Walk(), None, budget=100_000)


@pytest.mark.slow
def test_an_easy_task_is_settled_on_fresh_episodes(walked):
    starts = [Walk().reset(seed=2_000_000 + i)[0][0] for i in range(10)]
    assert walked.evaluation.returns.tolist() == [-np.ceil((0.9 - x) / 0.1) for x in starts]
    assert walked.settled
    assert type(walked.agent) is VI
    assert {trial.algo for trial in walked.trials} == {"Dyna", "VI", "ApproxPI"}
    assert max(trial.states or 0 for trial in walked.trials) > 5 * walked.trials[1].states


def test_it_prints_every_trial_and_plots_them(walked):
    lines = str(walked).splitlines()
    assert lines[0].split() == [
        "agent",
        "states",
        "steps",
        "seconds",
        "return",
        "predicted",
        "options",
    ]
    assert all("+-" in line for line in lines[1 : len(walked.trials) + 1])
    assert lines[-1].endswith(walked.code)
    assert "optim" not in str(walked).lower()
    of_planners, of_dyna, of_approx = walked.plot().axes
    states = [trial.states for trial in walked.trials if trial.states]
    assert of_planners.lines[0].get_xdata().tolist() == states
    assert of_approx.lines[0].get_xdata().tolist() == [12_500]
    assert (of_dyna.get_title(), of_dyna.get_xlabel()) == ("Dyna", "steps of learning")
    assert "Each +- is a 95% interval. The trials ran the same 10 episodes." in lines


@pytest.mark.slow
def test_action_levels_are_searched_and_the_line_rebuilds_the_winner(tmp_path):
    result = quick(Dart(), grid=33)
    assert result.evaluation.mean > 10 > result.trials[0].evaluation.mean
    assert not result.settled
    assert "held fixed" in result.reason
    assert {trial.states for trial in result.trials} == {33}
    assert returns(rebuilt(result, Dart()), Dart()) == result.evaluation.returns.tolist()
    result.agent.save(tmp_path / "agent")
    assert returns(VI.load(tmp_path / "agent"), Dart()) == result.evaluation.returns.tolist()


@pytest.mark.slow
def test_the_discount_is_searched_on_the_same_model():
    result = quick(gym.wrappers.TimeLimit(Patient(120), 300), n_episodes=2, tol=0.01)
    assert (result.trials[0].evaluation.mean, result.evaluation.mean) == (300, 540)
    assert (result.options, result.settled) == ({"tol": 0.01, "gamma": 0.999}, True)
    assert {t.steps for t in result.trials[1:]} == {600}  # their episodes alone


@pytest.mark.slow
@pytest.mark.usefixtures("no_dyna")
def test_where_no_model_can_be_built_approx_pi_wins():
    env = gym.wrappers.TimeLimit(Blurred(), 15)
    result = quick(env, None, budget=20_000)
    assert "ModelError" in result.trials[0].error
    assert result.evaluation.terminated == 1
    assert not result.settled
    again = rebuilt(result, env)
    np.testing.assert_equal(again.get_parameters(), result.agent.get_parameters())


@pytest.mark.slow
def test_the_last_run_of_approx_pi_fits_what_is_left_of_the_budget(monkeypatch):
    monkeypatch.setattr(search, "_FIRST_TIMESTEPS", 1600)
    monkeypatch.setattr(search, "_LEAST_FIRST_TIMESTEPS", 0)
    result = quick(Blurred(), ApproxPI, budget=16_001, gamma=0.9)
    assert [trial.error for trial in result.trials] == [""] * 3
    assert 14_000 < sum(trial.steps for trial in result.trials) <= 16_001


@pytest.mark.filterwarnings("ignore")
def test_the_last_run_of_approx_pi_may_have_longer_episodes_than_the_first(monkeypatch):
    class Lasting(Blurred):
        taken = 0

        def move(self, action):
            Lasting.taken += 1
            return 1, Lasting.taken < 2000  # as if the agent then learned to survive

    monkeypatch.setattr(search, "_FIRST_TIMESTEPS", 400)
    monkeypatch.setattr(search, "_LEAST_FIRST_TIMESTEPS", 0)
    result = quick(Lasting(), ApproxPI, budget=4000, n_episodes=5, gamma=0.9)
    assert [trial.error for trial in result.trials] == [""] * 3
    assert result.evaluation.mean == Lasting.limit


def test_equal_returns_have_no_margin():
    class Paid(Patient):
        def step(self, action):
            return 0, 0.9613, True, False, {}

    assert "0.9613 +- 0 " in str(quick(Paid(1), n_episodes=100))


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "module"), [(VI, planner_search), (ApproxPI, stepping_search)])
def test_a_search_with_no_room_to_gain_was_not_still_improving(algo, module, monkeypatch):
    monkeypatch.setattr(module, "LEAST_GROWTH", 1000)
    monkeypatch.setattr(search, "_LEAST_FIRST_TIMESTEPS", 0)
    result = quick(Walk(), algo, budget=30_000, gamma=0.9)
    assert result.reason.startswith("the budget ran out before")


def test_endless_starts_use_up_the_budget():
    class Scattered(Patient):
        resets = 0

        def reset(self, *, seed=None, options=None):
            gym.Env.reset(self, seed=seed)
            Scattered.resets += 1
            self.run = int(self.np_random.integers(self.wait))
            return self.run, {}

    with pytest.raises(ValueError, match="Raise budget"):
        quick(gym.wrappers.TimeLimit(Scattered(10**9), 5), budget=10_000)
    assert Scattered.resets < 10_000


def test_a_refusal_is_raised_if_nothing_else_may_be_tried():
    with pytest.raises(ModelError, match="set_state"):
        quick(Blurred())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qepi_envs.ModelWarning")  # so small a search fits poorly
@pytest.mark.parametrize("fault", ["unbounded", "noisy"])
def test_a_small_budget_starts_from_a_cheaper_model(fault):
    class Costly(tasks.Cart):
        limit = 20
        if fault == "unbounded":
            observation_space = spaces.Box(-np.inf, np.inf, (2,))

        def move(self, action):
            self.v += self.np_random.normal(0, 0.01) if fault == "noisy" else 0
            return super().move(action)

    result = quick(Costly(), budget=120_000, n_episodes=4, gamma=0.9, repeat=1)
    assert result.trials[0].error
    assert result.trials[0].steps < 6000
    assert evaluate(result.agent, Costly(), 10).mean > evaluate(lambda _: 1, Costly(), 10).mean


@pytest.mark.slow
def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as executor:
        there = quick(Walk(), budget=12_000, executor=executor)
    assert summary(there) == summary(quick(Walk(), budget=12_000))


@pytest.mark.usefixtures("brief_dyna")
def test_the_users_environment_is_left_alone():
    env = Blurred()
    quick(env, None, budget=5000)
    assert vars(env).keys() <= {"_np_random", "_np_random_seed"}


@pytest.mark.slow
@pytest.mark.usefixtures("brief_dyna")
def test_one_that_cannot_be_copied_is_stepped_itself():
    env = Walk()
    env.thread = threading.local()
    env.numbers = (number for number in range(3))
    assert quick(env, None, budget=15_000).evaluation.terminated == 1


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    def pressed_once(counter, name, value):
        vars(counter)[name] = value
        if name == "steps" and value > 10_000:
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(step_counter.StepCounter, "__setattr__", pressed_once)
    result = quick(Walk())
    assert (result.settled, result.reason) == (False, "it was interrupted")
    assert result.evaluation.terminated == 1


@pytest.mark.slow
def test_an_error_in_a_later_trial_loses_nothing():
    class Fragile(Dart):
        def move(self, action):
            assert abs(action[0] - 0.1) > 0.01, "not a default level"
            return super().move(action)

    result = quick(Fragile(), grid=9)
    assert any("not a default level" in trial.error for trial in result.trials)
    assert "failed" in str(result)
    assert result.evaluation.mean > 0


def failing(fault, seed, times):
    """A walk on which `fault` is called, so many times, in the episode of this seed."""
    left = [fault] * times

    class Failing(Walk):
        def reset(self, *, seed=None, options=None):
            self.last_seed = seed
            return super().reset(seed=seed)

        def move(self, action):
            return left.pop()() if left and self.last_seed == seed else super().move(action)

    return Failing()


def disconnect():
    raise OSError("the rig is offline")


def press_ctrl_c():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("fault", "times", "told", "finished"),
    [
        (disconnect, 1, "the rig is offline", 10),
        (lambda: (np.nan, True), 1, "a return of nan", 10),
        (disconnect, 99, "the rig is offline", 4),
        (press_ctrl_c, 1, "was interrupted", 4),
    ],
)
def test_an_error_in_the_last_evaluation_loses_nothing(fault, times, told, finished):
    with pytest.warns(UserWarning, match=f"{told}.* the {finished} fresh episodes"):
        result = quick(failing(fault, 2_000_004, times), grid=33, gamma=0.9, repeat=1)
    assert result.evaluation.returns.tolist() == returns(result.agent, Walk())[:finished]
    assert f"On {finished} fresh episodes" in str(result)


def test_a_return_with_no_fresh_episode_is_not_called_fresh():
    with pytest.warns(UserWarning, match="offline.*may be too high"):
        result = quick(failing(disconnect, 2_000_000, 99), grid=33, gamma=0.9, repeat=1)
    assert "On the 10 episodes that chose it" in str(result)
    assert result.evaluation.terminated == 1


def test_a_model_that_mispredicts_is_never_settled():
    def too_kind(states, action):
        return states + (0.3 if action else -0.3), -1, states[:, 0] > 0.6

    with pytest.warns(ModelWarning, match="dynamics differs"):
        result = quick(
            GridMDPWrapper(Walk(), 9, dynamics=too_kind), gamma=0.9, repeat=1, budget=10_000
        )
    assert not result.settled
    assert result.trials[0].predicted > result.trials[0].evaluation.mean + 2
    assert "dynamics=dynamics" in result.code


@pytest.mark.slow
def test_memory_limits_the_grid(monkeypatch):
    monkeypatch.setattr(planner_search, "_MOST_MEMORY", 100_000)
    result = quick(Walk())
    assert max(trial.states for trial in result.trials) * 2 * 28 <= 100_000
    assert "too large" in result.reason


@pytest.mark.slow
def test_a_noisy_model_gets_more_samples():
    class Coins(gym.Env):
        observation_space = spaces.Discrete(1)
        action_space = spaces.Discrete(2)
        chances: ClassVar = [0.3, 0.7]

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            return 0, float(self.np_random.random() < self.chances[action]), True, False, {}

    result = quick(gym.wrappers.TimeLimit(Coins(), 1), n_episodes=100)
    samples = [trial.options["samples"] for trial in result.trials if "samples" in trial.options]
    assert len(samples) == 3
    assert samples == sorted(samples)
    assert result.settled
    assert result.agent.predict(0)[0] == 1


def test_under_vec_normalize_the_agent_takes_normalised_observations():
    venv = VecNormalize(DummyVecEnv([Dart]))
    venv.obs_rms.mean[:] = 5
    agent = quick(venv, grid=9, actions=3).agent
    values = agent.action_values(venv.normalize_obs(np.float32([0.5])))
    assert values.min() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.slow
def test_episodes_with_no_end_are_cut():
    result = quick(Patient(2), n_episodes=2)
    assert result.evaluation.lengths.tolist() == [1000, 1000]
    assert "episodes were cut after 1,000 steps" in str(result)


def test_no_paid_sampler_is_used():
    """The guard of every test fails this one if a cloud client is so much as made."""
    with pytest.warns(UserWarning, match="never uses a paid sampler"):
        result = quick("FrozenLake-v1", QEPI, sampler="qpu", gamma=0.5, tol=0.05)
    assert result.agent.sampler_calls > 0
    assert "qpu" not in result.code


@pytest.mark.slow
def test_dyna_is_given_no_paid_sampler_either():
    planner = partial(QEPI, sampler="qpu", tol=0.05)
    with pytest.warns(UserWarning, match="never uses a paid sampler"):
        result = quick(Patient(1), None, planner=planner, gamma=0.5, total_timesteps=30)
    assert result.agent.planner.sampler_calls > 0


def test_the_winners_warning_is_passed_on_without_untested_advice():
    with pytest.warns(ConvergenceWarning, match=r"no reward ever differed: each was -1\.$"):
        result = quick("MountainCar-v0", ApproxPI, total_timesteps=4000, n_episodes=2)
    assert result.code == "ApproxPI('MountainCar-v0', seed=0).learn(4_000)"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"algo": "vi"}, TypeError, "one of the classes"),
        ({"gird": 5}, TypeError, "Did you mean 'grid'"),
        ({"grid": 5, "features": 40}, TypeError, "Neither"),
        ({"gamma": 2}, ValueError, "gamma"),
        ({"budget": 100}, ValueError, "Raise budget"),
        ({"total_timesteps": None}, ValueError, "total_timesteps must be an integer"),
        ({"total_timesteps": "many"}, ValueError, "total_timesteps must be an integer"),
        ({"total_timesteps": 0}, ValueError, "total_timesteps must be an integer"),
        ({"total_timesteps": 5e7}, ValueError, "total_timesteps=50_000_000 leaves nothing"),
        ({"verbose": None}, (TypeError, ValueError), "verbose"),
        ({"algo": QEPI, "sampler_kwargs": 3}, (TypeError, ValueError), "sampler_kwargs"),
        ({"log_interval": "a"}, TypeError, "'log_interval' is no option"),
        ({"seed": ""}, ValueError, "seed must be"),
        ({"n_episodes": 1}, ValueError, "at least 2"),
        ({"env": FiniteMDP.from_arrays([[[1]]], [[0]])}, TypeError, "a model already"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        tune(**{"env": Walk()} | options)


@pytest.mark.parametrize("given", [{}, {"gamma": 0.9}])
def test_a_subclass_takes_the_options_that_it_passes_on(given):
    class Logged(VI):
        def __init__(self, *args, note="", **kwargs):
            super().__init__(*args, **kwargs)

    class Quiet(Logged):
        def __init__(self, env, level=0, **kwargs):
            super().__init__(env, **kwargs)

    result = quick("CliffWalking-v1", Quiet, n_episodes=2, level=1, note="a", tol=0.01, **given)
    assert (type(result.agent), result.evaluation.mean) == (Quiet, -13)
    assert not any(trial.error for trial in result.trials)
    assert result.agent.gamma == given.get("gamma", result.agent.gamma)
    with pytest.raises(TypeError, match="Did you mean 'gamma'"):
        quick("CliffWalking-v1", Quiet, gama=0.9)


def test_an_option_that_a_subclass_lacks_is_not_searched():
    class Myopic(VI):
        def __init__(self, env, seed=None):
            super().__init__(env, gamma=0.9, seed=seed)

    assert [trial.error for trial in quick("CliffWalking-v1", Myopic, n_episodes=2).trials] == [""]


def test_the_command_saves_the_winner(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["tune", "CliffWalking-v1", "--episodes", "2", "--out", str(tmp_path / "cliff")])
    assert "Settled" in capsys.readouterr().out
    assert evaluate(VI.load(tmp_path / "cliff"), "CliffWalking-v1", 1).mean == -13


def test_the_command_takes_a_class_and_its_arguments(tmp_path, capsys):
    command = ["tune", "tests.tuning.tasks:Patient", "--algo", "vi", "--episodes", "2"]
    arguments = ["--env-kwargs", "wait=2", "--env-kwargs", "max_episode_steps=5"]
    with pytest.raises(SystemExit, match="0"):
        main([*command, *arguments, "--out", str(tmp_path / "patient")])
    assert "it earns 9 +- 0" in capsys.readouterr().out
