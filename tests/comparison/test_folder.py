"""A folder never gives an old result as a new one, and never loses a run."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import time
from argparse import Namespace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from qepi_agents import PI, VI, Dyna, compare, evaluate
from qepi_agents.comparison import folder as folder_module
from qepi_envs import GridMDPWrapper
from tests.comparison.tasks import Ladder, Scaled
from tests.oracles import CAR
from tests.toy_envs import changed

LAKE = "FrozenLake-v1"
ROOT = Path(__file__).parents[2]


class Idle:
    """An agent that takes any option, and no time."""

    num_timesteps = 0

    def __init__(self, *arguments, seed=None, **options):
        env = gym.make(arguments[-1]) if isinstance(arguments[-1], str) else arguments[-1]
        self.action = np.zeros(env.action_space.shape, env.action_space.dtype)

    def learn(self, total_timesteps, callback):
        return self

    def predict(self, observation):
        return self.action, None


@pytest.fixture
def run(tmp_path):
    def run(env=LAKE, maker=Idle, label="a", **options):
        options = {"seeds": 1, "n_episodes": 1, "folder": tmp_path, **options}
        return compare(env, {label: maker}, **options)

    return run


def falling(first):
    return lambda left: first * left


def written(number):
    if number:
        return lambda left: 1e-3 * left
    return lambda left: 1e-4 * left


ENVS = {
    "grid": lambda n: GridMDPWrapper(gym.make(CAR, max_episode_steps=2), [4, 64][n]),
    "argument": lambda n: Scaled(offset=n),
    "argument under another name": lambda n: partial(Scaled, pay=1 + n),
    "attribute": lambda n: changed(gym.make(CAR, max_episode_steps=2), {"gravity": n / 100}),
    "desc": lambda n: gym.make(LAKE, desc=np.array([list(["SFG", "SHG"][n])], "c")),
    "bounds of a wrapper": lambda n: gym.wrappers.ClipReward(Scaled(), -1 - n, 0),
    "function of a wrapper": lambda n: gym.wrappers.TransformReward(Scaled(), written(n)),
    "path": lambda n: changed(Scaled(), {"data": Path(f"{n}.csv")}),
    "n_tokens": lambda n: changed(Scaled(), {"n_tokens": n}),
    "long array": lambda n: changed(Scaled(), {"prices": np.arange(5000) == 2500 + n}),
    "VecNormalize": lambda n: VecNormalize(make_vec_env(Scaled), clip_obs=1 + n),
    "second member": lambda n: gym.vector.SyncVectorEnv([Scaled, partial(Scaled, n)]),
}
MAKERS = {
    "NumPy's integer": lambda n: partial(Idle, grid=np.int64(4 + n)),
    "array": lambda n: partial(Idle, grid=np.array([4, 4 + n])),
    "positional": lambda n: partial(Idle, ["MlpPolicy", "CnnPolicy"][n]),
    "class": lambda n: partial(Idle, policy_kwargs={"activation_fn": [nn.Tanh, nn.ReLU][n]}),
    "closure": lambda n: partial(Idle, learning_rate=falling(1 + n)),
    "lambda": lambda n: partial(Idle, learning_rate=written(n)),
    "object": lambda n: partial(Idle, learning_rate=LinearSchedule(1 + n, 0, 1)),
    "n_tokens": lambda n: partial(Idle, n_tokens=n),
    "one more option": lambda n: partial(Idle, **{"gamma": 0.9} if n else {}),
    "function": lambda n: (
        lambda env, seed: Idle(env, gamma=n)  # on a line of its own
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The runs of")
@pytest.mark.parametrize(
    ("name", "vary"),
    [*(("env", each) for each in ENVS.values()), *(("maker", each) for each in MAKERS.values())],
    ids=[*ENVS, *MAKERS],
)
def test_a_change_is_refused_and_no_change_is_not(run, name, vary):
    if "Vector" in type(vary(0)).__name__ or isinstance(vary(0), VecNormalize):
        run = partial(run, maker=lambda env, seed: Idle(Scaled()))
    run(**{name: vary(0)})
    assert "read from the folder" in str(run(**{name: vary(0)}))
    with pytest.raises(ValueError, match=r"has runs with .* Choose another folder"):
        run(**{name: vary(1)})


def test_what_may_or_may_not_be_a_change_is_said(run):
    options = {"gamma": 0.9}

    def make(env, seed):
        return Idle(env, **options)

    env = Scaled()
    run(env, make)
    options["gamma"] = 0.5
    evaluate(Idle(env), env, 1)
    with pytest.warns(UserWarning, match="cannot tell whether a change to Scaled.lifetime, maker"):
        assert "cannot tell" in str(run(env, make))
    no_source = eval("lambda env, seed: Idle(env)")
    run(Scaled(), no_source, "b")
    with pytest.warns(UserWarning, match="cannot tell"):
        run(Scaled(), no_source, "b")


@pytest.mark.slow
def test_a_new_process_resumes(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import functools, time, numpy as np, gymnasium as gym\n"
        "from qepi_agents import ApproxPI, compare\n"
        "from tests.comparison.tasks import Scaled\n"
        "class Noisy(Scaled):\n"
        "    def reset(self, **options):\n"
        "        self.wind = self.rng.random(), np.random.rand()\n"
        "        return super().reset(**options)\n"
        "env = Noisy()\n"
        "env.rng, env.names, env.helper = np.random.default_rng(), set('abcdef'), object()\n"
        "env = gym.wrappers.TransformReward(env, lambda reward: reward + len(env.env.names) * 0)\n"
        "def make(env, seed, kinds=frozenset('abcdef')):\n"
        "    return ApproxPI(env, seed=seed)\n"
        "print(compare(env, {'a': make}, total_timesteps=9, seeds=1, n_episodes=1, folder='out'))\n"
    )
    for seed in "12":
        path = os.pathsep.join([str(ROOT), *sys.path])
        variables = os.environ | {"PYTHONHASHSEED": seed, "PYTHONPATH": path}
        done = subprocess.run(
            [sys.executable, script], cwd=tmp_path, env=variables, capture_output=True, text=True
        )
    assert "1 of these runs were read" in done.stdout, done.stderr
    assert "cannot tell" not in done.stdout


def test_what_differs_each_time_that_it_is_made_is_no_change(run):
    def make():
        return changed(Scaled(), {"created": time.perf_counter_ns()})

    run(make)
    assert "read from the folder" in str(run(make))


def test_more_seeds_from_a_scripts_arguments_are_not_refused(run):
    arguments = Namespace(seeds=1, gamma=0.9)

    def make(env, seed):
        return Idle(env, gamma=arguments.gamma)

    run(maker=make)
    arguments.seeds = 2
    with pytest.warns(UserWarning, match="cannot tell"):
        assert len(run(maker=make, seeds=2).rows["a"].returns) == 2


def test_a_graph_that_leads_back_to_itself_is_read_once(run):
    nodes = [{"next": []} for _ in range(50)]
    for node in nodes:
        node["next"] += nodes
    env = changed(Scaled(), {"nodes": nodes})
    run(env)
    nodes[0]["cost"] = 1
    with pytest.raises(ValueError, match=r"another Scaled\.nodes"):
        run(env)


def test_no_secret_is_written(run, tmp_path):
    env = changed(Scaled(), {"address": "user:hunter2@host"})
    run(env, partial(Idle, sampler_kwargs={"token": "hunter2"}))
    assert all("hunter2" not in file.read_text() for file in tmp_path.glob("compare.*"))


def test_a_folder_of_the_first_release_resumes(tmp_path):
    def make(env, seed):
        return PI(env)

    shutil.copytree(ROOT / "tests/fixtures/compare-1", tmp_path, dirs_exist_ok=True)
    saved = json.loads((tmp_path / "compare.json").read_text())["rows"]
    agents = {"VI": partial(VI, gamma=0.9, seed=None, verbose=np.int64(0)), "PI": make}
    run = partial(compare, LAKE, n_episodes=5, folder=tmp_path)
    result = run(agents, seeds=2)
    assert [row.seconds for row in result.rows.values()] == [x["seconds"] for x in saved.values()]
    assert result.rows["VI"].models == [None, None]
    assert "earlier release" in str(result)
    assert "4 of these runs" in str(run(agents, seeds=3))
    with pytest.raises(ValueError, match=r"'gamma': 0\.9.* for VI"):
        run({"VI": VI})


def test_a_folder_of_the_second_release_resumes_with_its_models(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/compare-2", tmp_path, dirs_exist_ok=True)
    saved = json.loads((tmp_path / "compare.json").read_text())["rows"]
    agents = {"VI": partial(VI, gamma=0.9), "Dyna": Dyna}
    env = gym.wrappers.TimeLimit(Ladder(), 10)
    result = compare(env, agents, total_timesteps=100, seeds=2, n_episodes=5, folder=tmp_path)
    assert [row.seconds for row in result.rows.values()] == [x["seconds"] for x in saved.values()]
    assert evaluate(result.rows["VI"].models[0], env, 5).mean == 1
    assert [model.num_timesteps for model in result.rows["Dyna"].models] == [100, 100]


def test_a_second_comparison_is_refused_while_the_first_runs(run):
    def make(env, seed):
        with pytest.raises(OSError, match="Another comparison is using"):
            run(label="b")
        return Idle(env)

    assert not run(maker=make).rows["a"].errors


@pytest.mark.slow
def test_saving_into_a_used_folder_keeps_its_runs(run, tmp_path):
    run(maker=VI, seeds=2)
    run(maker=PI, label="A", folder=None).save(tmp_path)
    with pytest.raises(ValueError, match="maker=VI for a, and now it is PI"):
        run(maker=PI, folder=None).save(tmp_path)
    with pytest.raises(ValueError, match="n_episodes=1"):
        run(label="c", n_episodes=2, folder=None).save(tmp_path)
    for label, maker, seeds in [("a", VI, 2), ("A", PI, 1)]:
        result = run(maker=maker, label=label, seeds=seeds)
        assert f"{seeds} of these runs" in str(result)
        assert [type(model) for model in result.rows[label].models] == [maker] * seeds


def test_a_run_outlives_a_process_that_is_killed(run):
    def make(env, seed):
        if seed:
            raise SystemExit
        return Idle(env)

    with pytest.raises(SystemExit):
        run(maker=make, seeds=2)
    assert "1 of these runs" in str(run(maker=make))


def test_what_is_written_grows_as_the_runs_do(run, tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        folder_module.Folder, "write_file", lambda *call: sizes.append(len(call[2]))
    )
    run(seeds=10, folder=tmp_path / "few")
    few = sum(sizes)
    run(seeds=40, folder=tmp_path / "many")
    assert sum(sizes) - few < 4 * few


@pytest.mark.slow
def test_no_pickle_is_run_until_the_models_are_asked_for(run, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    again = partial(run, Scaled(), A2C, total_timesteps=5, normalize=True, curve=False)
    again()
    (file,) = tmp_path.glob("models/*.pkl")
    file.write_bytes(pickle.dumps(Trap()))
    result = again()
    result.save(tmp_path / "copy")
    assert "read from the folder" in str(result)
    assert not (tmp_path / "sprung").exists()
    assert len(result.rows["a"].models) == (tmp_path / "sprung").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        *({"curve": each} for each in ([], None, [[1, 2]], [["a", 1, 2]])),
        *({"settings": each} for each in (None, {}, {"options": None})),
        *({"returns": each} for each in ([], [None], [1, 2])),
        {"seed": "0"},
        {"warnings": None},
        "settings",
        "runs",
    ],
    ids=str,
)
def test_a_damaged_file_is_named(run, tmp_path, damage):
    run()
    file = tmp_path / "compare.json"
    content = json.loads(file.read_text())
    if isinstance(damage, str):
        content[damage] = None
    else:
        content["runs"][0] |= damage
    file.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="holds no results of compare"):
        run()
    file.unlink()
    assert "read from" not in str(run())


def test_the_markdown_has_the_table_and_what_is_needed_to_repeat_it(run, tmp_path):
    env = gym.make(LAKE, is_slippery=False)
    run(env, partial(VI, gamma=0.9), "../$5|_b_", seeds=[7])
    page = (tmp_path / "compare.md").read_text()
    assert r"| ../\$5\|\_b\_ | 1.00 |" in page
    for words in ("'is_slippery': False", "time_limit=100", "seeds: 7", "maker=VI, gamma=0.9"):
        assert words in page
    assert f"gymnasium={gym.__version__}" in page
    assert len(list(tmp_path.glob("models/*.zip"))) == 1
