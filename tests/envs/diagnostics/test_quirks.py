"""A quick sample of `python -m tests.quirks`, and checks of the oracle that grades it."""

import itertools

import numpy as np
import pytest

from qepi_agents import VI
from tests import quirks
from tests.quirks import Grade

PLAIN = {name: plain for name, (_, plain, _) in quirks.QUIRKS.items()}
HARD = {
    13: "an array and its view",
    31: "a constant that the module holds too",
    81: "a mask in the observation, of state on the class",
    82: "a constant action that gains from the time limit",
    125: "an own time limit that random play seldom meets",
    286: "states beyond the time limit",
    354: "a mask on state that no snapshot holds",
    652: "a small array that is soon as it was",
    695: "a table with masks, and states at the time limit",
    1238: "a time limit under both flags, and a mask of state in a closure",
    448: "states that lie behind two which look alike",
    1053: "an end that play meets just as time runs out",
}


def passes(seed, **fixed):
    result = quirks.run(seed, **fixed)
    assert result.grade in quirks.PASSING, f"{result.grade.value}: {result.account}"


@pytest.mark.parametrize("seed", [*range(7, 13), *range(41, 48)])
def test_the_policy_is_optimal_or_the_true_cause_is_told(seed):
    passes(seed)


@pytest.mark.parametrize("seed", HARD, ids=HARD.values())
def test_cases_that_are_hard_to_get_right(seed):
    passes(seed, **({"home": "s"} if seed == 125 else {}))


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
