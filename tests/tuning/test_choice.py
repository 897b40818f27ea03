"""Which agents `tune` tries, which one it chooses, and what it says of that."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import gymnasium as gym
import numpy as np
import pytest

from qepi_agents import VI, ApproxPI, ConvergenceWarning, Dyna, compare, tune
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.linear import convergence
from qepi_agents.tuning import search
from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.episodes import Sample
from qepi_agents.tuning.outcome import Outcome, Trial, better
from tests.comparison.tasks import Sweeper
from tests.tuning.tasks import Bets, Blurred, Corridor, Dart, Walk, quick, rebuilt, returns


@pytest.fixture
def short_runs(monkeypatch):
    """ApproxPI's search in miniature."""
    monkeypatch.setattr(search, "_FIRST_TIMESTEPS", 2400)
    monkeypatch.setattr(search, "_LEAST_FIRST_TIMESTEPS", 0)
    monkeypatch.setattr(search, "_FAIR_TIMESTEPS", 0)


def outcome(algo, earned):
    evaluation = Evaluation(np.array(earned, float), np.ones(len(earned)), 0.0)
    trial = Trial(algo.__name__, {}, None, 0, 0, evaluation)
    sample = Sample(evaluation, float(np.abs(earned).mean()), [], [], 1)
    return Outcome(trial, Candidate(algo, {}, 0), None, sample, algo is VI, [], None)


@pytest.mark.parametrize(
    ("of_planner", "winner"),
    [
        ([-2, -1, -51, -3, -18], ApproxPI),  # -15 +- 25, which noise could explain
        ([-2, -1, -6, -3, -4.5], VI),  # a hair behind
        ([-2.2, -1.2, -6.2, -3.2, -4.2], ApproxPI),  # behind in every episode
        ([-2, -1], VI),  # level on the episodes that it had room for
    ],
)
def test_a_planner_wins_a_tie_but_not_with_a_far_worse_mean(of_planner, winner):
    pair = outcome(ApproxPI, [-2, -1, -6, -3, -4]), outcome(VI, of_planner)
    assert better(*pair).candidate.algo is better(*pair[::-1]).candidate.algo is winner


def test_a_tie_is_called_a_tie():
    assert "Trial 1 is chosen from a tie with trials 2, 3" in str(quick("CliffWalking-v1"))
    clear = str(quick(Dart(), grid=9, gamma=0.9, repeat=1, bounds=(0, 1), actions=21))
    assert "Trial 1 is the best." in clear


@pytest.mark.slow
def test_dyna_comes_first_where_no_reward_is_seen(monkeypatch):
    monkeypatch.setattr(search, "_DYNA_TIMESTEPS", 1000)
    first = quick(Corridor(), None, budget=10**7).trials[0]
    assert (first.algo, first.evaluation.mean) == ("Dyna", 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("brief_dyna", "short_runs")
def test_dyna_comes_last_where_there_are_rewards_and_steps():
    result = quick(Blurred(), None, budget=10**7, gamma=0.9)
    assert [trial.algo for trial in result.trials[:3]] == ["VI", "ApproxPI", "Dyna"]


@pytest.mark.slow
def test_the_line_and_build_both_make_dyna_again():
    result = quick(Corridor(), Dyna, budget=1500)
    assert result.evaluation.mean == 1
    built = result.build(Corridor(), 0).learn(result.build.total_timesteps)
    for again in (rebuilt(result, Corridor()), built):
        np.testing.assert_equal(again.transitions, result.agent.transitions)


@pytest.mark.slow
@pytest.mark.usefixtures("short_runs")
def test_the_discount_of_approx_pi_is_searched():
    result = quick(Bets(), ApproxPI, budget=40_000)
    first, *_, last = result.trials
    assert "gamma" not in first.options
    assert result.agent.gamma == last.options["gamma"] <= 0.9
    assert last.options["total_timesteps"] > first.options["total_timesteps"]


@pytest.mark.slow
@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("given", [{}, {"total_timesteps": 2400}])
def test_only_a_search_that_shows_a_gain_drops_the_warning_of_none(given, monkeypatch):
    told = f"{convergence.NO_BETTER}: so it seemed. {convergence.ADVICE}"
    monkeypatch.setattr(convergence, "shortfall", lambda *_, **__: told)
    with warnings.catch_warnings(record=True, action="always") as caught:
        quick(Bets(), ApproxPI, budget=40_000, gamma=0.5, **given)
    messages = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert messages == [f"ApproxPI {convergence.NO_BETTER}: so it seemed."] * len(given)


@pytest.mark.slow
def test_a_policy_that_earns_more_by_sampling_is_told():
    env = gym.wrappers.TimeLimit(Sweeper(), 60)
    with pytest.warns(UserWarning, match="Trial 1, ApproxPI: .* sampled ones"):
        tune(env, ApproxPI, budget=20_000, total_timesteps=6000, gamma=0.9)


@pytest.fixture(scope="module")
def tuned_approx():
    with warnings.catch_warnings(action="ignore"):
        return quick(Blurred(), ApproxPI, total_timesteps=1600, gamma=0.9)


@pytest.mark.slow
def test_build_makes_the_winner_untrained(tuned_approx):
    build = pickle.loads(pickle.dumps(tuned_approx.build))
    agent = build(Blurred(), 0)
    assert (agent.num_timesteps, build.total_timesteps) == (0, 1600)
    agent.learn(build.total_timesteps)
    np.testing.assert_equal(agent.get_parameters(), tuned_approx.agent.get_parameters())

    result = quick(Dart(), grid=9)
    assert result.build.total_timesteps is None
    again = result.build(Dart(), 0).learn()
    assert returns(again, Dart()) == result.evaluation.returns.tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_build_goes_straight_into_compare(tuned_approx, tmp_path):
    planner = quick(Walk(), grid=33, bounds=(0, 1), gamma=0.9, repeat=1)
    agents = {"VI": planner.build, "ApproxPI": tuned_approx.build}
    options = {"seeds": 2, "n_episodes": 5, "curve": False}
    here = compare(Walk(), agents, **options)
    assert here.rows["ApproxPI"].steps == 1600
    assert [model.mdp.n_states for model in here.rows["VI"].models] == [33, 33]
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        there = compare(Walk(), agents, executor=executor, folder=tmp_path, **options)
    resumed = compare(Walk(), agents, folder=tmp_path, **options)
    for label in agents:
        np.testing.assert_equal(there.rows[label].returns, here.rows[label].returns)
        np.testing.assert_equal(resumed.rows[label].seconds, there.rows[label].seconds)
    other = quick(Walk(), grid=17, bounds=(0, 1), gamma=0.9, repeat=1)
    with pytest.raises(ValueError, match="VI"):
        compare(Walk(), agents | {"VI": other.build}, folder=tmp_path, **options)
