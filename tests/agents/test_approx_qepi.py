from contextlib import contextmanager
from functools import partial

import dimod
import numpy as np
import pytest
from dwave.samplers import SimulatedAnnealingSampler

from benchmarks.approx.controls import SOLVERS
from benchmarks.mocks import REFINING, mock_chip
from qepi_agents import ApproxQEPI, ConvergenceWarning, SamplerError, evaluate
from qepi_agents.qubo import dense
from qepi_agents.samplers.annealer import Annealer
from qepi_agents.samplers.choice import SamplerChoice
from tests.approx_envs import Counter, Match

POLE = "CartPole-v1"


@contextmanager
def solver(sampler="sa", n_bits=4, max_variables=None):
    choice = SamplerChoice(sampler, None)
    with Annealer(choice, dense.sampler_defaults(n_bits), max_variables, None, None) as annealer:
        annealer.begin(48, lambda: 1)
        yield partial(dense.solve, n_bits=n_bits, annealer=annealer, rng=np.random.default_rng(0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_bits": 3},
        {"max_variables": 20},
        {"sampler": mock_chip("pegasus", broken=0, shape=[4], **REFINING)},
    ],
    ids=["whole", "odd bits", "in turns", "on a mock chip"],
)
def test_corrections_converge_on_the_solution(options):
    rng = np.random.default_rng(0)
    matrix = np.diag(np.geomspace(0.05, 1, 12)) @ (np.eye(12) + rng.normal(0, 0.08, (12, 12)))
    rhs = rng.normal(size=12)
    solution = np.zeros(12)
    with solver(**options) as solve:
        for _ in range(10):
            correction, calls = solve(matrix, rhs - matrix @ solution)
            solution += correction
            assert max(call.variables for call in calls) <= options.get("max_variables", 48)
    exact = np.linalg.solve(matrix, rhs)
    assert np.linalg.norm(solution - exact) < 0.01 * np.linalg.norm(exact)


def test_the_qubos_least_energy_is_the_least_residual():
    """Each unknown can be -4 to 4 levels, and the top level is 1.3 times the largest of b."""
    rhs = np.array([1.0, -1.4, 0.2])
    level = 1.3 * 1.4 / 4
    with solver(dimod.ExactSolver()) as solve:
        solution, _ = solve(np.eye(3), rhs)
    assert solution == pytest.approx(level * np.rint(rhs / level))


@pytest.mark.slow
def test_it_learns_with_the_qubos_that_it_announced():
    sampler = dimod.TrackingComposite(SimulatedAnnealingSampler())
    agent = ApproxQEPI(POLE, sampler=sampler, sampler_kwargs={"num_sweeps": 50}, seed=0)
    estimate = agent.resources(6000)
    assert not sampler.inputs
    agent.learn(6000)
    assert len(sampler.inputs) == agent.sampler_calls == estimate.calls
    shapes = [call["bqm"].shape for call in sampler.inputs]
    assert max(shapes) == (estimate.variables, estimate.couplers) == (160, 160 * 159 // 2)
    assert evaluate(agent, POLE, 3).mean > 80  # random actions earn 22


def test_the_default_run_is_500_calls():
    assert ApproxQEPI(POLE).resources().calls == 500


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ApproxQEPI ended no better")
def test_the_values_come_from_the_answers():
    """At gamma 0.5, the first step is worth 1 + 2/2 + 3/4."""

    class Ending(Counter):
        def step(self, action):
            # At a time limit, the value would rest on a state that no step starts from.
            observation, reward, terminated, truncated, info = super().step(action)
            return observation, reward, terminated or truncated, False, info

    def first_value(**options):
        critic = ApproxQEPI(Ending(), gamma=0.5, seed=0, **options).learn(1000)._model.critic
        return (critic.phi(np.zeros((1, 1))) @ critic.weights).item()

    assert first_value() == pytest.approx(2.75, abs=1e-3)
    with pytest.warns(ConvergenceWarning, match="almost no value function"):
        assert first_value(sampler=dimod.IdentitySampler(), sampler_kwargs=ALL_ZERO) == 0


ALL_ZERO = {"initial_states": np.zeros((1, 160), np.int8), "num_reads": 1}


@pytest.mark.parametrize("name", ["20 random reads", "16 constant reads"])
def test_a_sampler_that_ignores_the_qubo_solves_nothing(name):
    with pytest.warns(ConvergenceWarning, match="almost no value function"):
        SOLVERS[name](POLE, seed=0).learn(1500)


@pytest.mark.slow
def test_the_budget_ends_the_run_and_the_next_goes_on():
    agent = ApproxQEPI(Match(), features=8, max_sampler_calls=6, seed=0)
    for spent in (6, 12):
        with pytest.warns(ConvergenceWarning, match="1,000 of 2,000 steps.*budget of 6"):
            agent.learn(2000)
        assert agent.sampler_calls == spent


def test_a_failing_sampler_loses_nothing_that_was_learned():
    agent = ApproxQEPI(Match(), features=8, seed=0).learn(1000)
    before = agent.get_parameters()
    agent._annealer.choice.instance = agent._annealer._sampler = dimod.NullSampler()
    with pytest.raises(SamplerError, match="no samples"):
        agent.learn(1000)
    np.testing.assert_equal(agent.get_parameters(), before)
