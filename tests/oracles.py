"""Right answers that owe nothing to the package: reference numbers, and a linear program."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize, sparse

from qepi_envs import FiniteMDP

CAR = "MountainCar-v0"
TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"  # before Gymnasium 1.3

# For a test whose grid is too coarse on purpose, so that `learn` rightly warns of its policy.
coarse = pytest.mark.filterwarnings("ignore:In real episodes the policy earned")

# MountainCar at 4x4 and discount 0.99, from a linear program. Rows are positions.
VALUES_4X4 = [
    [-37.44424, -37.44424, -36.18049, -26.94077],
    [-42.42876, -45.09469, -36.58561, -20.61529],
    [-47.01611, -50.49774, -34.23294, -13.74216],
    [-48.49652, -36.24391, -1.0, -1.0],
]
VALUES_4X4_TERMINAL_VERTICES = [
    [-36.1741, -36.1741, -34.88469, -25.45737],
    [-41.25983, -43.97989, -35.29804, -19.00346],
    [-45.94032, -49.49264, -32.8976, -11.99077],
    [-47.45079, -34.9494, 0.0, 0.0],
]
OPTIMAL_ACTIONS_4X4 = [
    *("012", "012", "2", "012"),
    *("0", "2", "2", "12"),
    *("012", "0", "2", "2"),
    *("2", "2", "012", "012"),
]


def is_optimal_4x4(agent):
    pairs = zip(agent.greedy_actions.ravel(), OPTIMAL_ACTIONS_4X4, strict=True)
    return all(str(action) in optimal for action, optimal in pairs)


def matrices(mdp):
    return [mdp.transition_matrix(action) for action in range(mdp.n_actions)]


def lp_values(mdp, gamma=0.99):
    """The least V with V >= r + gamma P V for every action."""
    rows = sparse.vstack([gamma * p - sparse.eye_array(mdp.n_states) for p in matrices(mdp)])
    rewards = mdp.rewards.T.ravel().astype(float)
    rows, legal = rows.tocsr(), rewards > -np.inf
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = optimize.linprog(
        np.ones(mdp.n_states), rows[legal], -rewards[legal], bounds=(None, None), options=tight
    )
    assert result.success
    # HiGHS drops coefficients below 1e-9, so solve again on the constraints that it found tight.
    slacks = np.full(mdp.rewards.size, np.inf)
    slacks[legal] = result.slack
    states = np.arange(mdp.n_states)
    binding = slacks.reshape(-1, mdp.n_states).argmin(axis=0) * mdp.n_states + states
    return sparse.linalg.spsolve(rows[binding], -rewards[binding])


def error(agent):
    return np.abs(agent.values.ravel() - lp_values(agent.mdp, agent.gamma)).max()


def assert_same_model(first, second, atol=1e-5):
    np.testing.assert_allclose(first.rewards, second.rewards, rtol=1e-6, atol=1e-7)
    for one, other in zip(matrices(first), matrices(second), strict=True):
        assert abs(one - other).max() <= atol


KINDS = ["cycles", "ring", "tree", "self-loops", "no terminal", "terminal"]


def random_mdp(seed, n_states, kind, masked=False):
    rng = np.random.default_rng(seed)
    identity = np.eye(n_states)
    if kind == "cycles":
        tables = [identity[rng.permutation(n_states)] for _ in range(3)]
    elif kind in ("ring", "tree"):
        states = np.arange(n_states)
        tables = [identity[(states + 1) % n_states if kind == "ring" else states // 4]] * 3
    else:
        tables = rng.dirichlet(np.full(n_states, 0.2), (3, n_states))
    if kind == "self-loops":
        stay = rng.choice([0, 0.9, 1], (3, n_states, 1))
        tables = stay * identity + (1 - stay) * tables
    terminal = rng.random(n_states) < 0.2 if kind == "terminal" else None
    rewards = rng.normal(rng.choice([-5, 0, 5]), 3, (n_states, 3))
    rewards[np.zeros(n_states, bool) if terminal is None else terminal] = 0
    allowed = (rng.random((n_states, 3)) < 0.5) | np.eye(3, dtype=bool)[
        rng.integers(3, size=n_states)
    ]
    return FiniteMDP.from_arrays(tables, rewards, terminal, allowed=allowed if masked else None)
