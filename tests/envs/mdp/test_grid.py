import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from qepi_envs import GridMDPWrapper
from qepi_envs.mdp.grid import Grid


def test_hopping_is_the_papers_table():
    grid = Grid.of(3, [0, 10], [2, 30])
    vertices, chances = grid.vertex_weights(*grid.locate(np.array([[1.25, 17.5]])))
    assert vertices.tolist() == [[3, 4, 6, 7]]
    x, y = 0.25, 0.75
    assert chances.tolist() == [[(1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y]]


@given(st.lists(st.integers(2, 6), min_size=1, max_size=4), st.sampled_from(["linear", "nearest"]))
def test_hopping_interpolates_as_scipy_does(shape, method):
    rng = np.random.default_rng(0)
    grid = Grid.of(shape, [-1] * len(shape), np.arange(len(shape)) + 1)
    table, points = rng.random(shape), rng.uniform(-2, 5, (50, len(shape)))
    hopping = "stochastic" if method == "linear" else method
    vertices, chances = grid.vertex_weights(*grid.locate(points, hopping))
    scipy = RegularGridInterpolator([grid.ticks(k) for k in range(grid.ndim)], table, method)
    expected = scipy(points.clip(grid.low, grid.high))
    np.testing.assert_allclose((table.ravel()[vertices] * chances).sum(axis=1), expected, atol=1e-6)


def test_a_periodic_axis_wraps():
    corners, fractions = Grid.of(5, [0], [4], periodic=[0]).locate(np.array([[-0.25], [9.5]]))
    assert (corners.tolist(), fractions.ravel().tolist()) == ([3, 1], [0.75, 0.5])


def test_vertices_are_in_c_order_with_the_ends():
    expected = [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2]]
    assert Grid.of((2, 3), [0, 0], [1, 2]).vertices().tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": 1}, "at least 2"),
        ({"grid": 2.5}, "an integer"),
        ({"grid": "64"}, "an integer"),
        ({"grid": (4, 4, 4)}, "3 entries, but the state has 2"),
        ({"hopping": "snap"}, "stochastic"),
        ({"bounds": ([1, 1], [0, 2])}, "low < high"),
        ({"bounds": [1, 2, 3]}, "bounds must be"),
        ({"bounds": ([0], [1])}, "2 numbers, but bounds has 1"),
        ({"periodic": [2]}, "from 0 to 1"),
        ({"samples": 0}, "samples"),
        ({"actions": 5}, "Box action"),
    ],
)
def test_bad_options_are_refused(car, options, message):
    with pytest.raises(ValueError, match=message):
        GridMDPWrapper(car, **options)


def test_a_huge_grid_is_refused_with_the_estimate(car):
    with pytest.raises(MemoryError, match=r"48,000\.0 GB"):
        GridMDPWrapper(car, grid=10**6)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_the_wrapper_steps_like_its_environment(car):
    wrapped = GridMDPWrapper(gym.make("MountainCar-v0"), grid=4)
    check_env(wrapped, skip_render_check=True)
    assert (wrapped.reset(seed=3)[0] == car.reset(seed=3)[0]).all()
    assert (wrapped.step(2)[0] == car.step(2)[0]).all()
    assert gym.make(wrapped.spec).mdp.grid.shape == (4, 4)
