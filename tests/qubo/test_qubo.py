"""The QUBO of a linear system, and the paper's method."""

import itertools

import dimod
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qepi_agents import QEPI, SamplerError, evaluate, linear_system_to_qubo
from qepi_envs import FiniteMDP
from tests.oracles import CAR, is_optimal_4x4, matrices

QUICK = {"method": "paper", "grid": 4, "seed": 0, "sampler_kwargs": {"num_reads": 2}}


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([(-100, 0), (-3, 8), (2, 5)]))
def test_energy_is_the_squared_residual(seed, n_bits, value_range):
    rng = np.random.default_rng(seed)
    matrix, rhs = rng.normal(size=(6, 5)) * (rng.random((6, 5)) < 0.6), rng.normal(size=6)
    bqm, encoding = linear_system_to_qubo(matrix, rhs, n_bits=n_bits, value_range=value_range)
    bits, (low, high) = rng.integers(2, size=5 * n_bits), value_range
    x = high - (high - low) / (2**n_bits - 1) * (2 ** np.arange(n_bits) @ bits.reshape(n_bits, 5))
    np.testing.assert_allclose(encoding.decode(bits), x, atol=1e-12)
    assert bqm.energy(dict(enumerate(bits))) == pytest.approx(np.sum((matrix @ x - rhs) ** 2))


@pytest.mark.parametrize("seed", range(4))
def test_the_ground_state_is_the_best_encodable_solution(seed):
    rng = np.random.default_rng(seed)
    matrix, rhs = rng.normal(size=(3, 3)), rng.normal(size=3)
    bqm, encoding = linear_system_to_qubo(matrix, rhs, n_bits=3, value_range=(-2, 1.5))
    every = itertools.product(np.linspace(-2, 1.5, 8), repeat=3)
    best = min(every, key=lambda x: np.linalg.norm(matrix @ x - rhs))
    np.testing.assert_allclose(encoding.decode(dimod.ExactSolver().sample(bqm)), best)


@pytest.mark.parametrize(("rhs", "n_bits"), [([1], 2), ([1, np.nan], 2), ([1, 1], 0)])
def test_bad_systems_are_refused(rhs, n_bits):
    with pytest.raises(ValueError, match="must"):
        linear_system_to_qubo(np.eye(2), rhs, n_bits=n_bits, value_range=(0, 1))


@pytest.mark.slow
def test_the_papers_method_finds_an_optimal_4x4_policy():
    """With a tenth of its default annealing, which is left to the benchmark."""
    options = {"n_updates": 5, "sampler_kwargs": {"num_reads": 20}}
    agents = [QEPI(CAR, grid=4, method="paper", seed=i, **options).learn() for i in range(10)]
    assert sum(map(is_optimal_4x4, agents)) >= 9
    agent = agents[0]
    assert [record["variables"] for record in agent.history] == [160] * 5
    assert evaluate(agent, CAR, 5).terminated == 0
    levels = agent.values * 1023 / -100
    np.testing.assert_allclose(levels, levels.round(), atol=1e-9)


def test_size_sparsity_and_the_report_of_them():
    sampler = dimod.TrackingComposite(dimod.RandomSampler())
    agent = QEPI(CAR, **QUICK | {"grid": 24}, n_bits=3, n_updates=1, sampler=sampler)
    report = agent.resources()
    assert not sampler.inputs
    (record,), qubo = agent.learn().history, sampler.input["bqm"]
    assert report.variables == record["variables"] == qubo.num_variables == 24 * 24 * 3
    assert report.couplers == qubo.num_interactions
    assert report.largest_degree == max(qubo.degrees().values())

    rows, columns = sum(matrices(agent.mdp)).nonzero()
    k = np.abs(np.subtract(np.unravel_index(rows, (24, 24)), np.unravel_index(columns, (24, 24))))
    assert report.sparsity == record["sparsity"] >= 1 - (4 * k.max() + 1) ** 2 / 24**2
    assert QEPI(CAR, **QUICK).resources().fits == {"Advantage": True, "Advantage2": False}


def test_the_sparsity_bound_on_a_narrow_band():
    walk = sum(np.eye(50, k=k) for k in (-1, 0, 1))
    mdp = FiniteMDP.from_arrays([walk / walk.sum(axis=1, keepdims=True)], -np.ones((50, 1)))
    assert 1 - 5 / 50 <= QEPI(mdp, method="paper").resources().sparsity < 0.91  # c = 4k + 1


def test_positive_values_are_encoded_too():
    mdp = FiniteMDP.from_arrays([np.eye(2)], [[1.0], [3.0]])
    agent = QEPI(mdp, gamma=0.5, method="paper", n_bits=2, sampler=dimod.ExactSolver()).learn()
    assert agent.values.tolist() == [2, 6]


def test_values_at_the_edge_of_the_range_give_a_warning():
    with pytest.warns(UserWarning, match="edge of value_range") as caught:
        QEPI(CAR, **QUICK, value_range=(-10, 0), n_updates=2).learn()
    assert [warning.filename for warning in caught] == [__file__]


def test_a_run_that_was_cut_short_is_finished_first():
    agent = QEPI(CAR, **QUICK, n_updates=3)
    assert [agent.learn(steps).num_timesteps for steps in (2, None, 1000)] == [2, 3, 6]


def test_the_papers_qubo_is_not_split():
    with pytest.raises(SamplerError, match=r"160 variables.*max_variables=100.*refine"):
        QEPI(CAR, **QUICK, max_variables=100).learn()
