"""Inputs that could end in a poor policy and no word, or in a word that is false."""

import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from qepi_agents import PI, VI, evaluate
from qepi_envs import FiniteMDP, GridMDPWrapper, ModelError, ModelWarning
from tests import toy_envs
from tests.oracles import TAXI, coarse
from tests.toy_envs import Rule, Slider, Swing


def earned(agent, env, episodes=1):
    return evaluate(agent, env, episodes).mean


def advice(pattern, agent):
    """What the one warning of `learn` offers."""
    with pytest.warns(ModelWarning) as caught:
        agent.learn()
    (warning,) = caught
    return re.search(pattern, str(warning.message))[1]


def in_a_box(x):
    return np.float32([x])


def board(env, cell, action):
    cell += int(action) - 1
    return min(max(cell, 0), 4), min(max(cell, 0), 4) / 4, False, not 0 <= cell <= 4


@pytest.mark.parametrize("options", [{}, {"grid": 5}])
def test_truncation_by_a_state_ends_the_episode(options):
    seen = {"seen": Box(0, 4, (1,)), "show": in_a_box} if options else {"seen": Discrete(5)}
    env = wrappers.TimeLimit(Rule(board, done=Discrete(3), start=lambda _: 2, **seen), 50)
    assert earned(VI(env, **options).learn(), env) == 49.75


FORK = {
    0: {0: [(1.0, 1, 0, False)], 1: [(1.0, 2, 0, False)]},
    1: {0: [(1.0, 3, 1, True)], 1: [(1.0, 3, 9, True)]},
    2: {0: [(1.0, 3, 5, True)], 1: [(1.0, 3, 5, True)]},
    3: {0: [(1.0, 3, 0, True)], 1: [(1.0, 3, 0, True)]},
}


class Fork(gym.Env):
    action_space = Discrete(2)

    def __init__(self, where, table):
        self.where, self.observation_space = where, Discrete(4)
        if where == "observation":
            self.observation_space = spaces.Dict(at=Discrete(4), action_mask=spaces.MultiBinary(2))
        if where == "method":
            self.action_masks = self.mask
        if table:
            self.P = FORK

    def mask(self):
        return np.int8([1, self.s != 1])

    def show(self):
        if self.where == "observation":
            return {"at": self.s, "action_mask": self.mask()}, {}
        wanted = self.where == "info" or (self.where == "some infos" and self.s == 1)
        return self.s, {"action_mask": self.mask()} if wanted else {}

    def reset(self, *, seed=None, options=None):
        self.s = 0
        return self.show()

    def step(self, action):
        if not self.mask()[action]:
            pytest.fail("a masked action was stepped")
        [(_, self.s, reward, terminated)] = FORK[self.s][action]
        observation, info = self.show()
        return observation, reward, terminated, False, info


@pytest.mark.slow
@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("where", ["info", "some infos", "observation", "method"])
def test_a_mask_is_kept_to_wherever_it_is_shown(where, table):
    env = Fork(where, table)
    assert earned(VI(env).learn(), env) == 5


@pytest.mark.slow
def test_a_mask_is_kept_to_beneath_wrappers_that_only_change_types():
    as_int = wrappers.TransformAction(Fork("method", False), int, None)
    for env in (as_int, wrappers.FlattenObservation(Fork("observation", False))):
        assert earned(VI(env).learn(), env) == 5


@pytest.mark.slow
def test_a_mask_of_useless_actions_changes_no_value():
    class Masked(gym.Wrapper):
        def action_masks(self):
            return self.unwrapped.action_mask(self.unwrapped.s)

    plain = VI(TAXI).learn().q_values
    assert np.isfinite(plain).all()
    np.testing.assert_array_equal(VI(Masked(gym.make(TAXI))).learn().q_values, plain)


def test_an_action_space_that_changes_is_told_and_the_advice_works():
    def travel(env, node, action):
        if not hasattr(env, "action_masks"):
            env.action_space = Discrete(5)
        return 1, -1 if not node or action == 4 else -49, node == 1, False

    with pytest.raises(ModelError, match=r"action space changed.*action_masks"):
        VI(Rule(travel))
    env = type("Graph", (Rule,), {"action_masks": lambda e: np.arange(5) < (5 if e.x else 2)})
    assert earned(VI(env(travel, done=Discrete(5))).learn(), env(travel, done=Discrete(5))) == -2


def test_an_action_space_that_shrinks_is_a_mask():
    def travel(env, node, action):
        assert env.action_space.contains(action)
        env.action_space = Discrete(2)
        return 1, int(action), node == 1, False

    def start(env):
        env.action_space = Discrete(5)
        return 0

    env = Rule(travel, done=Discrete(5), start=start)
    assert earned(VI(env).learn(), env) == 4 + 1


class Lock(gym.Env):
    action_space, progress = Discrete(4), []

    def __init__(self, shown):
        self.shown, self.observation_space = shown, Discrete(6)

    def reset(self, *, seed=None, options=None):
        self.progress.clear()
        return 0, {}

    def step(self, action):
        right = action == [1, 2, 3, 1, 2][len(self.progress)]
        self.progress.append(action) if right else self.progress.clear()
        opened = len(self.progress) == 5
        return len(self.progress) * self.shown, 10 * opened + 0.001 * (not right), opened, False, {}


@pytest.mark.slow
@pytest.mark.usefixtures("short_rollouts")
def test_state_that_copies_share_is_solved_by_play_or_told():
    env = wrappers.TimeLimit(Lock(shown=True), 200)
    assert earned(VI(env).learn(), env) >= 10
    with pytest.warns(ModelWarning, match="hidden state"):
        VI(wrappers.TimeLimit(Lock(shown=False), 200)).learn()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: GridMDPWrapper(env, 65)])
@coarse  # episodes so short would gain by a horizon
def test_a_changed_environment_gets_a_new_model(wrap):
    env = wrap(gym.make("Pendulum-v1", max_episode_steps=20))
    agent = VI(env, grid=65).learn()
    first = agent.mdp
    evaluate(agent, env, 2)  # play changes its state, and that is no change
    assert agent.learn().mdp is first
    env.unwrapped.g = 16
    expected = VI(gym.make("Pendulum-v1", g=16, max_episode_steps=20), grid=65).learn().values
    np.testing.assert_allclose(agent.learn().values, expected, atol=2e-3)
    np.testing.assert_allclose(VI(env, grid=65).learn().values, expected, atol=2e-3)


PAY = {"left": 10}


@pytest.mark.slow
@pytest.mark.parametrize("where", ["instance", "inner", "array", "class", "global", "worker"])
def test_a_change_is_seen_wherever_it_is_made(where, monkeypatch):
    class Exits(Rule):
        extra = 0

        def step(self, action):
            self.notes["steps"] += 1
            self.board[1] = self.notes["steps"]
            left = PAY["left"] + self.extra + self.notes["extra"] + self.board[0]
            return 0, 5 if action else left, True, False, {}

    env = Exits(None)
    env.notes, env.board = {"steps": 0, "extra": 0}, np.zeros(2)
    given = SubprocVecEnv([lambda: env], "fork") if where == "worker" else env
    agent = VI(given).learn()
    assert agent.predict(0)[0] == 0
    {
        "instance": lambda: setattr(env, "extra", -9),
        "inner": lambda: env.notes.update(extra=-9),
        "array": lambda: env.board.put(0, -9),
        "class": lambda: setattr(Exits, "extra", -9),
        "global": lambda: monkeypatch.setitem(PAY, "left", 1),
        "worker": lambda: given.set_attr("extra", -9),
    }[where]()
    assert agent.learn().predict(0)[0] == 1
    given.close()


class Tariff:
    left = 10


class Till:
    def __init__(self):
        self.sales = 0

    def left(self):
        return PAY["left"]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["named class", "held class", "helper", "function", "large map"])
def test_a_change_is_seen_beyond_the_instance_and_in_what_play_writes_to(where, monkeypatch):
    class Exits(Rule):
        def reset(self, **options):
            self.map[1] = 0
            return super().reset(**options)

        def step(self, action):
            self.map[1] = 1
            return 0, 5 if action else self.left(), True, False, {}

    Exits.left = {
        "named class": lambda _: Tariff.left,
        "held class": lambda env: env.tariff.left,
        "helper": lambda env: env.till.left(),
        "function": lambda _: toy_envs.toll(),
        "large map": lambda env: env.map[0],
    }[where]
    env = Exits(None)
    env.map, env.till = np.full(1000, 10), Till()
    env.tariff = Tariff if where == "held class" else None
    agent = VI(env).learn()
    first = agent.mdp
    assert earned(agent, env) == 10
    assert agent.learn().mdp is first
    if where == "large map":
        env.map[0] = 1
    elif where == "helper":
        monkeypatch.setitem(PAY, "left", 1)
    else:
        monkeypatch.setattr(*((toy_envs, "TOLL") if where == "function" else (Tariff, "left")), 1)
    assert earned(agent.learn(), env) == 5


def corridor(left, rank=0):
    def walk(env, cell, action):
        cell += 2 * int(action) - 1
        return cell, {0: env.left, 6: 1}.get(cell, 0), cell in (0, 6), False

    env = Rule(walk, Discrete(7), start=lambda _: 3)
    env.left, env.rank = left, rank
    return env


@pytest.mark.parametrize("kind", [DummyVecEnv, gym.vector.SyncVectorEnv])
def test_environments_of_a_vector_that_differ_are_told(kind):
    with pytest.warns(ModelWarning, match="differ.*number 1"):
        VI(kind([lambda left=left: corridor(left) for left in (10, -50, -50, -50)])).learn()
    assert VI(kind([lambda rank=rank: corridor(10, rank) for rank in range(4)])).learn().converged


def test_a_vector_that_comes_to_differ_is_told_every_time():
    venv = DummyVecEnv([lambda: corridor(10)] * 2)
    agent = VI(venv).learn()
    venv.set_attr("left", -50, [1])
    with warnings.catch_warnings(record=True, action="default") as caught:
        for _ in range(2):
            agent.learn()
    assert [(each.category, each.filename) for each in caught] == [(ModelWarning, __file__)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("left", [10, -50])
@pytest.mark.usefixtures("short_rollouts")
def test_a_vector_with_noise_that_no_seed_controls(left):
    def slippery(left, rank):
        def slip(action):
            return action if np.random.default_rng().random() > 0.05 else 1 - action

        return wrappers.TransformAction(corridor(left, rank), slip, None)

    with warnings.catch_warnings(record=True, action="always") as caught:
        VI(DummyVecEnv([lambda: slippery(10, 0), lambda: slippery(left, 1)])).learn()
    assert any("differ" in str(each.message) for each in caught) == (left < 0)


def test_options_for_a_vector_reset_are_told():
    venv = DummyVecEnv([lambda: corridor(10)])
    venv.set_options({"task": 1})
    with pytest.warns(ModelWarning, match=r"\{'task': 1\}.*through a wrapper"):
        VI(venv).learn()


def long_walk():
    rule = lambda _, x, leave: (x + 1, -120 if leave else -1, bool(leave) or x == 149, False)  # noqa: E731
    return Rule(rule, Discrete(151))


@pytest.mark.parametrize("algorithm", [VI, PI])
def test_a_short_discount_is_told_and_the_advice_works(algorithm):
    gamma = advice(r"earned -150, .* earned -120 .*try gamma=([\d.]+\d)", algorithm(long_walk()))
    assert earned(algorithm(long_walk(), gamma=float(gamma)).learn(), long_walk()) == -120


@pytest.mark.slow
def test_a_short_discount_on_tiny_steps_is_told_and_the_advice_works():
    env = GridMDPWrapper(wrappers.TimeLimit(Swing(dt=0.0025), 2000), 49, actions=3)
    gamma = advice(r"try gamma=([\d.]+\d)", short := VI(env))
    assert earned(VI(env, gamma=float(gamma)).learn(), env, 3) > earned(short, env, 3) / 2


def test_a_discount_that_was_asked_for_is_the_aim_where_play_never_stops():
    env = Rule(
        lambda _, x, wait: (
            (0, 10, False, False) if x == 4 else ((x + 1) * int(wait), 1 - wait, False, False)
        )
    )
    assert VI(env, gamma=0.3).learn().predict(0)[0] == 0


def test_keeping_clear_of_a_pit_is_no_fault_and_a_discount_that_jumps_in_is_told():
    def rule(env, x, action):
        return min(x + int(action), 3), -100 if x + action == 3 else -1, x + action == 3, False

    env = wrappers.TimeLimit(Rule(rule, Discrete(4)), 20)
    assert earned(VI(env).learn(), env) == -20
    gamma = advice(r"Lower gamma: try gamma=([\d.]+\d)", VI(env, gamma=0.9999))
    assert earned(VI(env, gamma=float(gamma)).learn(), env) == -20


def test_a_time_limit_that_matters_is_told_and_the_advice_works():
    def rule(env, x, sell):  # it is best kept for its rent, and sold at the last moment
        return x, 10 if sell else 1, bool(sell), False

    env = wrappers.TimeLimit(Rule(rule), 10)
    steps = advice(r"gamma=1, horizon=(\d+)", VI(env))
    timed = VI(env, gamma=1, horizon=int(steps)).learn()
    assert earned(timed, env) == 19


@pytest.mark.slow
@pytest.mark.parametrize("start", [lambda env: 0.0, lambda env: env.np_random.uniform(-1, 1)])
def test_an_action_between_the_levels_is_told_and_the_advice_works(start):
    def hold(env, x, push):
        x = float(np.clip(x + push[0] - 1, -2, 2))
        return x, -(x**2), False, False

    env = wrappers.TimeLimit(Rule(hold, Box(-2, 2, (1,)), Box(-10, 10, (1,)), start, in_a_box), 100)
    levels = advice(r"Give GridMDPWrapper actions=(\d+)", coarse := VI(env))
    finer = VI(GridMDPWrapper(env, actions=int(levels))).learn()
    assert earned(finer, env, 5) > earned(coarse, env, 5) / 4


def lottery(draw):
    def rule(env, x, action):
        return int(env.np_random.integers(200)), 10 + 10 * draw(env) - 0.1 * action, False, False

    start = lambda env: int(env.np_random.integers(200))  # noqa: E731
    return wrappers.TimeLimit(Rule(rule, Discrete(200), Discrete(21), start), 100)


@pytest.mark.slow
def test_actions_meet_the_same_noise():
    agent = VI(lottery(lambda env: env.np_random.normal())).learn()
    assert not agent.greedy_actions.any()


@pytest.mark.slow
def test_noise_that_costs_much_is_told_and_the_advice_works():
    def rule(env, x, action):  # no two actions read the same number
        return x, 1 + env.np_random.normal(size=4)[action] - 0.1 * action, True, False

    env = Rule(rule, Discrete(12), Discrete(4), lambda env: int(env.np_random.integers(12)))
    with pytest.warns(ModelWarning, match=r"may cost the policy about \d") as caught:
        few = VI(FiniteMDP.from_env(env, samples=20)).learn()
    more = int(re.search(r"samples=(\d+)", str(caught[0].message))[1])
    many = VI(FiniteMDP.from_env(env, samples=more)).learn()
    assert many.greedy_actions.mean() < few.greedy_actions.mean() / 2


def test_noise_that_misleads_an_earlier_choice_is_told():
    def rule(env, door, action):  # behind a door, both actions are the same and share their noise
        if door == 0:
            return 1 + int(action), 0, False, False
        return door, 1 - 0.02 * door + env.np_random.normal(), True, False

    class Doors(Rule):
        def action_masks(self):
            return np.arange(12) < (2 if self.x else 12)

    with pytest.warns(ModelWarning, match=r"may cost the policy about \d"):
        FiniteMDP.from_env(Doors(rule, Discrete(13), Discrete(12)), samples=6)


def test_an_mdp_says_how_to_change_it():
    mdp = FiniteMDP.from_env(gym.make("FrozenLake-v1"))
    with pytest.raises(AttributeError, match="from_arrays") as caught:
        mdp.rewards = (rewards := 2 * mdp.rewards)
    doubled = eval(str(caught.value).partition(": ")[2][:-1], globals() | {"mdp": mdp}, locals())
    assert PI(doubled).learn().values == pytest.approx(2 * PI(mdp).learn().values)
    assert (doubled.rewards == rewards).all()


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["terminated", "truncated"])
def test_a_fishery_with_its_own_time_limit(flag):
    def fish(env, x, effort):
        catch = min(x, 0.05 * effort)
        x, over = x - catch, env.steps == 100
        return (
            x + 0.3 * x * (1 - x),
            catch,
            over and flag == "terminated",
            over and flag != "terminated",
        )

    env = Rule(
        fish, Box(0, 1, (1,)), Discrete(11), lambda env: env.np_random.uniform(0.7, 0.8), in_a_box
    )
    assert earned(VI(env).learn(), env, 5) > 7.6


@pytest.mark.parametrize("limit", [9, 300])
def test_finite_states_with_their_own_time_limit(limit):
    def slip(env, cell, action):
        cell = min(max(cell + (2 * int(action) - 1) * (env.np_random.random() < 0.8), 0), 3)
        return cell, -1 + 11 * (cell == 3), env.steps == limit, False

    assert VI(Rule(slip, Discrete(4))).learn().greedy_actions.all()


@pytest.mark.slow
def test_a_time_limit_that_random_play_never_reaches():
    def balance(env, x, action):
        x = 1.1 * x + 0.12 * (action - 1) + 0.003
        return x, 1, abs(x) > 1 or env.steps == 200, False

    start = lambda env: env.np_random.uniform(-0.1, 0.1)  # noqa: E731
    env = Rule(balance, Box(-1, 1, (1,)), Discrete(3), start, in_a_box)
    assert earned(VI(env).learn(), env) == 200


@pytest.mark.parametrize("goal", [0.7, 0.9])
def test_rounding_at_a_threshold_is_no_hidden_state(goal):
    def walk(env, x, action):
        x = min(max(x + (0.1 if action else -0.1), 0.0), 1.0)
        return x, -1, x >= goal, False

    env = Rule(
        walk, Box(0, 1, (1,)), start=lambda env: env.np_random.uniform(0, 0.1), show=in_a_box
    )
    env = wrappers.TimeLimit(env, 100)
    assert earned(VI(GridMDPWrapper(env, 201)).learn(), env) == -round(10 * goal)


@pytest.mark.slow
def test_limits_that_are_far_too_wide_are_taken_for_none():
    def park(env, x, action):
        speed = min(max(x[1] + 0.1 * (int(action) - 1), -1.0), 1.0)
        return (min(max(x[0] + 0.1 * speed, -1.0), 1.0), speed), -(x[0] ** 2), False, False

    def start(env):
        return env.np_random.uniform(-0.8, 0.8), 0.0

    returns = []
    for limit in (1, 1000):
        env = Rule(park, Box(-limit, limit, (2,)), Discrete(3), start, np.float32)
        env = wrappers.TimeLimit(env, 60)
        returns.append(earned(VI(env, grid=41).learn(), env, 10))
    assert returns[1] == pytest.approx(returns[0], rel=0.05)


@pytest.mark.slow
def test_a_state_that_the_first_action_wipes_out_is_still_set():
    def push(env, x, action):
        x = float(np.clip(x + action[0], 0, 1))
        return x, -((x - 0.7) ** 2), False, False

    start = lambda env: env.np_random.random()  # noqa: E731
    env = wrappers.TimeLimit(Rule(push, Box(0, 1, (1,)), Box(-1, 1, (1,)), start, in_a_box), 20)
    assert earned(VI(env).learn(), env, 5) > -0.2


@pytest.mark.slow
@pytest.mark.parametrize("source", ["instance", "class", "new each time"])
def test_noise_from_another_generator_is_no_fault(source):
    class Shaky(Slider):
        rng = np.random.default_rng(0)

        def draw_noise(self):
            return (np.random.default_rng() if source == "new each time" else self.rng).normal(
                0, 0.02
            )

    env, before = Shaky(), Shaky.rng.bit_generator.state
    if source == "instance":
        env.rng = np.random.default_rng(1)
    agent = VI(GridMDPWrapper(env, 21, samples=32) if source == "new each time" else env, grid=21)
    agent.learn()
    assert Shaky.rng.bit_generator.state == before
    assert earned(agent, env, 5) > -12


@pytest.mark.slow
def test_a_grid_that_cannot_stand_in_names_the_limit_that_was_met(monkeypatch):
    monkeypatch.setattr("qepi_envs.extraction.enumeration.budget.MAX_STATES", 500)
    rule = lambda _, x, a: ((x + np.eye(10, dtype=int)[a]) % 9, -a, False, False)  # noqa: E731
    env = Rule(rule, Box(0, 8, (10,), int), Discrete(10), lambda _: np.zeros(10, int))
    with pytest.raises(ModelError, match=r"limit of 500 states.*max_states="):
        VI(env)


def test_too_many_axes_are_named_before_what_cannot_be_copied():
    class Lander(Rule):
        def __init__(self):
            rule = lambda env, x, a: (env.np_random.random(8), 0, False, False)  # noqa: E731
            super().__init__(rule, Box(0, 1, (8,), float), start=lambda _: np.zeros(8))
            self.world = (n for n in range(9))

    with pytest.raises(ModelError, match="8 axes, which is too many"):
        VI(gym.make(gym.envs.registration.EnvSpec("Lander-v0", Lander)))
