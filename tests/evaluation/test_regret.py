import io
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from qepi_agents import VI, SoftVI, evaluate, regret
from qepi_envs import FiniteMDP, MDPEnv
from qepi_envs.mdp.actions import action_weights
from tests.mazes import KINDS, Maze
from tests.oracles import CAR
from tests.toy_envs import Rule, Slider

CLIFF, LAST = "CliffWalking-v1", [False, True]


def rule(function):
    return SimpleNamespace(predict=lambda observation: (function(observation), None))


along_the_top = rule(lambda cell: 2 if cell % 12 == 11 else 1 if cell < 12 else 0)
along_the_velocity = rule(lambda observation: 2 * int(observation[1] > 0))


@pytest.fixture(scope="module")
def cliff():
    return VI(CLIFF, tol=1e-9).learn()


def test_a_detour_worked_out_on_paper(cliff):
    """17 steps for 13. Each of the two needless steps up costs two steps at the end."""
    result = regret(along_the_top, cliff, CLIFF, 3)
    assert (result.gap, result.interval, result.notes) == (4, (4, 4), [])
    expected = np.zeros(17)
    expected[1:3] = 0.99**12 + 0.99**13, 0.99**13 + 0.99**14
    np.testing.assert_allclose(result.losses, [expected] * 3, atol=1e-7)
    assert result.discounted_loss == pytest.approx(sum(0.99**t for t in range(13, 17)))
    assert result.discounted_gap == pytest.approx(result.discounted_loss)
    assert [each[:3] for each in result.mistakes] == [(24, 0, 1)] * 3 + [(12, 0, 1)] * 3
    assert str(result).splitlines()[2:] == [
        "mistakes in 6 of 51 steps, the costliest:",
        "  at observation 24: action 0, not action 1, loses 1.76",
        "  at observation 12: action 0, not action 1, loses 1.75",
    ]


@pytest.mark.slow
def test_on_a_table_the_losses_agree_with_an_exact_evaluation():
    env = gym.make("FrozenLake-v1", max_episode_steps=1000)
    planner, choices = VI(env, gamma=0.95, tol=1e-9).learn(), np.arange(16) % 3
    chain, rewards = np.zeros((16, 16)), np.zeros(16)
    for state, action in enumerate(choices):
        for chance, successor, reward, over in env.unwrapped.P[state][action]:
            chain[state, successor] += chance * (not over)
            rewards[state] += chance * reward
    exact = planner.values[0] - np.linalg.solve(np.eye(16) - 0.95 * chain, rewards)[0]
    result = regret(rule(choices.__getitem__), planner, env, 1000)
    sums = [0.95 ** np.arange(len(each)) @ each for each in result.losses]
    assert result.discounted_loss == pytest.approx(np.mean(sums))
    assert abs(result.discounted_loss - exact) < 3 * stats.sem(sums) < 0.1 * exact
    for seed in range(0, 200, 20):
        assert "disagree" not in str(regret(rule(choices.__getitem__), planner, env, 20, seed))


@pytest.mark.slow
def test_a_fine_grid_accounts_for_the_gap_and_a_coarse_one_says_that_it_does_not():
    fine, coarse = (VI(CAR, grid=n).learn() for n in (512, 48))
    result = regret(along_the_velocity, fine, CAR, 20, seed=7)
    ours, theirs = (evaluate(each, CAR, 20, 7).returns for each in (fine, along_the_velocity))
    assert result.gap == pytest.approx(np.mean(ours - theirs))
    assert result.interval == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())
    assert result.discounted_loss == pytest.approx(result.discounted_gap, rel=0.1)
    assert result.notes == []
    assert "at position = " in str(result)
    for episodes, words in [(5, "perhaps by chance"), (60, "take them as rough")]:
        (note,) = regret(along_the_velocity, coarse, CAR, episodes).notes
        assert words in note
        assert "48x48 grid may be too coarse" in note

    beaten = regret(fine, coarse, CAR, 20)
    assert beaten.gap < 0 < beaten.discounted_loss
    assert "disagree" in str(beaten)
    assert regret(fine, fine, CAR, 3).mistakes == []


def test_a_disagreement_names_its_true_cause(cliff):
    def note(planner, policy=along_the_top, env=CLIFF, **options):
        return regret(policy, planner, env, 5, **options).notes[0]

    assert "because of the time limit" in note(cliff, rule(lambda _: 0), max_steps=20)
    early = VI(CAR, grid=32).learn(callback=lambda *_: False)
    assert "has not converged" in note(early, along_the_velocity, CAR)
    assert "blurred" in note(SoftVI(CAR, grid=32).learn(), along_the_velocity, CAR)
    assert "horizon of 15" in note(VI(CLIFF, horizon=15).learn(), rule(lambda _: 0), max_steps=40)
    doubled = gym.wrappers.TransformReward(gym.make(CLIFF), lambda reward: 2 * reward)
    first, second = regret(along_the_top, cliff, doubled, 5).notes
    assert "has TransformReward" in first
    assert "another environment" in second


def test_with_a_horizon_a_loss_goes_by_the_steps_that_are_left():
    """Staying pays 1 a step, and leaving pays 3 once: leave on the last step."""
    mdp = FiniteMDP.from_arrays([np.eye(2), [[0, 1], [0, 1]]], [[1, 3], [0, 0]], terminal=LAST)
    planner = VI(mdp, horizon=4, gamma=1).learn()
    result = regret(rule(lambda _: 0), planner, mdp, 2, max_steps=4)
    assert (result.gap, result.notes) == (2, [])
    np.testing.assert_allclose(result.losses[0], [0, 0, 0, 2], atol=1e-9)
    assert regret(planner, planner, mdp, 2, max_steps=4).mistakes == []


def test_box_actions_between_the_levels():
    planner = VI("Pendulum-v1", grid=33).learn()
    result = regret(rule(lambda _: np.float32([0.7])), planner, "Pendulum-v1", 1)
    assert result.interval == (-np.inf, np.inf)
    for mistake in result.mistakes[::20]:
        values = planner.action_values(mistake.observation)
        between = np.interp(0.7, np.linspace(-2, 2, 11), values)
        assert mistake.loss == pytest.approx(values.max() - between, abs=1e-4)
        assert mistake.better == planner.predict(mistake.observation)[0]


@pytest.mark.parametrize(
    "levels",
    [
        [[x, y] for y in (1, -1) for x in (-1, 0.5, 1)],
        [[0, 0], [2, 0], [0, 2], [-2, 0], [0, -2]],
        [[-1], [1], [1]],
    ],
)
def test_a_mixture_of_levels_is_the_action_itself(levels):
    levels = np.array(levels, float)
    taken = np.random.default_rng(0).uniform(-1, 1, (20, levels.shape[1]))
    weights = action_weights(levels, taken)
    np.testing.assert_allclose(weights @ levels, taken)
    np.testing.assert_allclose(weights.sum(axis=1), 1)


def test_levels_that_enclose_nothing_give_the_nearest():
    weights = action_weights(np.array([[0.0, 0], [1, 1], [2, 2]]), np.array([[0.8, 1.1]]))
    assert weights.tolist() == [[0, 1, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Discrete", "Tuple", "Dict", "scaled Box", "image"])
def test_any_kind_of_observation(kind):
    class Dawdler:
        """Walks into the edge once, which it can only know by its state."""

        def predict(self, observation, state, episode_start, deterministic):
            assert episode_start[0] == (state is None)
            return (0 if state is None else planner.predict(observation)[0]), "begun"

    planner = VI(env := gym.wrappers.TimeLimit(Maze(*KINDS[kind]), 50)).learn()
    planner.save(buffer := io.BytesIO())
    result = regret(Dawdler(), VI.load(buffer), env, 2)
    assert (result.gap, result.notes) == (1, [])
    assert [(each.episode, each.step) for each in result.mistakes] == [(0, 0), (1, 0)]
    assert result.mistakes[0].loss == pytest.approx(0.99**15, abs=2e-3)


def test_actions_that_do_not_start_at_zero():
    planner = VI(env := Slider(first_action=-1), grid=21).learn()
    assert regret(rule(lambda _: 1), planner, env, 1).mistakes == []
    assert regret(rule(lambda _: 0), planner, env, 1, max_steps=1).mistakes[0][1:3] == (0, 1)


@pytest.mark.slow
def test_steps_that_the_model_cannot_price_are_counted_apart():
    def table(**options):
        leave = [[0, 1], [0, 1]]
        return FiniteMDP.from_arrays([leave, leave], [[1, 0], [0, 0]], terminal=LAST, **options)

    planner = VI(table(allowed=[[True, False], [True, True]])).learn()
    result = regret(rule(lambda _: 1), planner, MDPEnv(table()), 2)
    assert (result.mistakes[0].loss, result.discounted_loss) == (np.inf, 0)
    assert "2 steps took an action that their state does not allow" in result.notes[0]

    planner, env = VI(Maze()).learn(), Maze()
    env.walls[:] = False
    result = regret(rule(lambda _: 1), planner, env, 1, max_steps=20)
    assert np.isnan(result.losses[0]).tolist() == [False, False, True, False, False]
    assert "never seen" in result.notes[0]


def test_bad_calls_are_named(cliff):
    for call, error, words in [
        ((cliff, along_the_top, CLIFF), TypeError, "The order is"),
        (("up", cliff, CLIFF), TypeError, "or be a function"),
        ((SimpleNamespace(predict=lambda _: 0), cliff, CLIFF), TypeError, "return action, None"),
        ((along_the_top, VI(CLIFF), CLIFF), RuntimeError, "learn"),
        ((along_the_top, cliff, "FrozenLake-v1"), ValueError, "planner's observation_space"),
        ((VI(CAR, grid=4), cliff, CLIFF), ValueError, "policy's action_space"),
        ((along_the_top, cliff, CLIFF, 0), ValueError, "n_episodes"),
    ]:
        with pytest.raises(error, match=words):
            regret(*call)


def test_numbers_that_a_wrapper_has_rescaled_are_not_taken_for_raw():
    planner, one = VI("Pendulum-v1", grid=33).learn(), np.float32(1)
    halved = gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), -one, one)
    policy = rule(lambda seen: planner.predict(seen)[0] / 2)
    policy.action_space = halved.action_space
    for env, words in [
        ("Pendulum-v1", "policy's action_space"),
        (halved, "planner's action_space"),
    ]:
        with pytest.raises(ValueError, match=words):
            regret(policy, planner, env, 2)

    normalised = gym.wrappers.NormalizeObservation(gym.make("Pendulum-v1"))
    policy = rule(lambda seen: planner.predict(seen)[0])
    policy.observation_space = normalised.observation_space
    assert "policy's observation_space" in regret(policy, planner, "Pendulum-v1", 2).notes[0]
    with pytest.raises(ValueError, match="planner's observation_space"):
        regret(policy, planner, normalised, 2)
    for action in (0.5, np.array([0.5, 0.1])):
        with pytest.raises((ValueError, IndexError), match="predict gave the action"):
            regret(rule(lambda _, action=action: action), planner, "Pendulum-v1", 1)


class Tank(gym.Env):
    """Draining earns 1, and is ruled out when the tank is nearly empty. `step` does not check."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,), float), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.illegal = self.np_random.uniform(), 0
        return np.array([self.level]), {}

    def step(self, action):
        self.illegal += bool(action and self.level < 0.23)
        self.level = float(np.clip(self.level + (-0.23 if action else 0.23), 0, 1))
        return np.array([self.level]), float(action), False, False, {}


class Masked(gym.Wrapper):
    def __init__(self, env, source):
        super().__init__(env)
        self.source = source
        if source == "method":
            self.action_masks = self.mask

    def mask(self):
        return np.array([True, self.unwrapped.level >= 0.23])

    def reset(self, **options):
        return self.env.reset(**options)[0], self.info()

    def step(self, action):
        return *self.env.step(action)[:4], self.info()

    def info(self):
        return {"action_mask": self.mask()} if self.source == "info" else {}


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 20])
@pytest.mark.parametrize("source", ["method", "info"])
def test_our_own_grid_agent_is_given_the_masks(source, horizon):
    free = gym.wrappers.TimeLimit(Tank(), 20)
    planner, env = VI(free, grid=33, horizon=horizon).learn(), Masked(free, source)
    assert evaluate(planner, free, 3).mean == 20
    assert 9 <= evaluate(planner, env, 3).mean <= 12
    assert regret(planner, planner, env, 3).planner.mean <= 12
    assert env.unwrapped.illegal == 0


def test_a_key_that_is_no_mask_is_not_passed_on(cliff):
    class Odd(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {"action_mask": "none"}

    assert evaluate(cliff, Odd(gym.make(CLIFF)), 1).mean == -13


@pytest.mark.slow
def test_an_environment_may_reuse_its_observation():
    class Reusing(gym.ObservationWrapper):
        def observation(self, observation):
            self.buffer = getattr(self, "buffer", observation)
            self.buffer[:] = observation
            return self.buffer

    def result(wrap):
        env = wrap(gym.make("Pendulum-v1", max_episode_steps=30))
        return regret(rule(lambda _: np.float32([1])), VI(env, grid=33).learn(), env, 4)

    copying = result(lambda env: gym.wrappers.TransformObservation(env, np.copy, None))
    assert str(result(Reusing)) == str(copying)
    assert "time limit" in copying.notes[0]


@pytest.mark.slow
def test_another_environment_is_named_and_the_grid_is_not_blamed():
    def notes(planner, env):
        return " ".join(regret(rule(lambda _: np.float32([0])), planner, env, 3).notes)

    own = gym.make("Pendulum-v1")
    planner = VI(own).learn()
    planner.save(buffer := io.BytesIO())
    for agent in (planner, VI.load(buffer)):
        said = notes(agent, gym.make("Pendulum-v1", g=2))
        assert "environment differs" in said
        assert "grid" not in said
        assert "differs" not in notes(agent, gym.make("Pendulum-v1", g=10, max_episode_steps=50))
    own.unwrapped.g = 2
    assert "environment differs" in notes(planner, own)


def test_a_plain_function_is_a_policy(cliff):
    def by_the_top(cell):
        return along_the_top.predict(cell)[0]

    assert evaluate(by_the_top, CLIFF, 2).mean == -17
    assert regret(by_the_top, cliff, CLIFF, 2).gap == 4
    assert evaluate(cliff.predict, CLIFF, 2).mean == -13
    with pytest.raises(TypeError, match=r"predict\(...\)\[0\]"):
        evaluate(lambda cell: cliff.predict(cell), CLIFF)


def test_the_interval_of_the_mean_is_students():
    result = evaluate(along_the_velocity, CAR, 5)
    assert result.interval == pytest.approx(
        stats.ttest_1samp(result.returns, 0).confidence_interval()
    )
    assert evaluate(along_the_velocity, CAR, 1).interval == (-np.inf, np.inf)


def test_a_discrete_space_of_another_size_is_refused():
    with pytest.raises(ValueError, match=r"Discrete\(64\), but this .* Discrete\(16\)"):
        evaluate(VI("FrozenLake8x8-v1").learn(), "FrozenLake-v1")
    policy = rule(lambda _: 0)
    policy.action_space = gym.spaces.Discrete(5)
    with pytest.raises(ValueError, match="action_space"):
        evaluate(policy, "FrozenLake-v1")


@pytest.mark.slow
def test_an_action_space_that_has_shrunk_is_no_other_environment():
    class Narrowing(Rule):
        def reset(self, **options):
            self.action_space = gym.spaces.Discrete(3)
            return super().reset(**options)

    def travel(env, node, action):
        env.action_space = gym.spaces.Discrete(2)
        return 1, int(action), node == 1, False

    env = Narrowing(travel, done=gym.spaces.Discrete(3))
    planner = VI(env).learn()
    assert [evaluate(planner, env, 1).mean for _ in range(2)] == [3, 3]
