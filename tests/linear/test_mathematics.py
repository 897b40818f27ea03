"""The parts of the natural actor-critic, against SciPy and sums worked out on paper."""

from dataclasses import replace

import numpy as np
import pytest
from gymnasium import spaces
from scipy import special, stats

from qepi_agents.linear.batch import Batch
from qepi_agents.linear.critic import Critic, gae, lstd
from qepi_agents.linear.encoder import Encoder
from qepi_agents.linear.features import Moments
from qepi_agents.linear.policies import make_policy
from qepi_agents.linear.schedule import UpdateSchedule


def batch_of(observations, **fields):
    return Batch(**dict.fromkeys(Batch._fields) | {"observations": observations, **fields})


@pytest.mark.parametrize("terminates", [True, False])
def test_lstd_gives_the_values_of_a_chain(terminates):
    """0 -> 1 -> 2 -> 0 pays 1, 2 and 4. Its third step ends the episode, or only cuts it."""
    gamma = 0.9
    states = np.tile(np.eye(3), (50, 1))
    last = states[:, 2] == 1
    batch = batch_of(
        states,
        rewards=states @ [1.0, 2.0, 4.0],
        last=last,
        terminated=last & terminates,
        final_observations=states[::3],
    )
    critic = Critic.zero(3, 20, np.random.default_rng(0))
    for _ in range(5):  # the damping towards the last weights fades
        critic = critic.rebased(states)
        matrix, rhs, _ = lstd(critic, batch, gamma, decay=0.5)
        critic = replace(critic, weights=np.linalg.solve(matrix, rhs))
    transitions = np.array([[0, 1, 0], [0, 0, 1], [not terminates, 0, 0]])
    expected = np.linalg.solve(np.eye(3) - gamma * transitions, [1, 2, 4])
    assert critic.phi(np.eye(3)) @ critic.weights == pytest.approx(expected, rel=1e-3)


def test_a_new_basis_is_orthonormal_and_keeps_the_values():
    rng = np.random.default_rng(0)
    observations = rng.normal(size=(2000, 6))
    critic = Critic.zero(6, 100, rng).rebased(observations)
    critic = replace(critic, weights=rng.normal(size=100) * (np.arange(100) < 7))
    moved = 0.2 + 1.1 * observations
    rebased = critic.rebased(moved)
    phi = rebased.phi(moved)
    assert phi.T @ phi / len(phi) == pytest.approx(np.eye(100), abs=1e-2)
    values = critic.phi(moved) @ critic.weights
    assert np.std(phi @ rebased.weights - values) < 0.03 * np.std(values)


def test_advantages_stop_at_the_end_of_a_trajectory():
    last = np.array([False, False, True, False, True])
    assert gae(np.array([1.0, 2, 4, 8, 16]), last, 0.5).tolist() == [3, 4, 4, 16, 16]


def test_moments_are_those_of_all_the_observations():
    observations = np.random.default_rng(0).normal(1e6, [1, 0], (50, 2))
    moments = Moments.empty(2).including(observations[:7]).including(observations[7:])
    assert moments.mean == pytest.approx(observations.mean(axis=0))
    assert moments.scale == pytest.approx([observations[:, 0].std(), 1])


def improved(space, advantages_of, max_kl):
    """A policy's outputs before and after a step. Its scaling changes too."""
    rng = np.random.default_rng(0)
    policy = make_policy(2, space, rng)
    policy.weights[1:3] = rng.normal(0, 0.1, policy.weights[1:3].shape)
    observations = rng.normal(0.5, 1.5, (4000, 2))
    before = policy.outputs(observations)
    masks = np.ones(before.shape, bool)
    actions = policy.sample(before, masks, rng)
    log_probs = policy.log_prob(before, masks, actions)
    batch = batch_of(observations, masks=masks, actions=actions, log_probs=log_probs)
    policy.improve(batch, advantages_of(actions), Moments.of(observations), max_kl)
    return policy, before, policy.outputs(observations)


def test_a_softmax_step_favours_the_better_choice_and_has_the_size_asked_for():
    _, before, after = improved(spaces.MultiDiscrete([2, 3]), lambda a: 1.0 * (a[:, 1] == 2), 0.02)
    parts = [
        (special.softmax(before[:, part], axis=1), special.softmax(after[:, part], axis=1))
        for part in (slice(0, 2), slice(2, 5))
    ]
    kl = sum(stats.entropy(old, new, axis=1).mean() for old, new in parts)
    assert kl == pytest.approx(0.02, rel=0.1)
    old, new = parts[1]
    assert (new[:, 2] > old[:, 2]).all()


def test_a_gaussian_step_favours_the_better_action_and_has_the_size_asked_for():
    policy, before, after = improved(spaces.Box(-1, 1, (1,)), lambda a: a[:, 0], 0.02)
    std = np.exp(policy.log_std)
    kl = np.log(std / 0.5) + (0.25 + (after - before) ** 2) / (2 * std**2) - 0.5
    assert kl.mean() == pytest.approx(0.02, rel=0.1)
    assert (after > before).mean() > 0.99


def test_actions_are_drawn_with_the_softmax_of_the_legal_logits():
    rng = np.random.default_rng(0)
    policy = make_policy(1, spaces.Discrete(3), rng)
    outputs = np.tile([0.0, 5.0, np.log(3)], (20_000, 1))
    masks = np.array([True, False, True])
    shares = np.bincount(policy.sample(outputs, masks, rng)[:, 0]) / 20_000
    assert shares == pytest.approx([0.25, 0, 0.75], abs=0.01)


def test_observations_are_encoded_as_gymnasium_flattens_them():
    inner = spaces.Tuple([spaces.MultiBinary(2), spaces.MultiDiscrete([2, 3], start=[1, -1])])
    parts = {"a": spaces.Discrete(3, start=5), "b": spaces.Box(0, 1, (2, 2)), "c": inner}
    space = spaces.Dict(parts, seed=0)
    samples = [space.sample() for _ in range(5)]
    expected = [spaces.flatten(space, sample) for sample in samples]
    np.testing.assert_array_equal(Encoder(space)(samples), expected)
    np.testing.assert_array_equal(Encoder(space)(samples[0]), expected[0])


@pytest.mark.parametrize("total", [1, 100, 500_000, 10**9])
@pytest.mark.parametrize(("n_envs", "n_inputs"), [(1, 4), (3, 4096), (16, 8)])
def test_a_schedule_spends_the_steps_in_batches_of_bounded_size(total, n_envs, n_inputs):
    schedule = UpdateSchedule.of(total, n_envs, n_inputs)
    before_last = (schedule.n_updates - 1) * schedule.n_steps * n_envs
    assert total <= before_last + schedule.steps_after(before_last) * n_envs < total + n_envs
    assert schedule.n_steps * n_envs * n_inputs < 5e6
