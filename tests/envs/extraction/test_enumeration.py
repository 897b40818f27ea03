"""Environments with finitely many observations, and no table."""

import io
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.monitor import Monitor

from qepi_agents import PI, QEPI, VI, SoftVI, evaluate
from qepi_envs import FiniteMDP, GridMDPWrapper, ModelError, ModelWarning
from qepi_envs.extraction.enumeration import budget
from tests.mazes import KINDS, Hidden, Maze, Risky
from tests.oracles import CAR, lp_values


def returns(agent, env, episodes=1):
    return evaluate(agent, env, episodes, max_steps=200).mean


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_space_is_solved_batched_and_saved(kind):
    agent, buffer = VI(Maze(*KINDS[kind])).learn(), io.BytesIO()
    agent.save(buffer)
    assert returns(VI.load(buffer), Maze(*KINDS[kind])) == -15
    assert VI.load(buffer, Maze(*KINDS[kind])).converged

    venv = gym.vector.SyncVectorEnv([lambda: Maze(*KINDS[kind])] * 2)
    observations, _ = venv.reset(seed=0)
    for _ in range(15):
        observations, _, terminated, _, _ = venv.step(agent.predict(observations)[0])
    assert terminated.all()
    cells = [KINDS[kind][1](cell) for cell in [(1, 5), (5, 1), (1, 5)]]
    assert agent.predict(cells)[0].tolist() == [1, 2, 1]
    with pytest.raises(ValueError, match=r"env\.reset\(\)"):
        agent.predict(Maze(*KINDS[kind]).reset())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["float Box", "integer Box, too wide", "Tuple"])
@pytest.mark.parametrize("attribute", ["state", "position"])
@pytest.mark.parametrize("algorithm", [PI, QEPI])
def test_whole_numbers_stay_whole(algorithm, attribute, kind):
    env = Maze(*KINDS[kind], attribute)
    assert returns(algorithm(env, seed=0).learn(), env) == -15
    assert env.np_random_seed == 0


@pytest.mark.slow
def test_a_box_of_whole_numbers_can_have_a_grid():
    assert VI(Maze(attribute="state")).learn().values.shape == (6, 6)
    assert returns(SoftVI(Maze(), sigma=0).learn(), Maze()) == -15


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(2, 7), st.sampled_from(list(KINDS)))
def test_a_random_mdp_is_recovered(seed, n_states, kind):
    rng = np.random.default_rng(seed)
    chances, rewards = (
        rng.dirichlet(np.full(n_states, 0.3), (2, n_states)),
        rng.random((n_states, 2)),
    )
    env = Hidden(chances, rewards, kind)
    agent = VI(FiniteMDP.from_env(env, samples=300, seed=seed), gamma=0.8).learn()
    q = rewards + 0.8 * (chances @ lp_values(FiniteMDP.from_arrays(chances, rewards), 0.8)).T
    chosen = [agent.predict(env.observe(state))[0] for state in range(n_states)]
    assert (q.max(axis=1) - q[np.arange(n_states), chosen]).max() <= 0.03


NOISES = {
    "np_random": None,
    "global": lambda _: np.random.random(),  # noqa: NPY002
    "random": lambda _: random.random(),
    "the action space's": lambda env: env.action_space.np_random.random(),
    "a new generator each time": lambda _: np.random.default_rng().random(),
}


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_a_rare_risk_is_seen_on_every_seed(noise):
    before = random.getstate(), np.random.get_state()[1].tobytes()  # noqa: NPY002
    for seed in range(4):
        assert VI(Risky(draw=NOISES[noise]), seed=seed).learn().predict([0])[0] == 1
    assert before == (random.getstate(), np.random.get_state()[1].tobytes())  # noqa: NPY002


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_rare_risk_is_seen_on_a_grid(seed):
    assert VI(Risky(), grid=5, seed=seed).learn().predict([0])[0] == 1


@pytest.mark.slow
def test_close_choices_get_more_samples():
    class Coins(Risky):
        def step(self, action):
            return (
                np.zeros(1),
                float(self.np_random.random() < 0.5 + 0.04 * action),
                True,
                False,
                {},
            )

    assert {VI(Coins(), seed=seed).learn().predict([0])[0] for seed in range(5)} == {1}


class Card(gym.Env):
    """Take a card that was dealt face down, worth 5 on average, or a sure 4."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.card = self.np_random.integers(11)
        return 0, {}

    def step(self, action):
        return 0, float(self.card if action else 4), True, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_hidden_card_is_averaged_over(seed):
    assert VI(Card(), seed=seed).learn().q_values[0] == pytest.approx([4, 5], abs=0.4)


class Key(gym.Env):
    """The exit at 4 opens only with the key from 0, which the observation leaves out."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.cell, self.key = 2, False
        return self.cell, {}

    def step(self, action):
        self.cell = min(max(self.cell + 2 * int(action) - 1, 0), 4)
        self.key |= self.cell == 0
        return self.cell, -1.0, self.key and self.cell == 4, False, {}


class UnseenGoal(Key):
    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.cell, self.goal = 2, self.np_random.choice([0, 4])
        return self.cell, {}

    def step(self, action):
        cell, *_ = super().step(action)
        return cell, float(cell == self.goal), cell == self.goal, False, {}

    key = False


class Coin(Key):
    def step(self, action):
        had = self.key
        return super().step(action)[0], float(self.key and not had), False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("env", [Key(), UnseenGoal(), Coin()], ids=lambda env: type(env).__name__)
def test_hidden_state_is_named(env):
    with pytest.warns(ModelWarning, match="hidden state"):
        VI(wrappers.TimeLimit(env, 50)).learn()


def test_showing_the_hidden_state_mends_it():
    space = spaces.MultiDiscrete([5, 2])
    env = wrappers.TransformObservation(key := Key(), lambda c: np.array([c, key.key]), space)
    assert returns(VI(env).learn(), env) == -6


@pytest.mark.slow
def test_a_wrapper_that_hides_the_state_is_named():
    with pytest.warns(ModelWarning, match="DiscretizeObservation"):
        VI(wrappers.DiscretizeObservation(gym.make(CAR), 10)).learn()


class Fed(Maze):
    steps_taken = 0

    def __init__(self):
        super().__init__(*KINDS["Tuple"])
        self.feed = (n for n in range(9))

    def step(self, action):
        self.steps_taken += 1
        return super().step(action)


class Forgetful(Maze):
    """It keeps its cell in a buffer that no copy keeps, as a wrapped simulator does."""

    cell = property(lambda self: np.array(self.buffer), lambda self, to: self.move(*to))

    def move(self, *cell):
        self.buffer = bytearray(cell)

    def __setstate__(self, state):
        vars(self).update(state, buffer=bytearray(2))


@pytest.mark.slow
@pytest.mark.usefixtures("short_rollouts")
def test_where_copies_will_not_serve_transitions_are_counted():
    env = gym.make(gym.envs.registration.EnvSpec("Fed-v0", Fed, max_episode_steps=100))
    env.unwrapped.walls[2, 2] = False
    agent = VI(env).learn()
    assert env.unwrapped.steps_taken == 0
    assert returns(agent, env) == -9
    assert returns(VI(Forgetful(*KINDS["Discrete"])).learn(), Maze(*KINDS["Discrete"])) == -15
    with pytest.raises(ModelError, match=r"cannot be copied.*register it"):
        VI(Fed())


def test_a_large_attribute_that_changes_is_not_shared():
    class Painter(Maze):
        def __init__(self):
            super().__init__(spaces.MultiDiscrete([6, 6, 2]), self.with_paint)
            self.paint = np.zeros((40, 40))

        def with_paint(self, cell):
            self.paint[0, 0] = cell == (5, 5) or (self.paint[0, 0] and cell != (0, 0))
            return np.array([*cell, self.paint[0, 0]], int)

    mdp = FiniteMDP.from_env(Painter())
    assert mdp.n_states == 31 - 1 + 31 - 1  # (5, 5) is always painted, and (0, 0) never


class Battery(gym.Env):
    """Buy low and sell high, over a day of hourly prices."""

    action_space, prices = spaces.Discrete(3), [1.0] * 12 + [3.0] * 12

    def __init__(self, rate):
        self.rate, self.observation_space = rate, spaces.Box(0, np.array([24.0, 1]), dtype=float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour, self.charge = 0, 0.0 if self.rate == 1 else self.np_random.uniform(0, 1e-3)
        return np.array([self.hour, self.charge]), {}

    def step(self, action):
        before, self.charge = self.charge, np.clip(self.charge + self.rate * (action - 1), 0, 1)
        reward, self.hour = (before - self.charge) * self.prices[self.hour], self.hour + 1
        return np.array([self.hour, self.charge]), reward, False, self.hour == 24, {}


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1, 0.3])
def test_no_step_is_taken_after_truncation(rate):
    assert returns(VI(Battery(rate)).learn(), Battery(rate)) == pytest.approx(2, abs=0.01)


class Nosy(gym.Wrapper):
    def step(self, action):
        result = super().step(action)
        assert self.spec.max_episode_steps == self.get_wrapper_attr("_max_episode_steps")
        assert not (result[2] or result[3]) or result[4]["episode"]["l"]
        return result


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "Pendulum-v1", "Maze"])
def test_a_wrapper_may_read_the_monitor_and_the_time_limit(env_id, tmp_path):
    spec = gym.envs.registration.EnvSpec("Maze-v0", Maze, max_episode_steps=50)
    env = Nosy(Monitor(gym.make(spec if env_id == "Maze" else env_id), str(tmp_path / "log")))
    grid = {"grid": 33} if env_id == "Pendulum-v1" else {}
    assert VI(env, **grid).learn().converged
    env.close()
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 2


def test_actions_with_several_parts():
    space = spaces.MultiDiscrete([2, 2], start=[0, 5])
    env = wrappers.TransformAction(Maze(), lambda a: 2 * a[0] + a[1] - 5, space)
    assert returns(VI(env).learn(), env) == -15


def test_an_unseen_observation_warns_once():
    agent = VI(Maze(*KINDS["Tuple"])).learn()
    with pytest.warns(ModelWarning, match=r"\(2, 0\) was never seen") as caught:
        assert [agent.predict((2, column))[0] for column in range(3)] == [0, 0, 0]
    assert len(caught) == 1
    with pytest.raises(ValueError, match="takes an observation of Tuple"):
        agent.predict((1, 2, 3))


@pytest.mark.slow
def test_set_env_keeps_each_observations_values():
    agent, opened = VI(Maze(*KINDS["Tuple"])).learn(), Maze(*KINDS["Tuple"])
    opened.walls[2, 0] = False
    agent.set_env(opened)
    assert returns(agent, opened) == -15
    assert returns(agent.learn(), opened) == -5


def test_the_limit_names_the_option_that_raises_it(monkeypatch):
    env = Maze(*KINDS["Tuple"])
    monkeypatch.setattr(budget, "MAX_STATES", 20)
    with pytest.raises(ModelError, match=r"limit of 20 states.*from_env\(env, max_states="):
        VI(env)
    monkeypatch.setattr(budget, "STEPS_PER_STATE", 1000)
    assert returns(VI(FiniteMDP.from_env(env, max_states=40)).learn(), env) == -15
    monkeypatch.setattr(budget, "SECONDS", 0)
    with pytest.raises(ModelError, match=r"0 seconds.*max_states="):
        VI(env)


@pytest.mark.slow
def test_continuous_parts_cannot_be_listed():
    space = spaces.Dict(car=gym.make(CAR).observation_space)
    env = wrappers.TransformObservation(gym.make(CAR), lambda seen: {"car": seen}, space)
    with pytest.raises(ModelError, match="pass the agent the environment itself"):
        FiniteMDP.from_env(env)
    assert returns(VI(env, grid=48).learn(), env) > -120
    with pytest.raises(ModelError, match="give VI, PI or QEPI the environment itself"):
        GridMDPWrapper(Maze(*KINDS["Dict"]))


class Breaking(Maze):
    def step(self, action):
        assert self.cell.tolist() != [3, 5], "the bridge is out"
        return super().step(action)


class Unloadable(Maze):
    def __setstate__(self, state):
        raise RuntimeError("half a copy")


@pytest.mark.parametrize("options", [{}, {"grid": 6}])
@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Breaking(), r"action \d from state.*3\., 5\..*the bridge is out"),
        (Unloadable(), "cannot be copied.*half a copy"),
        (wrappers.TransformReward(Maze(), lambda r: np.array([r, r])), "vector of rewards"),
    ],
)
def test_an_environments_own_fault_is_a_model_error(env, message, options):
    with pytest.raises(ModelError, match=message) as caught:
        VI(env, **options).learn()
    assert caught.value.__cause__ is not None or "vector" in message
