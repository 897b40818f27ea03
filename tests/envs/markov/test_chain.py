import numpy as np
import pytest
from scipy import sparse, stats

from qepi_envs import ModelWarning
from qepi_envs.markov import linear
from qepi_envs.markov.chain import MarkovChain, reachable


def chain_of(successors, chances, rewards=None):
    """Each successor is an array with one entry per state."""
    n = len(successors[0])
    data = np.concatenate([np.broadcast_to(each, n) for each in chances], dtype=float)
    places = np.tile(np.arange(n), len(successors)), np.concatenate(successors)
    matrix = sparse.csr_array((data, places), (n, n))
    matrix.eliminate_zeros()
    return MarkovChain(matrix, np.zeros(n) if rewards is None else rewards)


def at(state, n):
    return 1.0 * (np.arange(n) == state)


@pytest.fixture(params=["elimination", "multigrid"])
def method(request, monkeypatch):
    if request.param == "multigrid":
        monkeypatch.setattr(linear, "_MOST_OPERATIONS", 20)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.usefixtures("method")
def test_sparse_chains_with_cycles_several_classes_and_endings(seed):
    rng = np.random.default_rng(seed)
    n = 40
    first = rng.choice([1, 1, 1, 0.3], n)
    second = (1 - first) * rng.choice([1, 1, 0.5], n)
    near = (np.arange(n) + rng.integers(-2, 3, n)) % n
    chain = chain_of([near, rng.integers(n, size=n)], [first, second], rng.normal(size=n))
    # A lazy chain has the same long run, and no period.
    limit = np.linalg.matrix_power((np.eye(n) + chain.transitions.toarray()) / 2, 2**16)
    start = rng.dirichlet(np.ones(n))
    np.testing.assert_allclose(chain.long_run(start), start @ limit, atol=1e-9)
    np.testing.assert_allclose(chain.gains(), limit @ chain.rewards, atol=1e-9)


def test_two_halves_that_almost_never_meet():
    states = np.arange(6)
    leaving = np.where(states < 3, 1e-17, 3e-17)
    chain = chain_of([states // 3 * 3 + (states + 1) % 3, (states + 3) % 6], [1, leaving])
    np.testing.assert_allclose(chain.long_run(at(5, 6)), np.repeat([3, 1], 3) / 12, rtol=1e-12)


def test_probabilities_that_span_more_than_a_float_can():
    n = 20_001
    states = np.arange(n)
    down = states / (n - 1)
    urn = chain_of([(states + 1) % n, states - 1 + (states == 0)], [1 - down, down])
    expected = stats.binom.pmf(states, n - 1, 0.5)
    np.testing.assert_allclose(urn.long_run(at(0, n)), expected, rtol=1e-9, atol=1e-200)


def test_the_gamblers_ruin():
    n = 100_001
    states = np.arange(n)
    inner = (states > 0) & (states < n - 1)
    chain = chain_of([states + inner, states - inner], [0.5, 0.5])
    np.testing.assert_allclose(chain.long_run(at(30_000, n))[[0, -1]], [0.7, 0.3], rtol=1e-9)
    assert chain.transient_visits(at(30_000, n)).sum() == pytest.approx(30_000 * 70_000)


def shuffles(n):
    """It would fill a factor in, and every state is as likely as any other."""
    rng = np.random.default_rng(0)
    return chain_of([rng.permutation(n) for _ in range(3)], [0.5, 0.3, 0.2])


@pytest.mark.slow
def test_a_chain_that_no_order_makes_narrow():
    np.testing.assert_allclose(shuffles(20_000).long_run(at(0, 20_000)), 1 / 20_000, rtol=1e-8)


def test_it_says_if_it_stops_short(monkeypatch):
    monkeypatch.setattr(linear, "_MOST_RESTARTS", 1)
    with pytest.warns(ModelWarning, match="may be inexact"):
        shuffles(5000).long_run(at(0, 5000))


def test_reachable_states_come_nearest_first():
    chain = chain_of([np.array([0, 0, 1, 2, 3])], [1])
    assert reachable(chain.transitions, at(3, 5)).tolist() == [3, 2, 1, 0]
