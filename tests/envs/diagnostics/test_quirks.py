"""A quick sample of `python -m tests.quirks`, and checks of the oracle that grades it."""

import itertools
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from qepi_agents import VI
from tests import quirks
from tests.quirks import Grade

PLAIN = {name: plain for name, (_, plain, _) in quirks.QUIRKS.items()}
# Each is spelled out: by state and action, the next state and the reward.
HARD = json.loads(Path(__file__).with_name("hard_cases.json").read_text())


def assert_passes(result):
    assert result.grade in quirks.PASSING, f"{result.grade.value}: {result.account}"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(7, 13), *range(41, 47)])
def test_the_policy_is_optimal_or_the_true_cause_is_told(seed):
    assert_passes(quirks.run(seed))


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD.values(), ids=HARD)
def test_cases_that_are_hard_to_get_right(case):
    moves = np.array(case["moves"])
    legal = np.ones(moves.shape, bool)
    for state, action in case["illegal"]:
        legal[state, action] = False
    world = quirks.World(
        moves=np.stack([moves, moves], axis=-1),
        rewards=np.array(case["rewards"]),
        legal=legal,
        final=np.isin(np.arange(len(moves)), case["final"]),
        shown=np.array(case["shown"]),
        starts=case["starts"],
        slip=0.0,
        limit=case["limit"],
    )
    assert_passes(quirks.run_case(world, SimpleNamespace(**PLAIN | case["quirks"])))


def test_a_poor_policy_in_silence_is_caught(monkeypatch):
    monkeypatch.setattr(VI, "predict", lambda *_, **__: (0, None))
    assert quirks.run(0, **PLAIN).grade is Grade.SILENT


@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_the_best_of_all_policies(seed):
    world = quirks.build_world(seed, quirks.draw_quirks(seed, **PLAIN | {"noise": "slip"}))
    world.legal[:, 2:] = False
    policies = map(np.array, itertools.product(range(2), repeat=len(world.final)))
    best = max(world.values(policy, 0.9)[0] for policy in policies)
    assert world.values(world.optimum(0.9), 0.9)[0] == pytest.approx(best)


@pytest.mark.parametrize("seed", range(20))
def test_an_environment_pays_what_its_world_says(seed):
    drawn = quirks.draw_quirks(seed, noise=None, starts=1, acts="number", wrapper=None)
    world = quirks.build_world(seed, drawn)
    env = quirks.build_env(quirks.build_class(drawn), world, drawn)
    world = quirks.with_rock(world) if drawn.rock else world
    policy, total, ends = world.optimum(0.9), 0.0, ()
    env.reset(seed=0)
    while not any(ends):
        _, reward, *ends, _ = env.step(policy[env.unwrapped.cell])
        total += float(reward)
    assert total == pytest.approx(world.total(policy))
