"""Random trees, whose Python and C are run against `predict`."""

import ast
import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from gymnasium import spaces

from qepi_agents.trees.nodes import Condition, Leaf, Split
from qepi_agents.trees.tree import DecisionTree
from qepi_agents.trees.writing import RulesWriter
from qepi_envs.mdp.actions import list_actions
from qepi_envs.mdp.discretizer import IndexDiscretizer
from qepi_envs.mdp.observations import flatten
from qepi_envs.origin import Origin
from qepi_envs.task import Task

NAMES = ['"); import os; ("', "*/ } int x; /*\nraise SystemExit\\", "float", "lager über ??/"]
KEY = "a'] + exit() + ['\n"
CASES = {
    "Box": (spaces.Box(-3, 3, (2, 2)), spaces.Discrete(3, start=-1)),
    "Discrete": (spaces.Discrete(7, start=-3), spaces.Box(-1, 0.7, (1,))),
    "Dict": (
        spaces.Dict([("z", spaces.MultiDiscrete([3, 3])), (KEY, spaces.Box(-3, 3, ()))]),
        spaces.MultiDiscrete([3, 2]),
    ),
    "Tuple": (spaces.Tuple([spaces.Discrete(3), spaces.MultiBinary(2)]), spaces.Box(0, 1, (2,))),
}


def random_tree(case, has_masks, depth=4):
    seen, done = CASES[case]
    rng = np.random.default_rng(0)
    actions = list_actions(done, 4 if isinstance(done, spaces.Box) else None)
    size = len(flatten(seen, seen.sample()))

    def grow(depth):
        if depth == 0 or (depth < 3 and rng.random() < 0.3):
            return Leaf(tuple(rng.permutation(len(actions))[: 1 + has_masks].tolist()))
        first, second = rng.integers(size, size=2).tolist()
        terms = (first, 1.0), (second, float(rng.choice([-2, -0.3, 1, 1e-5])))
        condition = Condition(terms[: rng.integers(1, 3)], float(rng.choice([-1, 0, 0.1, 1])))
        return Split(condition, grow(depth - 1), grow(depth - 1))

    known = {
        "observation_space": seen,
        "action_space": done,
        "actions": actions,
        "keys": np.ones(1),
    }
    task = Task(IndexDiscretizer(**known), Origin())
    return DecisionTree(grow(depth), task, has_masks, tuple(NAMES[:size]), None, None, "")


def trials(tree, has_masks):
    tree.observation_space.seed(0)
    rng = np.random.default_rng(0)
    count = len(tree.task.discretizer.actions)
    for _ in range(100):
        observation = tree.observation_space.sample()
        mask = (rng.random(count) < 0.4) | (np.arange(count) == rng.integers(count))
        mask = mask if has_masks and rng.random() < 0.8 else None
        yield observation, mask, tree.predict(observation, action_masks=mask)[0]


EACH = pytest.mark.parametrize(
    ("case", "has_masks", "depth"),
    [*((case, False, 4) for case in CASES), ("Box", True, 4), ("Dict", True, 3), ("Box", False, 0)],
)


@EACH
def test_python(case, has_masks, depth):
    tree = random_tree(case, has_masks, depth)
    (function,) = ast.parse(tree.source("python")).body
    calls = {node.func.id for node in ast.walk(function) if isinstance(node, ast.Call)}
    assert calls <= {"float", "ValueError"}
    exec(tree.source("python"), scope := {})
    for observation, mask, expected in trials(tree, has_masks):
        action = scope["policy"](observation, *[mask] * has_masks)
        np.testing.assert_array_equal(np.array(action, expected.dtype), expected, strict=True)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@EACH
def test_c(case, has_masks, depth, tmp_path):
    tree = random_tree(case, has_masks, depth)
    (tmp_path / "policy.c").write_text(tree.source("c"))
    flags = "-std=c99 -Wall -Wextra -Werror -pedantic -shared -fPIC"
    subprocess.run(["cc", *flags.split(), "policy.c", "-o", "policy.so"], cwd=tmp_path, check=True)
    policy = ctypes.CDLL(str(tmp_path / "policy.so")).policy
    kind = ctypes.c_double if isinstance(tree.action_space, spaces.Box) else ctypes.c_int
    policy.restype = kind
    for observation, mask, expected in trials(tree, has_masks):
        numbers, action = (
            flatten(tree.observation_space, observation),
            np.zeros(expected.size, kind),
        )
        masks = [None if mask is None else (ctypes.c_int * len(mask))(*mask.tolist())] * has_masks
        returned = policy(numbers.ctypes, *masks, *[action.ctypes] * (expected.size > 1))
        action = action if expected.size > 1 else [returned]
        np.testing.assert_array_equal(np.array(action, expected.dtype), expected.ravel())


def test_a_name_cannot_add_a_line_to_the_rules():
    tree = random_tree("Box", False)
    lines = tree._written(RulesWriter).splitlines()
    assert all(line.split()[0] in ("if", "elif", "else:", "action") for line in lines)
