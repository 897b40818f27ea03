from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import dimod
import numpy as np
import pytest
from dwave.preprocessing import ScaleComposite
from dwave.samplers import PathIntegralAnnealingSampler, SimulatedAnnealingSampler
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.mocks import NoisySampler
from benchmarks.samplers.controls import BLIND, Blind
from qepi_agents import QEPI, VI, ConvergenceWarning, evaluate
from qepi_agents.benchmarking.controls import Classical
from qepi_envs import FiniteMDP
from tests.oracles import CAR, KINDS, coarse, error, lp_values, random_mdp


def blind(name):
    return Blind(BLIND[name])


def share(agent, key):
    return np.mean([record[key] for record in agent.history])


@pytest.mark.slow
def test_the_defaults_drive_the_car():
    agent = QEPI(CAR, seed=0).learn()
    without = Classical(agent.mdp, block_states=1, seed=0).learn()
    assert agent.num_timesteps <= min(130, without.num_timesteps / 1.5)
    assert min(share(agent, "accepted"), share(agent, "survived")) >= 0.85
    assert np.abs(agent.values - VI(agent.mdp, tol=1e-7).learn().values).max() <= agent.tol
    assert evaluate(agent, CAR).mean >= -98


@pytest.mark.slow
@given(
    st.integers(0, 10**6),
    st.integers(1, 40),
    st.sampled_from(KINDS),
    st.sampled_from([None, 1, 2, 3, 5]),
    st.booleans(),
)
def test_random_mdps_against_a_linear_program(seed, n_states, kind, n_bits, masked):
    agent = QEPI(
        random_mdp(seed, n_states, kind, masked), gamma=0.9, n_bits=n_bits, seed=seed
    ).learn()
    assert error(agent) - 1e-8 <= agent.error_bound <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("n_states", [2, 10, 16])
def test_a_ring_that_fits_one_block(n_states):
    assert error(QEPI(random_mdp(0, n_states, "ring"), seed=0).learn()) <= 1e-3


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(
    "options", [*({"n_bits": n} for n in (1, 2, 5, 12)), {"sampler_kwargs": {"num_sweeps": 5}}]
)
def test_other_bits_and_a_short_anneal(options):
    assert error(QEPI(CAR, grid=12, seed=0, **options).learn()) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_short_path_integral_anneal_gets_round_a_ring(seed):
    options = {"sampler": "sqa", "sampler_kwargs": {"num_sweeps": 5}, "seed": seed}
    assert error(QEPI(random_mdp(0, 60, "ring"), gamma=0.9, **options).learn()) <= 1e-3


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("solver", [SimulatedAnnealingSampler, PathIntegralAnnealingSampler])
def test_a_composite_may_rescale_the_qubo(solver):
    agent = QEPI(CAR, grid=12, gamma=0.9, sampler=ScaleComposite(solver()), seed=0)
    assert error(agent.learn()) <= 1e-3


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("cap", [160, 7, 2])
def test_max_variables_caps_every_qubo(cap):
    sampler = dimod.TrackingComposite(SimulatedAnnealingSampler())
    grid = 16 if cap > 7 else 4
    agent = QEPI(CAR, grid=grid, gamma=0.95, sampler=sampler, max_variables=cap, seed=0)
    report = agent.resources()
    assert error(agent.learn()) <= 1e-3
    assert max(call["bqm"].num_variables for call in sampler.inputs) <= cap
    assert report.variables <= cap
    assert report.guessable == ("guessing" in str(report)) == (cap < 160)
    assert len(sampler.inputs) == agent.sampler_calls


@pytest.mark.slow
@coarse
def test_coefficient_noise_does_not_matter():
    assert error(QEPI(CAR, grid=16, sampler=NoisySampler(0.01), seed=0).learn()) <= 1e-3


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("name", BLIND)
def test_a_sampler_that_never_reads_the_qubo_gets_nowhere(name):
    options = {"grid": 10, "gamma": 0.95, "seed": 0}
    rounds = 10 * QEPI(CAR, **options).learn().num_timesteps
    agent = QEPI(CAR, sampler=blind(name), **options)
    while agent.num_timesteps < rounds:
        with pytest.warns(ConvergenceWarning, match="stalled|limit"):
            agent.learn(rounds - agent.num_timesteps)
    assert agent.error_bound > 1


@pytest.mark.slow
@coarse
def test_a_worse_annealer_gives_a_worse_result():
    annealed = QEPI(CAR, grid=10, seed=0).learn()
    hasty = QEPI(CAR, grid=10, sampler_kwargs={"num_sweeps": 2}, seed=0).learn()
    assert hasty.num_timesteps > 1.2 * annealed.num_timesteps
    assert share(hasty, "accepted") < share(annealed, "accepted") - 0.2


def test_values_move_only_by_samples():
    with pytest.warns(ConvergenceWarning, match="stalled"):
        agent = QEPI(CAR, grid=8, sampler=blind("level 0")).learn()
    assert not agent.converged
    np.testing.assert_allclose(agent.values, -100)
    assert error(agent) <= agent.error_bound


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [blind("level 7"), blind("level 4"), dimod.RandomSampler()])
@pytest.mark.parametrize("kind", ["cycles", "self-loops", "terminal", "ring"])
def test_no_sampler_carries_values_past_the_optimum(sampler, kind):
    mdp = random_mdp(1, 12, kind)
    agent, optimum, trail = QEPI(mdp, gamma=0.9, sampler=sampler, seed=0), lp_values(mdp, 0.9), []

    def watch(*_):
        trail.append(agent.values)
        assert np.abs(optimum - agent.values).max() <= agent.error_bound + 1e-8
        return len(trail) < 40

    agent.learn(callback=watch)
    assert (np.diff(trail, axis=0) >= 0).all()
    assert (trail[-1] <= optimum + 1e-8).all()


@pytest.mark.slow
@coarse
def test_the_budget_holds_within_a_round_and_learning_goes_on():
    agent = QEPI(CAR, grid=8, max_variables=32, max_sampler_calls=7, seed=0)
    for spent in (7, 14):
        with pytest.warns(ConvergenceWarning, match="budget of 7"):
            assert agent.learn().sampler_calls == spent
    with pytest.warns(ConvergenceWarning):
        assert any(agent.learn().converged for _ in range(200))


@pytest.mark.slow
@coarse
def test_a_seed_gives_one_result_on_any_executor():
    options = {"grid": 8, "max_variables": 64, "gamma": 0.9}
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    here = QEPI(CAR, seed=3, **options).learn()
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        there = QEPI(CAR, seed=3, executor=pool, **options).learn()
    np.testing.assert_array_equal(there.values, here.values)
    assert there.history == here.history != QEPI(CAR, seed=4, **options).learn().history


def test_guessable_goes_by_the_problem_and_not_by_the_first_policy():
    assert not QEPI("CliffWalking-v1").resources().guessable
    unlinked = FiniteMDP.from_arrays([np.eye(20)], np.arange(20.0))
    assert QEPI(unlinked).resources().guessable
