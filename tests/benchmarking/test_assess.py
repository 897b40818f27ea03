import dimod
import numpy as np
import pytest

from benchmarks.samplers.controls import BLIND, Blind
from qepi_agents import QEPI, assess_sampler
from qepi_envs import FiniteMDP
from tests.oracles import random_mdp

LAKE = "FrozenLake-v1"


def corridor(length):
    """Only the last step pays, so value iteration needs a round for each state."""
    states = np.arange(length + 1)
    onward = np.eye(length + 1)[np.minimum(states + 1, length)]
    return FiniteMDP.from_arrays([onward], 1.0 * (states == length - 1)[:, None], states == length)


def test_the_samplers_row_is_qepis_own_run():
    result = assess_sampler("sa", LAKE, gamma=0.9, seed=3)
    agent = QEPI(LAKE, gamma=0.9, seed=3).learn()
    own = result.rows["sampler"]
    assert list(result.rows) == ["sampler", "exact", "descent", "none", "random"]
    assert (own.rounds, own.calls) == (agent.num_timesteps, agent.sampler_calls)
    assert own.error_bound == agent.error_bound
    assert all(row.seconds > 0 for row in result.rows.values())
    assert result.better_than_none
    assert f"better than none: it took {own.rounds} rounds" in str(result)


def test_no_sampler_is_value_iteration_and_may_win():
    result = assess_sampler("sa", corridor(3), gamma=0.9, tol=1e-9, max_rounds=60)
    assert result.rows["none"].rounds == 3 < result.rows["sampler"].rounds
    assert result.rows["sampler"].converged
    assert result.better_than_none is False
    assert "did no better than none" in str(result)


@pytest.mark.slow
def test_a_sampler_that_ignores_the_qubo_is_told_so():
    result = assess_sampler(Blind(BLIND["level 0"]), random_mdp(0, 60, "cycles"), gamma=0.9)
    assert [row.converged for row in result.rows.values()] == [False, True, True, True, False]
    assert result.rows["sampler"].error_bound > 1
    assert result.better_than_none is False
    assert "it stalled" in str(result)


@pytest.mark.slow
def test_the_controls_get_the_samplers_small_blocks_in_which_guessing_works():
    options = {"gamma": 0.5, "max_variables": 4, "sampler_kwargs": {"num_reads": 20}}
    result = assess_sampler(dimod.RandomSampler(), random_mdp(0, 12, "cycles"), **options)
    assert result.rows["exact"].rounds == result.rows["none"].rounds
    assert "states per block: 1," in str(result)
    assert "Random bits converged too" in str(result)


@pytest.mark.parametrize("limit", ["max_rounds", "max_sampler_calls"])
def test_a_run_that_a_limit_ends_early_gets_no_verdict(limit):
    result = assess_sampler("sa", LAKE, gamma=0.5, **{limit: 2})
    assert (result.rows["sampler"].rounds, result.better_than_none) == (2, None)
    assert "It is not known" in str(result)
    assert limit in str(result)
    assert "learn" not in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "paper"}, "collect_qubos"),
        ({"num_reads": 5}, "go in sampler_kwargs"),
        ({"max_rounds": 0}, "max_rounds must"),
        ({"sampler_kwargs": {"num_sweep": 5}}, "num_sweeps"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        assess_sampler("sa", LAKE, **options)
