"""A planner knows what it cost, and tells of its model's faults once."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import pytest

from benchmarks.speed.building import Cart, Warehouse
from qepi_agents import VI, evaluate
from qepi_agents.common.view import Access, view_of
from qepi_envs import GridMDPWrapper, ModelWarning
from tests.oracles import CAR, coarse


@coarse
@pytest.mark.parametrize(
    ("kind", "arguments", "options"),
    [(Warehouse, [5], None), (Warehouse, [3, 0.1], None), (Cart, [3], {"grid": 21, "repeat": 2})],
)
def test_real_steps_are_the_calls_of_step(kind, arguments, options, monkeypatch):
    calls = []
    step = kind.step
    monkeypatch.setattr(kind, "step", lambda *given: calls.append(1) or step(*given))
    monkeypatch.setattr("qepi_envs.extraction.enumeration.search.SAMPLING_STEPS", 2000)
    env = gym.wrappers.TimeLimit(kind(*arguments), 30)
    with ThreadPoolExecutor(1) as executor:
        env = GridMDPWrapper(env, **options, executor=executor) if options else env
        calls.clear()
        agent = VI(env).learn()
    evaluated = evaluate(agent, env, 2).lengths.sum()
    assert view_of(agent).real_steps == len(calls) - evaluated
    assert view_of(agent).access is Access.SIMULATOR


@pytest.mark.parametrize(
    ("env", "access"), [(CAR, Access.PHYSICS), ("FrozenLake-v1", Access.TABLE)]
)
def test_help_that_ppo_lacks_is_named(env, access):
    assert view_of(VI(env)).access is access


@pytest.mark.slow
@pytest.mark.parametrize("first", [lambda agent: agent.mdp, VI.learn])
def test_a_fault_of_the_model_is_told_once(first):
    agent = VI(GridMDPWrapper(gym.make("Pendulum-v1"), 9, periodic=[0, 1]))
    with pytest.warns(ModelWarning) as caught:  # noqa: PT031
        first(agent)
        agent.learn()
        agent.mdp  # noqa: B018
    assert sum("listed in periodic" in str(each.message) for each in caught) == 1
