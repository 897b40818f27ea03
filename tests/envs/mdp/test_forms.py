"""MDPs in the forms that users have them."""

import io

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from qepi_agents import PI, QEPI, VI, evaluate
from qepi_envs import FiniteMDP, MDPEnv, ModelError, ModelWarning
from tests.oracles import CAR, TAXI, assert_same_model

RNG = np.random.default_rng(0)
P, R = RNG.dirichlet(np.ones(3), (2, 3)), RNG.random((2, 3, 3))  # actions x states x states
MEAN = (P * R).sum(axis=2).T


def as_objects(matrices):
    array = np.empty(len(matrices), object)
    array[:] = [sparse.csr_matrix(matrix) for matrix in matrices]
    return array


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [
        (P, R),
        (P, sparse.coo_matrix(MEAN)),
        (P.transpose(1, 0, 2), MEAN),
        (P.transpose(1, 0, 2).tolist(), R.transpose(1, 0, 2)),
        (tuple(tuple(map(tuple, matrix)) for matrix in P), tuple(map(tuple, MEAN))),
        ({1: P[1], 0: sparse.lil_array(P[0])}, dict(enumerate(R))),
        (as_objects(P), as_objects(R)),
    ],
)
def test_every_form_gives_the_same_model(transitions, rewards):
    assert_same_model(FiniteMDP.from_arrays(transitions, rewards), FiniteMDP.from_arrays(P, MEAN))


def test_rewards_by_state():
    assert FiniteMDP.from_arrays(P, [1, 2, 3]).rewards.tolist() == [[1, 1], [2, 2], [3, 3]]


@pytest.mark.parametrize(
    ("transitions", "rewards", "message"),
    [
        (P, MEAN.T, "transpose"),
        (P.reshape(6, 3), MEAN, "does not say whose rows"),
        (P.transpose(1, 2, 0), MEAN, "one states x states matrix per action"),
        ({"left": P[0]}, MEAN, "keys"),
        ([[[1], [0, 1]]], [0, 0], "rows of one length"),
        ([np.diag([1, 0])], [0, 0], r"allowed=.*substochastic=True"),
        ([np.eye(2)], [0, -np.inf], "State 1 allows no action"),
    ],
)
def test_a_doubtful_form_gets_a_message(transitions, rewards, message):
    with pytest.raises(ModelError, match=message):
        FiniteMDP.from_arrays(transitions, rewards)


# Puterman's example, as QuantEcon gives it. State 1 has only action 0.
Q, PAID = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0, 0]]]), np.array([[5, 10], [-1, -np.inf]])
ALLOWED = np.isfinite(PAID)
TABLE = {
    0: {0: [(0.5, 0, 5, False), (0.5, 1, 5, False)], 1: [(1, 1, 10, False)]},
    1: {0: [(1, 1, -1, False)]},
}
MASKED = {
    "-inf": lambda: FiniteMDP.from_arrays(Q.transpose(1, 0, 2), PAID),
    "allowed": lambda: FiniteMDP.from_arrays(
        Q.transpose(1, 0, 2), PAID.clip(min=-1), allowed=ALLOWED
    ),
    "pairs": lambda: FiniteMDP.from_arrays(
        sparse.csr_array(Q[ALLOWED]), PAID[ALLOWED], allowed=ALLOWED
    ),
    "table": lambda: TABLE,
    "lists": lambda: [list(actions.values()) for actions in TABLE.values()],
    "environment": lambda: gym.Wrapper(MDPEnv(FiniteMDP.from_env(TABLE))),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", MASKED)
@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
def test_actions_that_only_some_states_have(algorithm, form):
    algorithm(MASKED[form](), gamma=0.95, seed=0).learn().save(buffer := io.BytesIO())
    agent = algorithm.load(buffer)
    assert agent.values == pytest.approx([-60 / 7, -20], abs=1e-3)
    assert agent.predict([0, 1])[0].tolist() == [0, 0]
    assert agent.predict(0, action_masks=[False, True])[0] == 1
    with pytest.raises(ValueError, match="leaves observation 1 no action"):
        agent.predict([0, 1], action_masks=[0, 1])


def test_the_papers_method_with_a_lacking_action():
    assert QEPI(
        TABLE, gamma=0.5, method="paper", n_updates=3, seed=0
    ).learn().greedy_actions.tolist() == [1, 0]


def test_action_masks_on_a_grid():
    agent, batch = VI(CAR, grid=32).learn(), [[-0.5, 0.03]] * 3
    masks = [[1, 1, 1], [1, 1, 0], [1, 0, 0]]
    assert agent.predict(batch, action_masks=masks)[0].tolist() == [2, 1, 0]
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        agent.predict(batch[0], action_masks=[1, 1])


def test_a_bare_table():
    table = gym.make(TAXI).unwrapped.P
    agent = VI(table).learn()
    np.testing.assert_array_equal(agent.values, VI(TAXI).learn().values)
    assert evaluate(agent, table, 3).terminated == 1
    for bad in ({(0, 0): table[0]}, {0: {0: [table]}}, [list(table.values())] * 2, set(table)):
        with pytest.raises((TypeError, ModelError)) as caught:
            VI(bad)
        assert len(str(caught.value)) < 300


def test_the_outermost_table_is_used():
    class Mirrored(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.P = {
                15 - s: {a: [(p, 15 - t, 2 * r, end) for p, t, r, end in moves[a]] for a in moves}
                for s, moves in env.unwrapped.P.items()
            }

        def reset(self, **options):
            return 15 - self.env.reset(**options)[0], {}

        def step(self, action):
            state, reward, *rest = self.env.step(action)
            return 15 - state, 2 * reward, *rest

    env = gym.wrappers.TransformReward(Mirrored(gym.make("FrozenLake-v1")), lambda r: 3 * r)
    np.testing.assert_allclose(PI(env).learn().values[::-1], 6 * PI("FrozenLake-v1").learn().values)


@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
@pytest.mark.parametrize("algorithm", [VI, PI, QEPI])
def test_a_reward_that_drowns_the_others_is_named_and_the_advice_works(algorithm):
    with pytest.warns(ModelWarning, match=r"state 1 is -1e\+20"):
        algorithm(FiniteMDP.from_arrays([np.eye(2)], [1, -1e20]), gamma=0.5).learn(50)
    mended = FiniteMDP.from_arrays([np.eye(2)], [1, 0], terminal=[False, True])
    assert algorithm(mended, gamma=0.5).learn().values[0] == pytest.approx(2, abs=1e-3)
