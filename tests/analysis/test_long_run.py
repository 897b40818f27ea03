import itertools

import numpy as np
import pytest
from scipy import optimize, sparse

from benchmarks.dyna.tasks import order_up_to_16
from benchmarks.trees import STOCKS, exact_inventory
from qepi_agents import VI, analyze
from qepi_envs import FiniteMDP, ModelWarning
from qepi_envs.bellman import gain
from tests.oracles import matrices, random_mdp


def lp_gain(mdp):
    """The least g with g + h >= r + P h, where h is 0 in the first state."""
    drift = sparse.vstack([p - sparse.eye_array(mdp.n_states) for p in matrices(mdp)], "csr")
    rows = sparse.hstack([-np.ones((mdp.rewards.size, 1)), drift[:, 1:]])
    costs = np.eye(mdp.n_states)[0]
    result = optimize.linprog(costs, rows, -mdp.rewards.T.ravel(), bounds=(-1e4, 1e4))
    assert result.success
    return result.fun


def best_of_all_policies(mdp, start):
    states = np.arange(mdp.n_states)
    policies = np.array(list(itertools.product(*map(np.flatnonzero, mdp.rewards > -np.inf))))
    tables = np.stack([each.toarray() for each in matrices(mdp)], axis=1)
    limits = (np.eye(mdp.n_states) + tables[states, policies]) / 2  # lazy, and so with no period
    for _ in range(50):
        limits = limits @ limits
        limits /= limits.sum(axis=2, keepdims=True)
    return (start @ limits * mdp.rewards[states, policies]).sum(axis=1).max()


@pytest.fixture(scope="module")
def inventory():
    return exact_inventory()


def todays_rule(state):
    return order_up_to_16(STOCKS[state])


@pytest.mark.parametrize("gamma", [0, 0.9, 0.999])
def test_the_inventory_whatever_the_discount(inventory, gamma):
    result = analyze(todays_rule, VI(inventory, gamma=gamma), start=0)
    assert result.reward_per_step == pytest.approx(-4.6374, abs=5e-5)
    assert -4.3953 <= result.best_reward_per_step <= -4.3948
    assert result.visits @ inventory.rewards[:, 0] == pytest.approx(result.reward_per_step)
    assert result.episode_return is result.terminated is result.evaluation is None
    assert "-4.6374" in str(result)
    assert "exact for the MDP" in str(result)


@pytest.mark.slow
def test_the_inventory_against_a_linear_program_quantecon_and_mdpsolver(inventory):
    import mdpsolver
    from quantecon import MarkovChain

    result = analyze(todays_rule, VI(inventory), start=0)
    tables = np.stack([each.toarray() for each in matrices(inventory)], axis=1)
    chain = tables[np.arange(341), list(map(todays_rule, range(341)))]
    np.testing.assert_allclose(
        result.visits, *MarkovChain(chain).stationary_distributions, atol=1e-12
    )

    solver = mdpsolver.model()
    solver.mdp(rewards=inventory.rewards.tolist(), tranMatWithZeros=tables.tolist())
    solver.solve(criterion="average", tolerance=1e-8, parallel=False)
    theirs = analyze(solver.getPolicy(), VI(inventory), start=0).reward_per_step
    best = lp_gain(inventory)
    assert theirs == pytest.approx(best, rel=1e-6)
    assert best - 1e-6 <= result.best_reward_per_step <= best + 1e-3 * abs(best)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cycles", "ring", "tree", "self-loops", "no terminal"])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_true_and_tight(kind, seed):
    mdp = random_mdp(seed, 8, kind, masked=True)
    start = np.random.default_rng(seed).dirichlet(np.ones(8))
    bound = analyze(mdp.rewards.argmax(axis=1), VI(mdp), start=start).best_reward_per_step
    best = best_of_all_policies(mdp, start)
    assert best - 1e-7 <= bound <= best + 1e-3 * abs(best)


def test_chance_picks_the_closed_class():
    """State 0 gambles for a cycle that pays 3 a step, or else 0. Or it settles for 0.5 a step."""
    gamble, settle = np.zeros((2, 5, 5))
    for table in gamble, settle:
        table[[1, 2, 3, 4], [2, 1, 3, 4]] = 1
    gamble[0, [1, 3]] = 0.25, 0.75
    settle[0, 4] = 1
    planner = VI(FiniteMDP.from_arrays([gamble, settle], [100, 6, 0, 0, 0.5]))
    result = analyze(lambda state: 0, planner, start=0)
    np.testing.assert_allclose(result.visits, [0, 0.125, 0.125, 0.75, 0])
    assert result.reward_per_step == pytest.approx(0.75)
    assert result.best_reward_per_step == pytest.approx(0.75, rel=1e-3)
    assert analyze(lambda state: 1, planner, start=0).reward_per_step == 0.5
    assert analyze(lambda state: 1, planner, start=3).best_reward_per_step == pytest.approx(
        0, abs=1e-6
    )


def long_way_round(n):
    """Staying pays 1. A lap pays 2 a step, and all of it at the end."""
    states = np.arange(n)
    onward = sparse.csr_array((np.ones(n), (states, (states + 1) % n)))
    rewards = np.column_stack([np.ones(n), 2.0 * n * (states == n - 1)])
    return VI(FiniteMDP.from_arrays([sparse.eye_array(n), onward], rewards))


@pytest.mark.slow
def test_a_reward_that_lies_far_beyond_the_planners_discount():
    assert analyze(lambda state: 0, long_way_round(600)).best_reward_per_step == pytest.approx(
        2, rel=1e-3
    )


@pytest.mark.slow
def test_a_loose_bound_is_still_true_and_says_so(monkeypatch):
    monkeypatch.setattr(gain, "_DISCOUNTS", ())
    with pytest.warns(ModelWarning, match="may not be within 0.1%"):
        assert analyze(lambda state: 0, long_way_round(600)).best_reward_per_step > 2


@pytest.mark.slow
def test_a_long_cycle():
    n = 200_000
    states = np.arange(n)
    ring = sparse.csr_array((np.ones(n), (states, (states + 1) % n)))
    result = analyze(0 * states, VI(FiniteMDP.from_arrays([ring], states < n // 4)), start=0)
    np.testing.assert_allclose(result.visits, 1 / n)
    assert result.value == pytest.approx(100)
    assert result.reward_per_step == pytest.approx(0.25)
    assert result.best_reward_per_step == pytest.approx(0.25, rel=1e-3)
