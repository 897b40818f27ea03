import io
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from qepi_agents import VI, Dyna, plot, simplify
from qepi_agents.plotting.plane import Plane
from qepi_envs import GridMDPWrapper
from tests.mazes import KINDS, Maze
from tests.oracles import CAR, TAXI, coarse
from tests.toy_envs import Drifter, Rule, Slider


def test_a_plane_is_the_chosen_slice():
    agent = VI("CartPole-v1", grid=(3, 5, 7, 4), gamma=0.8).learn()
    plane = Plane.of(agent, (2, 1), {0: 2.0, 3: -3.5})
    np.testing.assert_array_equal(plane.values, agent.values[2, :, :, 0].T)
    np.testing.assert_array_equal(plane.choices, agent.greedy_actions[2, :, :, 0].T)


@pytest.mark.slow
def test_a_notebook_can_show_it_and_the_environment_is_left_alone():
    env = gym.make(CAR)
    figure = plot(VI(env, grid=32).learn())
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "return -1" in figure.get_suptitle()
    assert not hasattr(env.unwrapped, "state")


@pytest.mark.slow
def test_a_scalar_observation():
    env = gym.wrappers.ReshapeObservation(Slider(), ())
    assert plot(VI(env, grid=21).learn()).axes[1].get_legend() is not None


@pytest.mark.slow
def test_one_axis():
    agent = VI(Slider(), grid=21).learn()
    policy, value = plot(agent).axes
    np.testing.assert_array_equal(policy.lines[0].get_ydata(), agent.greedy_actions)
    np.testing.assert_array_equal(value.lines[0].get_ydata(), agent.values)


@pytest.mark.parametrize(
    ("env_id", "options", "steps"),
    [("CliffWalking-v1", {}, 13), ("FrozenLake8x8-v1", {"is_slippery": False}, 14)],
)
def test_following_the_arrows_leads_to_the_goal(env_id, options, steps):
    env = gym.make(env_id, **options)
    VI(env).learn().save(buffer := io.BytesIO())
    (arrows,) = plot(VI.load(buffer)).axes[0].collections
    moves = dict(zip(map(tuple, arrows.XY), zip(arrows.U, arrows.V, strict=True), strict=True))
    cell = (0, 3) if steps == 13 else (0, 0)
    for _ in range(steps):
        cell = tuple(np.add(cell, moves[cell]))
    assert cell == ((11, 3) if steps == 13 else (7, 7))


@pytest.mark.slow
def test_states_with_no_layout_are_refused():
    with pytest.raises(ValueError, match="no layout"):
        plot(VI(TAXI).learn())


def test_the_episode_is_drawn_to_its_last_cell():
    (line,) = plot(VI("CliffWalking-v1").learn()).axes[0].lines
    assert line.get_xydata()[[0, -1]].tolist() == [[0, 3], [11, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["MultiDiscrete", "Tuple", "integer Box, too wide"])
def test_two_integer_axes_show_the_distance_to_the_goal_and_the_wall(kind):
    VI(env := Maze(*KINDS[kind])).learn().save(buffer := io.BytesIO())
    _, value, *_ = plot(VI.load(buffer), env).axes
    shown = value.images[0].get_array().T
    np.testing.assert_array_equal(shown.mask, env.walls)
    assert shown[0, 0] == pytest.approx(-sum(0.99**t for t in range(15)), abs=1e-3)
    assert shown[4, 0] == pytest.approx(-1, abs=1e-3)
    assert value.lines[0].get_xydata()[[0, -1]].tolist() == [[0, 0], [5, 0]]


def test_a_functions_losses_on_integer_axes():
    env = gym.wrappers.TimeLimit(Maze(*KINDS["Tuple"]), 20)
    where, what, *_ = plot(VI(env).learn(), policy=lambda cell: 1).axes
    assert what.collections[0].get_offsets()[0].tolist() == [1, 0]  # it walks into the wall
    assert where.get_xlabel() == "observation[0]"


@pytest.mark.slow
@coarse
def test_the_slice_goes_through_the_episode():
    env = gym.wrappers.TimeLimit(Drifter(3), 5)
    agent = VI(
        GridMDPWrapper(env, 11, actions=2, dynamics=env.unwrapped.dynamics), gamma=0.5
    ).learn()
    vertex = round(10 * env.reset(seed=2)[0][2])
    assert vertex != 5
    shown = plot(agent, seed=2).axes[1].images[0].get_array()
    np.testing.assert_array_equal(shown.T, agent.values[:, :, vertex])


def legend_of(figure):
    return " ".join(text.get_text() for text in figure.legends[0].get_texts())


def noisy_walk(names=("a", "b")):
    """It stays on or above the diagonal of a small square, and is paid for the first number."""

    def move(env, cell, action):
        first = int(np.clip(cell[0] + action - (env.np_random.random() < 0.3), 0, 2))
        return (first, max(first, int(env.np_random.integers(3)))), float(first), False, False

    shown = gym.spaces.Dict(dict.fromkeys(names, gym.spaces.Discrete(3)))
    env = Rule(move, shown, None, lambda env: (0, 0), lambda c: dict(zip(names, c, strict=True)))
    return gym.wrappers.TimeLimit(env, 30)


@pytest.mark.slow
def test_a_noisy_task_shows_where_time_goes_and_every_mark_is_explained():
    env = noisy_walk(("$5_$10", "cost $5 or $10"))
    agent = VI(env).learn()
    figure = plot(agent)
    policy = figure.axes[0]
    (rings,) = policy.collections
    assert not policy.lines
    assert rings.get_offsets()[rings.get_sizes().argmax()].tolist() == [2, 2]
    assert "time spent" in legend_of(figure)
    assert "never occurred" in legend_of(figure)
    assert "in 20 episodes" in figure.get_suptitle()
    losses = plot(agent, policy=lambda _: 0)
    assert not losses.axes[0].lines
    assert all(word in losses.get_supxlabel() for word in ("Hatched", "rings", "dot's"))
    for each in figure, losses:
        assert each._repr_png_()
        assert not each.axes[0].yaxis.label.get_parse_math()


@pytest.mark.slow
def test_a_slippery_lake_and_a_noisy_line_have_rings():
    assert "rings" in plot(VI("FrozenLake-v1").learn()).axes[0].get_xlabel()
    agent = VI(Slider(), grid=21).learn()
    assert len(plot(agent, Slider(noise=0.02)).axes[1].collections) == 1


@pytest.mark.slow
def test_a_trees_regions_are_its_actions():
    planner = VI(env := Maze(*KINDS["MultiDiscrete"])).learn()
    tree = simplify(planner, gym.wrappers.TimeLimit(env, 20), names=["row", "column"])
    figure = plot(tree, env, axes=(1, 0))
    cells = np.indices((6, 6)).reshape(2, -1).T
    shown = figure.axes[0].images[0].get_array()
    np.testing.assert_array_equal(shown, tree.predict(cells)[0].reshape(6, 6))
    assert figure.axes[0].get_xlabel() == "column"
    assert "borders" in legend_of(figure)
    assert "borders" in plot(planner, policy=tree).get_supxlabel()


@pytest.mark.slow
def test_a_trees_regions_on_a_line_and_on_a_map():
    assert plot(simplify(VI(Slider(), grid=11).learn())).axes[0].lines[0].get_ydata().min() == 2
    tree = simplify(VI(gym.make("CliffWalking-v1", max_episode_steps=20)).learn())
    assert plot(tree).axes[0].images[0].get_array().max() == tree.n_leaves


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
def test_a_dyna_shows_its_real_steps():
    agent = Dyna("Pendulum-v1", planner=partial(VI, grid=9), seed=0).learn(200)
    figure = plot(agent)
    (dots,) = (line for line in figure.axes[1].lines if "real steps" in line.get_label())
    np.testing.assert_allclose(dots.get_ydata(), agent.transitions["observations"][:, 2], atol=1e-5)
    assert "Dyna, 9x9 grid, on the learned environment" in figure.get_suptitle()
    assert "on Pendulum-v1" in plot(agent, "Pendulum-v1").get_suptitle()


def test_a_dyna_on_a_map_counts_its_real_steps():
    panel = plot(Dyna(gym.make("CliffWalking-v1", max_episode_steps=20), seed=0).learn(200)).axes[0]
    assert sum(int(text.get_text()) for text in panel.texts if text.get_text().isdigit()) == 200
