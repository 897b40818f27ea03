"""What exploring makes of time limits, masks of actions, and rare events."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.spaces import Discrete

from qepi_agents import PI, QEPI, VI, evaluate
from qepi_envs import FiniteMDP, MDPEnv, ModelError, ModelWarning
from qepi_envs.extraction.enumeration import search
from tests.toy_envs import Rule


class Counted(Rule):
    """It keeps its state where no snapshot reaches, so it is explored by play."""

    x = property(lambda self: Counted.shared, lambda self, x: setattr(Counted, "shared", x))


def earned(agent, env):
    return evaluate(agent, env, 1, max_steps=100).mean


def ageing(env, age, replace):
    return (0, -1, False, False) if replace else (age + 1, -0.05 * age, False, False)


def climbing(env, height, up):
    return height + int(up), -1 - up, False, False


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Rule, Counted])
@pytest.mark.parametrize("own_clock", [False, True])
@pytest.mark.parametrize(("rule", "best"), [(ageing, -4.25), (climbing, -20)])
@pytest.mark.usefixtures("short_rollouts")
def test_running_out_of_time_is_no_way_out(rule, best, own_clock, kind):
    if own_clock:
        env = kind(lambda env, *rest: (*rule(env, *rest)[:3], env.steps == 20))
    else:
        env = wrappers.TimeLimit(kind(rule), 20)
    assert earned(VI(env).learn(), env) == pytest.approx(best)


def test_a_goal_that_truncates_is_still_an_end():
    env = wrappers.TimeLimit(Rule(lambda _, x, a: (x + int(a), -1, False, x + a == 5)), 20)
    assert earned(VI(env).learn(), env) == -5


def test_a_horizon_may_pass_the_time_limit():
    env = wrappers.TimeLimit(Rule(lambda _, x, a: (x + int(a), -2 + a, x + a == 5, False)), 3)
    assert earned(VI(env, horizon=10).learn(), env) == -3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Rule, Counted])
@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
def test_an_environments_masks_are_kept_to(algorithm, kind):
    def trade(env, stock, sell):
        assert env.action_masks()[sell]
        return (stock - 1, 2, False, False) if sell else (stock + 1, -1, False, False)

    shop = type("Shop", (kind,), {"action_masks": lambda env: [env.x < 3, env.x > 0]})
    env = wrappers.TimeLimit(shop(trade, Discrete(4)), 10)
    agent = algorithm(env, gamma=0.9, seed=0).learn()
    assert agent.values[0] == pytest.approx((-1 + 0.9 * 2) / (1 - 0.9**2), abs=1e-3)
    assert earned(agent, env) == 5


@pytest.mark.slow
def test_a_mask_that_hangs_on_something_unseen_is_hidden_state():
    kind = type("Turns", (Rule,), {"action_masks": lambda env: [True, env.steps % 2]})
    env = wrappers.TimeLimit(kind(lambda _, x, a: (0, a, False, False)), 10)
    with pytest.warns(ModelWarning, match="hidden state"):
        assert VI(env).learn().predict(0, action_masks=[1, 1])[0] == 1


def test_a_mask_of_another_size_is_named():
    env = type("Odd", (Rule,), {"action_masks": lambda env: [True] * 3})(climbing)
    with pytest.raises(ModelError, match=r"action_masks.*shape \(2,\)"):
        VI(env)


@pytest.mark.parametrize(
    ("space", "masks", "best"),
    [
        (spaces.MultiDiscrete([2, 2]), [1, 0, 1, 1], [0, 1]),
        (spaces.MultiDiscrete([3, 3], start=[0, 5]), [1, 1, 0, 1, 0, 0], [1, 5]),
        (spaces.MultiBinary(3), [1, 1, 1, 0, 1, 1], [1, 0, 1]),
    ],
)
def test_an_action_of_several_parts_has_a_mask_for_each(space, masks, best):
    agent = VI(Rule(lambda _, x, a: (0, a.sum(), True, False), done=space)).learn()
    assert agent.predict(0, action_masks=masks)[0].tolist() == best
    assert agent.predict([0, 0], action_masks=[masks] * 2)[0].tolist() == [best] * 2


def test_every_whole_action_of_a_small_box_is_tried():
    orders = spaces.Box(0, 20, (1,), np.int64)
    env = Rule(lambda _, x, order: (0, -abs(order[0] - 7), True, False), done=orders)
    assert VI(env).learn().predict(0)[0].tolist() == [7]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_risk_of_three_in_a_thousand_is_seen(seed):
    def machine(env, broken, gently):
        if broken or gently:
            return broken, -1 if broken else 0.8, False, False
        return int(env.np_random.random() < 0.003), 1, False, False

    assert VI(Rule(machine, Discrete(2)), seed=seed).learn().predict(0)[0] == 1


@pytest.mark.slow
def test_scarce_samples_go_where_episodes_go(monkeypatch):
    def coins(env, x, a):
        return x, float(env.np_random.random() < 0.5 + 0.06 * a), True, False

    def mostly_zero(env):
        return env.np_random.integers(60) * (env.np_random.random() < 0.2)

    monkeypatch.setattr(search, "SAMPLING_STEPS", 12_000)
    for seed in range(6):
        agent = VI(Rule(coins, start=mostly_zero), seed=seed).learn()
        assert agent.q_values[0] == pytest.approx([0.5, 0.56], abs=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model is made of noisy samples")
def test_a_risk_that_some_states_show_is_looked_for_in_the_others(monkeypatch):
    def gamble(env, x, a):  # action 0 pays 1 - 0.02 * 201 on average, and the next best 0
        is_lost = env.np_random.random() < 0.02
        return x, 1 - a if a else -200 if is_lost else 1, True, False

    env = Rule(gamble, done=Discrete(12), start=lambda env: env.np_random.integers(99))
    monkeypatch.setattr(search, "SAMPLING_STEPS", 36_000)  # 16 samples of each, at first
    monkeypatch.setattr(search, "_QUIET_STEPS", 0)
    assert (VI(env).learn().greedy_actions == 1).mean() > 0.9  # 16 samples would find a third


def test_more_samples_find_a_rare_start():
    env = Rule(
        lambda _, x, a: (x, a, True, False), start=lambda e: 6 * (e.np_random.random() < 3e-4)
    )
    with pytest.warns(ModelWarning, match=r"never seen.*samples=1000"):
        VI(env).learn().predict(6)
    assert VI(FiniteMDP.from_env(env, samples=1000)).learn().predict(6)[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("table", [[[0, 1], [0, 1]], {0: {0: [(1.0, 0, 0)]}}, {0: {0: {1: 1.0}}}])
def test_a_p_of_another_form_is_no_obstacle(table):
    env = Rule(lambda _, x, a: (int(a), a, False, False), Discrete(2))
    env.P = table
    assert VI(env, gamma=0.5).learn().values == pytest.approx([2, 2], abs=1e-3)


def test_a_table_is_played_in_its_own_numbers():
    table = {1: {1: [(1.0, 2, 1, False)], 2: [(1.0, 2, 5, True)]}, 2: None}
    agent = VI(table).learn()
    assert set(evaluate(agent, table, 10).returns) == {0, 5}
    assert agent.get_env().action_space == Discrete(2, start=1)
    with pytest.raises(ValueError, match="Pass the MDP itself"):
        evaluate(agent, MDPEnv(agent.mdp))


def test_a_list_of_lists_is_a_batch_of_tuples():
    seen = spaces.Tuple([Discrete(2), Discrete(2)])
    env = Rule(
        lambda _, x, a: (x, a == x[0], True, False),
        seen,
        start=lambda env: tuple(env.np_random.integers(2, size=2).tolist()),
    )
    assert VI(env).learn().predict([[0, 1], [0, 0]])[0].tolist() == [0, 0]


class Errand(gym.Env):
    """Fetch the key from the left, and leave by the right, in steps of 0.1."""

    observation_space = spaces.Dict(place=spaces.Box(-1, 1, (1,), float), key=Discrete(2))
    action_space = Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.key = self.np_random.uniform(-0.5, 0), 0
        return {"place": np.array([self.place]), "key": 0}, {}

    def step(self, action):
        self.place = float(np.clip(self.place + 0.2 * action - 0.1, -1, 1))
        self.key |= self.place < -0.8
        seen = {"place": np.array([self.place]), "key": self.key}
        return seen, -1, bool(self.key and self.place > 0.8), False, {}


@pytest.mark.slow
def test_a_continuous_start_beside_a_discrete_part_gets_a_grid():
    env = wrappers.TimeLimit(Errand(), 60)
    assert earned(VI(env).learn(), env) > -28
