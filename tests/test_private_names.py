"""The table of private names is complete, and each fallback works. Ocean's are in tests/dwave."""

import ast
import re
import runpy
from collections import defaultdict
from types import FunctionType, SimpleNamespace

import gymnasium as gym
import numba
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from qepi_agents import VI
from qepi_agents.evaluation.fairness import _was_normalised
from qepi_envs import GridMDPWrapper, compiling
from qepi_envs.simulation import fingerprint
from qepi_envs.simulation.wrappers import time_limit
from tests.oracles import coarse
from tests.test_layers import FILES, ROOT

PUBLIC = {"_asdict", "_fields", "_make", "_replace", "_repr_png_", "_on_step"}  # by their docs


def listed():
    text = (ROOT / "docs" / "contributing.md").read_text()
    section = text.partition("## Private names")[2].partition("\n## ")[0]
    names = defaultdict(list)
    for library, cell in re.findall(r"^\| (\S+) \| (`.*?) \|", section, re.MULTILINE):
        names[library] += re.findall("`(.*?)`", cell)
    return dict(names)


LISTED = listed()


def rename(monkeypatch, name, *classes):
    """As if these classes had been written with another name for that attribute."""
    new = f"{name}_renamed"
    for kind in classes:
        for member in vars(kind).values():
            for each in (member, getattr(member, "fget", None), getattr(member, "fset", None)):
                if isinstance(each, FunctionType) and name in each.__code__.co_names:
                    names = tuple(new if old == name else old for old in each.__code__.co_names)
                    monkeypatch.setattr(each, "__code__", each.__code__.replace(co_names=names))
        if name in vars(kind):
            monkeypatch.setattr(kind, new, vars(kind)[name], raising=False)
            monkeypatch.delattr(kind, name)


@pytest.mark.slow
def test_the_table_has_every_private_name_that_is_not_ours():
    sources = [path.read_text() for path in FILES.values()]
    used, ours = set(), {"_qepi_pack_env"}
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        match node:
            case (
                ast.FunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.Name(id=name, ctx=ast.Store())
                | ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store())
            ):
                ours.add(name)
            case ast.JoinedStr(values=[_, ast.Constant(value=suffix)]):  # as in f"{option}_range"
                ours.add(suffix)
            case ast.Attribute(attr=name) | ast.Constant(value=str(name)) | ast.alias(name=name):
                used.add(name)
    foreign = {name for name in used - ours - PUBLIC if re.fullmatch(r"_[a-z]\w*", name)}
    in_table = {name for names in LISTED.values() for name in names}
    assert foreign <= in_table
    assert all(any(name in source for source in sources) for name in in_table)


def test_without_numbas_option_kernels_count_references(monkeypatch):
    (name,) = LISTED["Numba"]
    assert name in compiling.NO_COUNTING
    monkeypatch.setattr(numba.core.cpu, "CPUTargetOptions", object)
    monkeypatch.setattr("os.register_at_fork", lambda **_: None)
    later = runpy.run_path(compiling.__file__)
    monkeypatch.undo()
    assert later["NO_COUNTING"] == {}
    assert later["inline"](lambda x: x + 1)(1) == 2


def own_time_limit():
    """Importing RL Zoo, as other tests do, puts a subclass in its place."""
    return next(kind for kind in gym.wrappers.TimeLimit.__mro__ if kind.__name__ == "TimeLimit")


def pole():
    """Gymnasium's own, with an option and a wrapper that keep private attributes."""
    return gym.make("CartPole-v1", sutton_barto_reward=True, max_episode_steps=20)


def solve(env):
    return VI(GridMDPWrapper(env, 3).mdp, gamma=0.5).learn().values


@coarse
@pytest.mark.parametrize("name", LISTED["Gymnasium"])
def test_without_a_name_of_gymnasium_the_model_is_the_same(name, monkeypatch):
    usual = solve(pole())
    wrappers = own_time_limit(), gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker
    bases = gym.Env, gym.Wrapper, gym.utils.RecordConstructorArgs
    rename(monkeypatch, name, *bases, *wrappers, CartPoleEnv)
    env = pole()
    env.reset(seed=0)
    assert any(f"{name}_renamed" in vars(part) for part in (env, env.unwrapped))
    assert time_limit(env) == 20
    np.testing.assert_allclose(solve(env), usual, atol=1e-5)


def test_a_time_limit_that_cannot_be_read_is_refused(monkeypatch):
    rename(monkeypatch, "_max_episode_steps", own_time_limit())
    with pytest.raises(ValueError, match="limit of a TimeLimit wrapper cannot be read"):
        VI(gym.wrappers.TimeLimit(CartPoleEnv(), 20))


@pytest.mark.parametrize("name", [*LISTED["Python"], "_np_random", "_np_random_seed"])
def test_a_name_that_is_no_longer_ignored_shows_no_change(name, monkeypatch):
    monkeypatch.setattr(fingerprint, "_IGNORED", fingerprint._IGNORED - {name})
    env, actions = pole(), np.arange(2)
    before = fingerprint.Fingerprint.of(env, actions)
    env.reset(seed=5)
    assert not before.differs_from(env, actions)
    env.unwrapped.gravity = 1.0
    assert before.differs_from(env, actions)


@pytest.mark.parametrize("name", LISTED["Stable-Baselines3"])
def test_without_a_name_of_stable_baselines_only_a_hint_is_lost(name, monkeypatch):
    if name == "_options":
        rename(monkeypatch, name, VecEnv, DummyVecEnv)
        venv = DummyVecEnv([lambda: gym.make("FrozenLake-v1", is_slippery=False)])
        venv.set_options({"start": 3})
        assert VI(venv).learn().converged
        return
    space = gym.spaces.Box(0, 1, (1,))
    traces = {"_last_obs": np.array([[3.0]]), "_last_original_obs": np.array([[0.5]])}
    model = SimpleNamespace(observation_space=space, replay_buffer=None, **traces)
    assert _was_normalised(model)
    delattr(model, name)
    assert _was_normalised(model) is None
