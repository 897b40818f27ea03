import io
import json
import pickle
import re
import sys

import gymnasium as gym
import numpy as np
import pytest
from click.testing import CliRunner
from gymnasium import spaces

from benchmarks import trees
from qepi_agents import VI, ApproxPI, Dyna, analyze, compare, evaluate, regret, simplify
from qepi_agents.cli import main
from qepi_agents.common.view import plan_of
from qepi_agents.trees import playing
from qepi_agents.trees.nodes import Condition, Leaf, Split
from qepi_agents.trees.tree import TreePolicy
from qepi_envs import FiniteMDP
from qepi_envs.classic_control import find_builtin
from qepi_envs.simulation.runner import Runner
from tests.mazes import KINDS, Maze
from tests.oracles import CAR
from tests.toy_envs import Rule, Slider

CLIFF = "CliffWalking-v1"


def quiz(answers):
    """One step, which pays for the right answer to a number."""

    def answer(env, state, action):
        return state, float(action == answers[state]), True, False

    def draw(env):
        return int(env.np_random.integers(len(answers)))

    return Rule(answer, spaces.Discrete(len(answers)), spaces.Discrete(max(answers) + 1), draw)


def test_it_finds_the_rule_and_prints_it():
    tree = simplify(VI(quiz([0, 0, 0, 2, 2, 1, 1])).learn(), names=["size"])
    assert tree.n_leaves == 3
    assert tree.predict(np.arange(7))[0].tolist() == [0, 0, 0, 2, 2, 1, 1]
    assert re.search(r"size <= 2:\n    action 0\n", str(tree))
    assert "Mean return 1.00, against the planner's 1.00, in 100 fresh episodes of Rule" in str(
        tree
    )


def test_the_leaves_that_it_asks_for_do():
    planner = VI(quiz([0, 0, 1, 1, 2, 2, 3, 3])).learn()
    with pytest.warns(UserWarning, match="falls short.* 4 leaves would do"):
        assert simplify(planner, max_leaves=2).n_leaves == 2
    assert simplify(planner, max_leaves=4).evaluation.mean == 1


@pytest.mark.filterwarnings("ignore:The tree falls short")
@pytest.mark.slow
def test_more_leaves_are_never_worse_on_the_episodes_that_chose(monkeypatch):
    env = quiz(np.random.default_rng(0).integers(3, size=12).tolist())
    planner, chose = VI(env).learn(), set()
    play = playing.Player.__call__

    def spy(self, roots, seeds, *floor):
        chose.update(seeds)
        return play(self, roots, seeds, *floor)

    monkeypatch.setattr(playing.Player, "__call__", spy)
    found = [simplify(planner, max_leaves=n) for n in (1, 2, 3, 5, 6)]
    means = [evaluate(tree, env, len(chose), min(chose)).mean for tree in found]
    assert means == sorted(means)
    assert means[0] < means[-1]
    assert min(chose) >= 100


@pytest.mark.slow
def test_mountain_car_and_every_tool():
    planner = VI(CAR, grid=128).learn()
    tree = simplify(planner, max_leaves=4, seed=5)
    np.testing.assert_array_equal(tree.evaluation.returns, evaluate(tree, CAR, seed=5).returns)
    assert tree.evaluation.mean > 1.05 * tree.planner_evaluation.mean
    assert "velocity" in str(tree)
    assert all(len(digits.strip("0.")) <= 4 for digits in re.findall(r"[\d.]+", tree.source()))
    assert regret(tree, planner, CAR, 3, 5).policy.mean == tree.evaluation.returns[:3].mean()
    assert analyze(tree, planner).terminated > 0.9
    assert str(pickle.loads(pickle.dumps(tree))) == str(tree)
    row = compare(CAR, {"tree": tree}, seeds=1, n_episodes=3).rows["tree"]
    assert row.mean > -115


@pytest.mark.parametrize("env_id", [CAR, "Pendulum-v1", "Acrobot-v1", "CartPole-v1"])
def test_vectorised_episodes_are_the_real_ones(env_id):
    env = gym.make(env_id)
    plan = plan_of(VI(env, grid=3))
    roots = [Split(Condition(((1, 1.0),), 0.0), Leaf((0,)), Leaf((1,))), Leaf((1,))]
    player = playing.PhysicsPlayer(None, plan, Runner(env), find_builtin(env), 30)
    for root, played in zip(roots, player(roots, range(3)), strict=True):
        real = evaluate(TreePolicy(root, plan.task, False), env, 3, max_steps=30)
        np.testing.assert_allclose(played.returns, real.returns, rtol=1e-4)
        assert len(played.numbers) == real.lengths.sum()


def test_it_keeps_to_the_actions_that_a_bare_mdp_has():
    rewards = [[1, 2, 3], [1, 2, -np.inf], [1, -np.inf, -np.inf], [1, 2, 3]]
    mdp = FiniteMDP.from_arrays([np.zeros((4, 4))] * 3, rewards, substochastic=True)
    planner = VI(mdp).learn()
    tree = simplify(planner)
    assert str(tree).startswith("action 2, or if that is masked, action 1, or if")
    assert evaluate(tree, mdp, 20).mean == evaluate(planner, mdp, 20).mean
    assert analyze(tree, planner).value == pytest.approx(2.25)
    assert tree.predict([0, 1], action_masks=[[1, 1, 0], [1, 0, 0]])[0].tolist() == [1, 0]
    with pytest.raises(ValueError, match="must allow an action"):
        tree.predict(0, action_masks=[0, 0, 0])


def test_many_actions_of_several_parts():
    def pay(env, state, action):
        return state, -float(np.abs(action - [state, 4 - state]).sum()), True, False

    seen, done = spaces.Discrete(3), spaces.MultiDiscrete([5, 5])
    tree = simplify(VI(Rule(pay, seen, done, lambda env: env.np_random.integers(3))).learn())
    assert tree.predict([0, 1, 2])[0].tolist() == [[0, 4], [1, 3], [2, 2]]
    assert "action [1, 3]" in str(tree)


@pytest.mark.slow
def test_a_horizon_and_a_tuple():
    env = gym.wrappers.TimeLimit(Maze(*KINDS["Tuple"]), 16)
    tree = simplify(VI(env, gamma=1).learn(), names=["row", "column"])
    assert tree.evaluation.mean == tree.planner_evaluation.mean
    assert tree.evaluation.terminated == 1


@pytest.mark.slow
def test_a_tree_takes_raw_observations_under_vec_normalize():
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def hover(env, x, action):
        x = np.clip(x + 1.0 * (action - 1), 100, 110)
        return x, -abs(x - 107), False, False

    def make():
        shown = spaces.Box(100, 110, (1,), np.float64)
        env = Rule(hover, shown, spaces.Discrete(3), lambda env: 100.0, np.atleast_1d)
        return gym.wrappers.TimeLimit(env, 12)

    venv = VecNormalize(DummyVecEnv([make]))
    tree = simplify(VI(venv).learn())
    assert tree.evaluation.mean == evaluate(tree, venv, 1).mean == -21
    assert "10" in tree.source()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dyna_steps_its_real_environment_only_if_that_is_passed():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(CLIFF, max_episode_steps=15))
    agent = Dyna(env, seed=0).learn(600)
    episodes = env.episode_count
    agent.save(buffer := io.BytesIO())
    for each in agent, Dyna.load(buffer):
        assert "the learned environment" in str(simplify(each, max_leaves=1))
    assert env.episode_count == episodes
    assert simplify(agent, env, max_leaves=1).measured_on == CLIFF
    assert env.episode_count > episodes


@pytest.mark.slow
def test_a_tree_from_few_logged_starts_holds_from_others(monkeypatch):
    monkeypatch.setattr(sys.modules[simplify.__module__], "_FRESH_EPISODES", 4)
    agent = Dyna(gym.make("Pendulum-v1", max_episode_steps=80), seed=0).learn(400)
    tree = simplify(agent, max_leaves=5)
    assert "(5 logged starts)" in str(tree)
    assert "angle" not in str(tree)  # its numbers are observed, and have names of their own
    real, planned = (evaluate(each, "Pendulum-v1", 20).mean for each in (tree, agent))
    assert real > 1.25 * planned  # both are costs


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    VI(gym.make(CLIFF, max_episode_steps=20)).learn().save(tmp_path / "cliff")
    for options, expected in (["--names", "cell"], "if cell"), (["--source", "c"], "int policy("):
        with pytest.raises(SystemExit, match="0"):
            main(["simplify", str(tmp_path / "cliff"), *options])
        assert capsys.readouterr().out.startswith(expected)


@pytest.mark.slow
def test_bad_input():
    planner = VI(Slider(), grid=11).learn()
    for options, message in [
        ({"max_leaves": 0}, "max_leaves"),
        ({"seed": -1}, "seed"),
        ({"names": "x"}, "names must list 1"),
        ({"names": ["x", "y"]}, "names must list 1"),
        ({"names": [3]}, "names must list 1"),
        ({"env": CAR}, "observation_space"),
    ]:
        with pytest.raises(ValueError, match=message):
            simplify(planner, **options)
    with pytest.raises(RuntimeError, match="learn"):
        simplify(VI(CLIFF))
    with pytest.raises(TypeError, match="needs the tables"):
        simplify(lambda observation: 0)
    with pytest.raises((TypeError, RuntimeError), match=r"tables|learn"):
        simplify(ApproxPI(CAR))
    with pytest.raises(ValueError, match="compare up to"):
        simplify(VI(Maze(*KINDS["Dict"])).learn())
    planner.save(buffer := io.BytesIO())
    with pytest.raises(ValueError, match="Pass env"):
        simplify(VI.load(buffer))
    tree = simplify(VI.load(buffer), Slider())
    for observation, message in ([np.nan], "NaN"), (Slider().reset(), "without the info"):
        with pytest.raises(ValueError, match=message):
            tree.predict(observation)
    with pytest.raises(ValueError, match="language"):
        tree.source("rust")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_benchmark(tmp_path):
    options = ["--env", "CartPole-v1", "--tiny", "--workers", "0", "--out", str(tmp_path)]
    assert CliRunner().invoke(trees.main, options, catch_exceptions=False).exit_code == 0
    (row,) = json.loads((tmp_path / "trees.json").read_text())["summary"]
    assert row["tree"] > 100
    assert row["leaves"] <= 4
