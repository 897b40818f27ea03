import json
import re
import shlex
import shutil
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest
from PIL import Image

from qepi_agents import QEPI, VI, ApproxPI, SoftVI, demo, evaluate
from qepi_agents.cli import main
from qepi_agents.cli.environments import find_env
from tests.oracles import CAR, coarse
from tests.toy_envs import Slider


@pytest.fixture
def qepi(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, fails=False):
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(command))
        assert bool(ending.value.code) == fails
        printed = capsys.readouterr()
        return printed.err if fails else printed.out

    return run


@coarse
@pytest.mark.parametrize(
    ("grid", "shape"), [("9", (9, 9)), ("9x8", (9, 8)), ("9X8", (9, 8)), ("9,8", (9, 8))]
)
def test_train_and_evaluate(qepi, grid, shape):
    qepi(f"train mountaincar-V0 --algo SoftVI --sigma 0.2 --grid {grid} --out runs/car")
    agent = SoftVI.load("runs/car")
    assert agent.values.shape == shape
    expected = evaluate(agent, CAR, 2, seed=5)
    report = json.loads(qepi("evaluate runs/car --episodes 2 --seed 5 --json"))
    assert report["returns"] == expected.returns.tolist()
    assert f"{expected.mean:.2f}" in qepi("evaluate runs/car.zip --episodes 2 --seed 5")


@pytest.mark.slow
@coarse
def test_evaluate_remakes_the_environment_as_it_was(qepi, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    VI(gym.make("FrozenLake-v1", is_slippery=False)).learn().save("lake")
    assert json.loads(qepi("evaluate lake --json"))["mean"] == 1
    VI(gym.make(CAR, max_episode_steps=3), grid=4).learn().save("car")
    assert json.loads(qepi("evaluate car --json --render --episodes 1"))["mean"] == -3
    VI(gym.wrappers.ClipReward(gym.make(CAR), -0.5, 0), grid=4).learn().save("clipped")
    assert "ClipReward" in qepi("evaluate clipped", fails=True)


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(
    ("env_id", "options"),
    [(CAR, ""), ("Pendulum-v1", ""), ("Acrobot-v1", "--axes 2,0 --at 1=0.5")],
)
def test_plot(qepi, env_id, options):
    qepi(f"train {env_id} --grid 5 --gamma 0.8 --out agent")
    qepi(f"plot agent {options}")
    with Image.open("agent.png") as picture:
        assert picture.width == 1000


@pytest.mark.parametrize("env_id", ["CliffWalking-v1", "CartPole-v1"])
def test_video(qepi, env_id):
    VI(gym.make(env_id, max_episode_steps=13)).learn().save("agent")
    assert json.loads(qepi("evaluate agent --episodes 2 --video film.gif --json"))["episodes"] == 2
    with Image.open("film.gif") as film:
        assert 14 < film.n_frames <= 28


def test_an_unregistered_environment_says_how_to_name_it(qepi):
    spec = gym.envs.registration.EnvSpec("elsewhere/Slider-v0", Slider)
    VI(gym.make(spec), grid=21).learn().save("slider")
    assert "--env module:elsewhere/Slider-v0" in qepi("evaluate slider", fails=True)


def test_resources(qepi):
    paper = " ".join(qepi("resources --grid 4 --method paper").split())
    assert "variables 160" in paper
    assert "fits Advantage yes fits Advantage2 no" in paper
    assert "fits Advantage2 yes" in " ".join(qepi("resources").split())


@pytest.mark.slow
@coarse
def test_the_demo_shows_that_4x4_fails_unless_actions_are_held(qepi, monkeypatch):
    def smaller(name, make, repeat):
        brief = {"n_updates": 5, "sampler_kwargs": {"num_reads": 5}}
        options = brief if "paper" in name else {"grid": 16} if repeat == 1 else {}
        options |= {"sigma": 0.2} if name == "SoftVI" else {}
        return name, partial(make, **options), repeat

    monkeypatch.setattr(demo, "_AGENTS", [smaller(*row) for row in demo._AGENTS])
    printed = qepi("demo --episodes 2")
    reached = re.findall(r"(\d+) +-[\d.]+ +(\d+)%", printed)
    assert reached == [*[("1", "100")] * 3, ("8", "100"), ("1", "0"), ("16", "100")]
    assert "QEPI (paper) with repeat=1 does not reach the flag: its 4x4 grid" in printed


@coarse
def test_repeat(qepi):
    qepi(f"train {CAR} --algo qepi --grid 6 --repeat 8 --out car")
    expected = VI(CAR, grid=6, repeat=8).learn()
    assert QEPI.load("car").values == pytest.approx(expected.values, abs=2e-3)
    assert json.loads(qepi("evaluate car --episodes 1 --json"))["terminated"] == 1
    report = QEPI(CAR, grid=6, repeat=8).resources()
    assert qepi("resources --grid 6 --repeat 8").strip() == str(report)


def test_an_interrupted_training_is_kept(qepi, monkeypatch):
    def interrupted(self, learn=QEPI.learn, **options):
        learn(self, callback=lambda *_: False)
        raise KeyboardInterrupt

    monkeypatch.setattr(QEPI, "learn", interrupted)
    qepi(f"train {CAR} --algo qepi --grid 4 --out car", fails=True)
    assert QEPI.load("car-unfinished").sampler_calls == 1


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train MountainKar-v0", "MountainCar"),
        (f"train {CAR} --grid 64by48", "64x48"),
        (f"train {CAR} --grid 1", "at least 2"),
        (f"train {CAR} --grid 999999", "GB"),
        (f"train {CAR} --algo ppo", "softvi"),
        (f"train {CAR} --sigma 2", "--algo softvi"),
        (f"train {CAR} --grid 4 --out car.zip/inside", "car.zip"),
        (f"train {CAR} --repeat 0", "repeat"),
        (f"train {CAR} --repeat 2 --horizon 9", "repeat does not work with a horizon"),
        ("resources FrozenLake-v1 --repeat 2", "Leave repeat out"),
        ("train Blackjack-v1 --algo softvi", "A grid covers a Box"),
        ("evaluate car --video car.mp4", "car.gif"),
        ("evaluate nothing", "no saved agent"),
        ("evaluate car --env Pendulum-v1", "other observations"),
        ("plot car --axes 0,2", "two different axes"),
        ("train FrozenLake-v1 --out ~no-such-user/x", "home folder"),
        ("export car --out car.zip", "car.zip.onnx"),
        (f"compare {CAR} --algos vi,trpo", "softvi"),
        (f"compare {CAR} --algos ppo --grid 4", "--grid needs a planner"),
        (f"compare {CAR} --algos vi --out car.zip", "car.zip"),
        (f"compare {CAR} --hyperparams gamma=0.9", "as in ppo.gamma=0.9"),
        (f"compare {CAR} --hyperparams ppo.gama=0.9", "ppo has no option gama"),
        (f"compare {CAR} --env-kwargs wind=1", "wind"),
        (f"compare {CAR} --env-kwargs wind", "NAME=VALUE"),
        ("compare nowhere:Task", "No module named 'nowhere'"),
        ("compare some/where.py:Task", "write where:Task"),
        ("plot car --at 1", "AXIS=VALUE"),
        ("plot car --out car.bad", "not supported"),
    ],
)
def test_a_users_error_is_one_line(qepi, command, message):
    VI(CAR, grid=4).learn().save("car")
    (line,) = qepi(command, fails=True).splitlines()
    assert line.startswith("error: ")
    assert message in line


@pytest.mark.parametrize("env_id", ["MiniGrid-Empty-5x5-v0", "seals/CliffWorld7x4-v0"])
def test_an_unknown_id_names_the_form_that_imports_its_package(qepi, env_id):
    assert f"module:id: some_package:{env_id}" in qepi(f"train {env_id}", fails=True)


def test_an_approximate_agent_is_trained_and_evaluated_but_not_drawn(qepi):
    command = "train CartPole-v1 --algo ApproxPI --timesteps 3000 --seed 0 --out pole"
    assert "3008 steps" in qepi(command)
    report = json.loads(qepi("evaluate pole --episodes 2 --json"))
    assert report["algorithm"] == "ApproxPI"
    same = ApproxPI("CartPole-v1", seed=0).learn(3000)
    assert report["mean"] == evaluate(same, "CartPole-v1", 2).mean
    assert "no tables" in qepi("plot pole", fails=True)
    assert "--grid needs --algo vi or" in qepi("train x --algo approxpi --grid 4", fails=True)
    assert "--timesteps needs --algo approxpi" in qepi("train x --timesteps 4", fails=True)
    printed = qepi("resources CartPole-v1 --algo approxqepi --features 10 --bits 3")
    assert re.search(r"variables +30\n", printed)


def test_names_with_a_dot_and_folders_get_the_files_that_were_meant(qepi):
    for command in [
        "TRAIN FrozenLake-v1 --out lake_g0.9",
        "train FrozenLake-v1 --out lake_g0.99.zip",
        "train FrozenLake-v1 --out runs/",
        "train FrozenLake-v1 --out .",
        "plot lake_g0.9",
        "export lake_g0.9",
        "export lake_g0.99",
        "export runs/vi-FrozenLake-v1.zip --out models/",
    ]:
        qepi(command)
    assert {str(path) for path in Path().rglob("*") if path.is_file()} == {
        *("lake_g0.9", "lake_g0.9.png", "lake_g0.9.onnx", "lake_g0.99.zip", "lake_g0.99.onnx"),
        *("vi-FrozenLake-v1.zip", "runs/vi-FrozenLake-v1.zip", "models/vi-FrozenLake-v1.onnx"),
    }


@pytest.mark.slow
@coarse
def test_compare_says_which_settings_ppo_has_and_resumes(qepi):
    command = "compare cartpole-v1 --algos VI,ppo,dqn --grid 3 --timesteps 8 --seeds 1 --episodes 1"
    printed = qepi(f"{command} --out pole")
    assert "ppo has RL Zoo's tuned settings" in printed
    assert "dqn has only stock settings" in printed
    rows = json.loads(Path("pole/compare.json").read_text())["rows"]
    assert rows["ppo"]["steps"] == 8 * 32
    assert Path("pole/compare.png").exists()
    assert "grid=3 for vi" in qepi(f"{command} --out pole --grid 4", fails=True)


@pytest.fixture
def mine(qepi, monkeypatch):
    """A user's module in the current folder, and a way to forget it as a new process would."""
    shutil.copy(Path(__file__).with_name("comparison") / "tasks.py", "mine.py")
    with Path("mine.py").open("a") as file:
        file.write('gym.register("Mine-v0", Counted, max_episode_steps=4)\n')
    monkeypatch.setattr(sys, "path", sys.path[:])

    def forget():
        sys.modules.pop("mine", None)
        for name in [name for name in gym.registry if name.lower().startswith("mine")]:
            del gym.registry[name]

    yield forget
    forget()


@pytest.mark.slow
def test_a_contest_on_a_class_in_the_current_folder_has_both_ppos(qepi, mine):
    printed = qepi(
        "compare mine:Scaled --algos ppo --env-kwargs offset=300 --env-kwargs max_episode_steps=2 "
        "--hyperparams ppo.n_steps=64 --timesteps 64 --seeds 1 --episodes 2 --no-curve --out out"
    )
    assert "observations of about 300" in " ".join(printed.split())
    runs = json.loads(Path("out/compare.json").read_text())["runs"]
    assert [(run["label"], run["normalized"], run["lengths"]) for run in runs] == [
        ("ppo", False, [2, 2]),
        ("ppo-normalized", True, [2, 2]),
    ]
    assert [run["curve"][-1][0] for run in runs] == [64, 64]


@pytest.mark.parametrize("name", ["mine:Mine-v0", "mine:Scaled"])
def test_evaluate_says_what_to_type_for_a_users_environment(qepi, mine, name):
    env = gym.make(find_env(name), max_episode_steps=2)
    ApproxPI(env, seed=0).learn(50).save("agent")
    mine()
    assert qepi("evaluate agent", fails=True).endswith(f"--env {name}\n")
    report = json.loads(qepi(f"evaluate agent --env {name} --episodes 2 --json --stochastic"))
    assert report["lengths"] == [2, 2]
    assert report["reward_per_step"] == pytest.approx(report["mean"] / 2)
