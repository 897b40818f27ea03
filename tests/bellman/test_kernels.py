"""Every compiled kernel against plain NumPy or SciPy."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from qepi_envs import GridMDPWrapper, compiling
from qepi_envs.bellman import backup, blur, soft, sweeps
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.mdp import lookup
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.grid import Grid
from tests.oracles import lp_values, matrices, random_mdp
from tests.toy_envs import Drifter, Slider

SHAPES = [((37,), ()), ((9,), (0,)), ((7, 35), (0,)), ((3, 2, 5), (2,)), ((3, 5, 2, 7), (0, 1))]


@pytest.fixture(params=[*SHAPES, "noisy", "table"], ids=str, scope="module")
def mdp(request):
    if request.param == "table":
        return random_mdp(0, 45, "terminal")
    if request.param == "noisy":
        return GridMDPWrapper(Slider(noise=0.1), 19, samples=3).mdp
    shape, wraps = request.param
    env = Drifter(len(shape), wraps)
    return GridMDPWrapper(env, shape, periodic=wraps, actions=3, dynamics=env.dynamics).mdp


@pytest.fixture(autouse=True)
def split_all_work(monkeypatch):
    monkeypatch.setattr(compiling, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(compiling, "thread_count", lambda: 3)


def plain_q(mdp, values):
    return mdp.rewards + 0.9 * np.column_stack([matrix @ values for matrix in matrices(mdp)])


@pytest.mark.slow
def test_backups(mdp):
    model, values = store_of(mdp).arrays, np.random.default_rng(0).normal(size=mdp.n_states)
    q = plain_q(mdp, values)
    np.testing.assert_allclose(backup.action_values(model, 0.9, values, np.empty_like(q)), q)
    assert backup.residual(model, 0.9, values, Tolerance(0.0, 0.0)) == (
        pytest.approx(abs(q.max(axis=1) - values).max()),
        False,
    )
    assert backup.lower_bound(model, 0.9) == pytest.approx(10 * min(0, mdp.rewards.max(1).min()))

    policy = np.ones(mdp.n_states, np.int32)
    switch = q.max(axis=1) > q[:, 1] + 0.2
    switches, residuals = backup.improve(model, 0.9, values, policy, Tolerance(0.2, 0.2))
    assert switches == switch.sum()
    assert (policy[~switch] == 1).all()
    np.testing.assert_allclose(residuals, np.where(switch, q.max(axis=1), q[:, 1]) - values)


@pytest.mark.slow
@pytest.mark.parametrize("direction", [1, -1])
def test_a_sweep_is_gauss_seidel(mdp, direction):
    model, values = store_of(mdp).arrays, np.random.default_rng(0).normal(size=mdp.n_states)
    expected, dense = values.copy(), np.array([matrix.toarray() for matrix in matrices(mdp)])
    for state in range(mdp.n_states)[::direction]:
        expected[state] = (mdp.rewards[state] + 0.9 * dense[:, state] @ expected).max()
    strips = sweeps.schedule(model)
    strips.flow[:] = 0
    backup.sweep_strips(model, 0.9, values, strips, direction, Tolerance(0.0, 0.0))
    np.testing.assert_allclose(values, expected)


def test_skipping_strips_loses_nothing(mdp):
    model, values = store_of(mdp).arrays, np.zeros(mdp.n_states)
    strips, direction = sweeps.schedule(model), 1
    while strips.stale.any():
        backup.sweep_strips(model, 0.9, values, strips, direction, Tolerance(1e-9, 1e-9))
        direction = -direction
    np.testing.assert_allclose(values, lp_values(mdp, 0.9), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("shape", "wraps"), [*SHAPES, ((70, 67), (1,)), ((2, 1100), ())])
def test_blur(shape, wraps, dtype):
    tables = np.random.default_rng(0).random((2, *shape))
    for axis in wraps:  # the two ends are one point
        np.moveaxis(tables, axis + 1, 0)[-1] = np.moveaxis(tables, axis + 1, 0)[0]
    sigmas, expected = [2.6, 0.7, 0, 1][: len(shape)], tables
    for axis, sigma in enumerate(sigmas, start=1):
        length = shape[axis - 1]
        if sigma and axis - 1 in wraps:
            ring = expected.take(range(length - 1), axis)
            ring = ndimage.gaussian_filter1d(ring, sigma, axis, mode="wrap")
            expected = ring.take(range(length), axis, mode="wrap")
        elif sigma:
            expected = ndimage.gaussian_filter1d(expected, sigma, axis, mode="nearest")
    tables = tables.astype(dtype)
    blur.blur(tables, [blur.gaussian_taps(sigma, 4) for sigma in sigmas], wraps)
    np.testing.assert_allclose(tables, expected, atol=20 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_maximise():
    rng = np.random.default_rng(0)
    q, more, values = rng.random((3, 4001)), rng.random((3, 4001), np.float32), rng.random(4001)
    best, before, change = (q + more).max(axis=0), values.copy(), np.empty(4001, np.float32)
    assert soft.maximise(q, more, values, change) == np.abs(best - before).max()
    np.testing.assert_array_equal(values, best)
    np.testing.assert_allclose(change, best - before, rtol=1e-6)


@pytest.mark.parametrize(("shape", "wraps"), SHAPES)
def test_lookup(shape, wraps):
    rng, ndim = np.random.default_rng(0), len(shape)
    grid = Grid.of(shape, [0] * ndim, [2] * ndim, wraps)
    q, points = rng.random((*shape, 4)), rng.uniform(-1, 3, (200, ndim))
    inside = np.where(np.isin(range(ndim), wraps), points % 2, points.clip(0, 2))
    expected = RegularGridInterpolator([grid.ticks(k) for k in range(ndim)], q)(inside)
    found = np.empty(200, np.int64)
    lookup.best_actions(q.reshape(-1, 4), grid.axes, 0, points, found)
    np.testing.assert_array_equal(found, expected.argmax(axis=1))
