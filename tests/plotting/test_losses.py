import io

import gymnasium as gym
import numpy as np
import pytest

from qepi_agents import VI, plot, regret
from tests.evaluation.test_regret import CLIFF, along_the_top, along_the_velocity, rule
from tests.oracles import CAR
from tests.toy_envs import Slider


@pytest.mark.slow
def test_on_a_plane_the_shades_hold_the_losses_and_the_dots_are_the_mistakes():
    planner = VI(CAR, grid=32).learn()
    figure = plot(planner, axes=(1, 0), policy=along_the_velocity)
    result, (where, what) = regret(along_the_velocity, planner, CAR, 20), figure.axes[:2]
    total = sum(each.loss for each in result.mistakes) / 20
    assert where.collections[0].get_array().data.sum() == pytest.approx(total)
    places = [each.observation[::-1] for each in result.mistakes]
    np.testing.assert_allclose(what.collections[0].get_offsets(), places)
    assert f"{result.gap:.2f} less" in figure.get_suptitle()
    assert "disagree" in figure.get_supxlabel()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_on_a_map_the_two_needless_steps_up_are_marked():
    panel = plot(VI(CLIFF).learn(), policy=along_the_top).axes[0]
    assert np.flatnonzero(panel.images[0].get_array().filled(0)).tolist() == [12, 24]
    _, better, taken = panel.collections
    assert taken.XY.tolist() == better.XY.tolist() == [[0, 1], [0, 2]]
    assert (taken.V.tolist(), better.U.tolist()) == ([-1, -1], [1, 1])


@pytest.mark.slow
def test_along_a_line():
    dawdling = rule(lambda observation: 2 if observation[0] < 0.5 else 1)
    env = gym.wrappers.TimeLimit(Slider(), 20)
    bars = plot(VI(env, grid=21).learn(), policy=dawdling).axes[0].patches
    assert min(bar.get_x() for bar in bars if bar.get_height()) == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "grid"), [(CLIFF, None), (Slider(), 21), ("Pendulum-v1", 9), ("CartPole-v1", 3)]
)
def test_a_policy_with_no_mistakes(env, grid):
    planner = VI(env, grid=grid).learn()
    assert "VI earns 0.00 less" in plot(planner, policy=planner).get_suptitle()


@pytest.mark.slow
def test_with_nowhere_to_play():
    VI(Slider(), grid=21).learn().save(buffer := io.BytesIO())
    with pytest.raises(ValueError, match="Pass env"):
        plot(VI.load(buffer), policy=along_the_top)
