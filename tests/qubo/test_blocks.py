"""Forming blocks, and validating the answers for them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from qepi_agents.qubo.blocks import Blocks, assign_slots, form_blocks
from qepi_agents.qubo.correction import Correction, Levels
from qepi_envs.mdp.finite import store_of
from tests.oracles import KINDS, matrices, random_mdp


class Middle:
    """A generator with no randomness."""

    def uniform(self, low, high, size):
        return np.full(size, (low + high) / 2)


def blocks_of(seed, kind, most=8):
    rng, mdp = np.random.default_rng(seed), random_mdp(seed, 30, kind)
    residuals = rng.random(30) ** 3
    return (
        mdp,
        residuals,
        form_blocks(store_of(mdp), np.zeros(30, int), 0.9, residuals, 0.1, most, rng),
    )


def bits(*levels):
    levels = np.array(levels)
    return np.concatenate([levels % 2, levels >= 2, levels >= 4, levels >= 6])[None]


@given(st.integers(0, 999), st.sampled_from(KINDS), st.integers(1, 16))
def test_blocks_are_parts_of_the_linear_system(seed, kind, most):
    mdp, residuals, blocks = blocks_of(seed, kind, most)
    assert set(np.flatnonzero(residuals > 0.1)) <= set(blocks.states)
    assert len(set(blocks.states)) == len(blocks.states)
    assert blocks.sizes.max() <= most
    blocks = blocks.select(np.arange(len(blocks.sizes))[::-2])
    matrix = np.eye(30) - 0.9 * matrices(mdp)[0].toarray()
    found = np.linalg.solve(np.eye(len(blocks.states)) - blocks.coupling, blocks.residuals)
    expected = [
        np.linalg.solve(matrix[np.ix_(states, states)], residuals[states])
        for states in np.split(blocks.states, blocks.starts[1:])
    ]
    np.testing.assert_allclose(found, np.concatenate(expected))


@given(st.integers(0, 999), st.sampled_from(KINDS), st.integers(2, 6))
def test_the_solution_of_a_qubo_is_in_range(seed, kind, n_bits):
    blocks, levels = blocks_of(seed, kind)[2], Levels(n_bits)
    correction = Correction(blocks, levels, Middle())
    target = blocks.residuals / blocks.spread(levels.reach * blocks.peak(blocks.residuals))
    assert np.linalg.solve(correction.matrix.toarray(), target).max() <= 1 + 1e-9


@pytest.mark.parametrize("coupling", [[[0, 0.9], [0, 0]], [[0, 0.999], [0.999, 0]]])
def test_every_answer_is_discarded_or_barely_trimmed(coupling):
    residuals, coupling = np.array([0.0, 7 / 1.8]), np.array(coupling)  # so that a level is 1
    blocks = Blocks(np.arange(2), np.array([2]), residuals, sparse.csr_array(coupling))
    correction, kept = Correction(blocks, Levels(4), Middle()), []
    qubo = correction.qubo().bqm()
    for answer in itertools.product(range(8), repeat=2):
        result = correction.validate(bits(*answer))
        assert (result.trimmed <= residuals + coupling @ result.trimmed).all()
        if result.accepted[0]:
            kept.append(answer)
            np.testing.assert_allclose(result.decoded, answer)
            assert (np.abs(result.decoded - result.trimmed - 1) <= 1).all()
            assert qubo.energies(bits(*answer))[0] <= 0.4 * qubo.offset
        else:
            assert not result.trimmed.any()
    assert (4, 4) in kept
    assert not {(0, 0), (1, 1), (7, 0), (0, 7)} & set(kept)


def test_each_block_takes_its_own_best_read():
    blocks = Blocks(np.arange(2), np.ones(2, int), np.full(2, 7 / 1.8), sparse.csr_array((2, 2)))
    result = Correction(blocks, Levels(4), Middle()).validate(np.vstack([bits(3, 0), bits(7, 4)]))
    np.testing.assert_allclose(result.decoded, [3, 4])


@given(st.lists(st.integers(1, 16), min_size=1, max_size=60))
def test_no_slot_overflows(sizes):
    room = np.array([16, 16, 5])
    calls, slots = assign_slots(np.array(sizes), room)
    used = np.zeros((calls.max() + 1, 3))
    np.add.at(used, (calls, slots), sizes)
    assert (used <= room).all()
    assert used.any(axis=1).all()
