"""`initial_policy`, against values from NumPy's solver and from a linear program."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from qepi_agents import PI, QEPI, VI
from qepi_envs import GridMDPWrapper
from qepi_envs.bellman import solvers
from tests.oracles import CAR, coarse, error, is_optimal_4x4, matrices, random_mdp
from tests.toy_envs import Rule

LAKE = "FrozenLake-v1"
pytestmark = coarse


def values_of(mdp, actions, gamma=0.99):
    states = np.arange(mdp.n_states)
    chances = np.array([each.toarray() for each in matrices(mdp)])[actions, states]
    return np.linalg.solve(np.eye(len(states)) - gamma * chances, mdp.rewards[states, actions])


def first_values(agent):
    return agent.learn(callback=lambda *_: False).values.ravel()


def push_along(observation):
    return 2 if observation[1] > 0 else 0


@pytest.mark.parametrize("factorised", [True, False])
def test_the_first_update_evaluates_it_and_the_rest_find_the_optimum(factorised, monkeypatch):
    monkeypatch.setattr(solvers, "_FACTORISED", 1000 * factorised)
    mdp = random_mdp(0, 30, "cycles")
    actions = np.random.default_rng(0).integers(3, size=30)
    given = actions.copy()
    agent = PI(mdp, initial_policy=given)
    assert first_values(agent) == pytest.approx(values_of(mdp, actions))
    assert error(agent.learn()) <= 1e-3
    assert (given == actions).all()


def test_an_optimal_policy_needs_one_update():
    best = PI(CAR, grid=8).learn()
    agent = PI(CAR, grid=8, initial_policy=best.greedy_actions).learn()
    assert agent.num_timesteps == 1 < best.num_timesteps


def test_a_rule_is_asked_at_each_vertex():
    agent = PI(CAR, grid=6, initial_policy=push_along)
    actions = np.tile([0, 0, 0, 2, 2, 2], 6)
    assert first_values(agent) == pytest.approx(values_of(agent.mdp, actions))


def test_a_continuous_action_goes_to_the_nearest_level():
    env = GridMDPWrapper(gym.make("Pendulum-v1"), 5, actions=[[-2.0], [0.0], [2.0]])
    agent = PI(env, initial_policy=lambda obs: [1.1 if obs[2] > 0 else -9])
    actions = np.tile([0, 0, 0, 2, 2], 5)
    assert first_values(agent) == pytest.approx(values_of(agent.mdp, actions, agent.gamma))


def test_a_rule_need_not_cover_terminal_states():
    safe = dict.fromkeys(set(range(16)) - {5, 7, 11, 12, 15}, 2)
    agent = PI(LAKE, initial_policy=safe.__getitem__)
    assert first_values(agent) == pytest.approx(values_of(agent.mdp, np.full(16, 2)))


@pytest.mark.slow
def test_the_papers_method_anneals_its_system():
    options = {"method": "paper", "grid": 4, "seed": 0, "sampler_kwargs": {"num_reads": 20}}
    agent = QEPI(CAR, initial_policy=push_along, n_updates=3, **options)
    assert agent.resources().couplers != QEPI(CAR, **options).resources().couplers
    exact = values_of(agent.mdp, np.tile([0, 0, 2, 2], 4))
    assert np.abs(first_values(agent) - exact).max() < 8 < np.abs(exact + 100).min()  # as if idle
    assert is_optimal_4x4(agent.learn())


def test_it_survives_saving_until_it_has_been_evaluated(tmp_path):
    agent = PI(CAR, grid=6, initial_policy=lambda obs: push_along(obs))
    agent.save(tmp_path / "new")
    PI.load(tmp_path / "new").save(tmp_path / "new")
    first = first_values(agent)
    assert first_values(PI.load(tmp_path / "new", CAR)) == pytest.approx(first)

    agent.save(tmp_path / "begun")
    assert first_values(PI.load(tmp_path / "begun", CAR)) == pytest.approx(first_values(agent))
    assert agent.values.sum() > first.sum() + 1
    again = PI.load(tmp_path / "begun", CAR, initial_policy=push_along)
    assert first_values(again) == pytest.approx(first)


@pytest.mark.usefixtures("short_rollouts")
def test_an_array_follows_its_states_into_another_numbering():
    def ring(start):
        def move(_, x, action):
            return (x + action) % 4, float(x), False, False

        env = Rule(move, spaces.MultiDiscrete([4]), start=lambda _: start, show=lambda x: [x])
        return gym.wrappers.TimeLimit(env, 20)

    before = PI(ring(0)).mdp.observations().ravel()
    agent = PI(ring(0), gamma=0.5, initial_policy=before == 1)  # it moves on only from 1
    agent.set_env(ring(2))
    after = agent.mdp.observations().ravel()
    assert (before != after).any()
    assert first_values(agent) == pytest.approx(np.array([0, 3, 4, 6])[after])


def test_masks_are_kept_to():
    mdp = random_mdp(0, 8, "cycles", masked=True)
    legal = (mdp.rewards > -np.inf).argmax(axis=1)
    assert first_values(PI(mdp, initial_policy=legal)) == pytest.approx(values_of(mdp, legal))
    with pytest.raises(ValueError, match=r"initial_policy does not keep to the masks.* in state"):
        PI(mdp, initial_policy=np.zeros(8, int))
    with pytest.raises(ValueError, match=r"initial_policy takes the action 0 at .* not allowed"):
        PI(mdp, initial_policy=lambda _: 0).learn()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.zeros(15), r"of shape \(16,\); got shape \(15,\)"),
        (np.full((16, 4), 0.25), "like greedy_actions"),
        ("left", "got 'left'"),
        (2, "got 2"),
        (np.full(16, 4), "from 0 to 3.* got 4"),
        (np.full(16, -1), "got -1"),
        (np.full(16, 0.5), "got 0.5"),
        (lambda _: 4, r"action 4 at the observation 0.* Discrete\(4\)"),
        (lambda _: None, "action None"),
        (lambda _: "1", "action '1'"),
        (lambda _: (1, None), r"action \(1, None\)"),
    ],
)
def test_bad_policies_are_named(given, message):
    with pytest.raises(ValueError, match=f"initial_policy.*{message}"):
        PI(LAKE, initial_policy=given).learn()


def test_other_mistakes_are_named():
    with pytest.raises(ZeroDivisionError, match=r"initial_policy was asked .* observation 3"):
        PI(LAKE, initial_policy=lambda obs: 0 // (int(obs) - 3)).learn()
    with pytest.raises(TypeError, match="greedy_actions"):
        PI(LAKE, initial_policy=VI(LAKE))
    with pytest.raises(ValueError, match='initial_policy belongs to method="paper"'):
        QEPI(LAKE, initial_policy=np.zeros(16))
