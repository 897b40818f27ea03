"""Local samplers, mock chips and a patched cloud. Nothing here contacts D-Wave."""

import gc
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from unittest import mock

import dimod
import networkx as nx
import numpy as np
import pytest
from dwave.cloud import exceptions as cloud
from dwave.samplers import PathIntegralAnnealingSampler, SimulatedAnnealingSampler

from benchmarks.mocks import mock_chip
from qepi_agents import QEPI, ConvergenceWarning, SamplerError
from qepi_agents.dwave import faults
from qepi_agents.samplers.chip import Chip
from tests.oracles import CAR, coarse, error

SMALL = {"grid": 4, "seed": 0}
TWO_UPDATES = {"method": "paper", "n_updates": 2, **SMALL}


@pytest.fixture(autouse=True)
def no_pause_between_retries(monkeypatch):
    monkeypatch.setattr(faults, "RETRY_SECONDS", (0, 0, 0))


class Relay(SimulatedAnnealingSampler):
    """Anneals, and hands the answer and the call's number to `alter`."""

    def __init__(self, alter):
        super().__init__()
        self.alter, self.count = alter, 0

    def sample(self, bqm, **options):
        self.count += 1
        return self.alter(super().sample(bqm, **options), self.count)


def failing_later(fault):
    future = Future()
    future.set_exception(fault)
    return dimod.SampleSet.from_future(future)


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("name", ["sa", "neal", "SQA", "tabu"])
def test_named_samplers_converge_repeatably(name):
    first, second = (QEPI(CAR, sampler=name, gamma=0.9, **SMALL).learn() for _ in range(2))
    assert error(first) <= 1e-3
    assert first.history == second.history
    paper = QEPI(CAR, sampler=name, sampler_kwargs={"num_reads": 1}, **TWO_UPDATES)
    assert paper.learn().history[-1]["residual"] < 20  # random bits leave about 100


@pytest.mark.parametrize("options", [{}, {"num_reads": 3, "num_sweeps": 2}, {"num_sweeps": 1}])
def test_the_short_way_to_the_kernel_gives_what_oceans_sample_gives(options):
    sampler = dimod.TrackingComposite(SimulatedAnnealingSampler())
    short, long = (
        QEPI(CAR, grid=12, sampler=each, sampler_kwargs=options, seed=1) for each in ("sa", sampler)
    )
    for agent in (short, long):
        agent.learn(callback=lambda *_, agent=agent: agent.num_timesteps < 15)
    assert len(sampler.inputs) == 15
    assert short.history == long.history


def test_a_replaced_sample_method_is_called():
    mine = {"autospec": True, "side_effect": RuntimeError("mine")}
    replaced = mock.patch.object(SimulatedAnnealingSampler, "sample", **mine)
    with replaced, pytest.raises(SamplerError, match="mine"):
        QEPI(CAR, **SMALL).learn()


@pytest.mark.slow
@coarse
def test_the_exact_solver_gets_qubos_that_it_can_list():
    agent = QEPI(CAR, grid=3, gamma=0.5, sampler=dimod.ExactSolver()).learn()
    assert error(agent) <= 1e-3


def test_path_integral_annealing_has_a_transverse_field():
    sampler = PathIntegralAnnealingSampler()
    agent = QEPI(CAR, sampler=sampler, sampler_kwargs={"num_sweeps": 30}, **SMALL)
    with mock.patch.object(sampler, "sample", mock.create_autospec(sampler.sample)) as spy:
        spy.side_effect = PathIntegralAnnealingSampler().sample
        agent.learn(callback=lambda *_: False)
    options = spy.call_args.kwargs
    assert options["beta_schedule_type"] == "custom"
    assert (len(options["Hd_field"]), options["Hd_field"][-1]) == (30, 0)
    assert options["Hd_field"][0] > 0 < options["seed"] < 2**31


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("options", [{"beta_range": np.array([0.3, 8])}, {"num_sweeps": None}])
def test_path_integral_annealing_takes_what_ocean_takes(options):
    sampler = dimod.TrackingComposite(PathIntegralAnnealingSampler())
    agent = QEPI(CAR, sampler=sampler, sampler_kwargs=options, gamma=0.5, **SMALL).learn()
    assert error(agent) <= 1e-3
    assert sampler.input["Hd_field"][0] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler_kwargs": {"num_sweep": 5}}, "Did you mean 'num_sweeps'"),
        ({"sampler": "tabu", "sampler_kwargs": {"num_sweeps": 5}}, "no option"),
        ({"sampler": "qpu", "sampler_kwargs": {"token": "x"}}, "credentials"),
        *(({"sampler_kwargs": x}, "sampler_kwargs must be a dict") for x in (3, "ab", [1], {1: 2})),
        ({"sampler": "sqa", "sampler_kwargs": {"num_sweeps": "a"}}, "num_sweeps must"),
        ({"sampler": "sqa", "sampler_kwargs": {"beta_range": 3}}, "beta_range must"),
        ({"sampler": "magic"}, "sa, neal, sqa, tabu, qpu, hybrid"),
        ({"sampler": dimod.RandomSampler}, "instance"),
        ({"sampler": "qpu", "executor": ThreadPoolExecutor()}, "Leave executor out"),
    ],
)
def test_bad_choices_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        QEPI(CAR, **options)


@pytest.mark.slow
@coarse
def test_reordered_columns_and_spins_are_read_rightly():
    def scramble(answer, _):
        columns = (2 * answer.record.sample[:, ::-1] - 1, list(answer.variables)[::-1])
        return dimod.SampleSet.from_samples(columns, "SPIN", 0, sort_labels=False)

    scrambled = QEPI(CAR, sampler=Relay(scramble), **SMALL).learn()
    np.testing.assert_array_equal(scrambled.values, QEPI(CAR, **SMALL).learn().values)


@pytest.mark.parametrize(
    "spoil", [lambda a, _: a.truncate(0), lambda a, _: dimod.drop_variables(a, [0])]
)
def test_an_unusable_answer_is_an_error(spoil):
    with pytest.raises(SamplerError, match="The sampler"):
        QEPI(CAR, sampler=Relay(spoil), **SMALL).learn()


@pytest.mark.slow
@coarse
def test_passing_faults_are_retried():
    sampler = Relay(lambda answer, n: answer if n % 3 == 0 else failing_later(cloud.Timeout()))
    agent = QEPI(CAR, sampler=sampler, **SMALL).learn()
    assert sampler.count == 3 * agent.sampler_calls
    assert error(agent) <= 1e-3


@pytest.mark.slow
@coarse
@pytest.mark.parametrize(
    ("fault", "tries", "message"),
    [
        (ConnectionError(), 4, "Check the connection"),
        (cloud.SolverOfflineError(), 1, "offline"),
        (cloud.SolverAuthenticationError(), 1, "token"),
    ],
)
def test_lasting_faults_keep_what_was_learned(fault, tries, message):
    sampler = Relay(lambda answer, n: answer if n <= 5 else failing_later(fault))
    agent = QEPI(CAR, sampler=sampler, **SMALL)
    with pytest.raises(SamplerError, match=message):
        agent.learn()
    assert (sampler.count, agent.sampler_calls) == (5 + tries, 5)
    assert agent.values.max() > -50
    sampler.alter = lambda answer, _: answer
    assert error(agent.learn()) <= 1e-3


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("family", ["pegasus", "zephyr"])
def test_a_full_size_chip_with_broken_qubits(family, caplog):
    chip = mock_chip(family, num_sweeps=50, beta_range=(0.1, 10))
    agent = QEPI(CAR, grid=8, gamma=0.9, sampler=chip, sampler_kwargs={"num_reads": 4}, seed=0)
    with mock.patch.object(Chip, "_pack", autospec=True, side_effect=Chip._pack) as packing:
        agent.learn(callback=lambda *_: False).learn()
    assert packing.call_count == 1
    assert error(agent) <= 1e-3
    assert agent.sampler_calls == agent.num_timesteps  # all blocks of a round share a call
    assert agent.history[0]["qpu_seconds"] == pytest.approx(0.00855, abs=1e-5)
    assert 0 <= agent.history[0]["chain_break_fraction"] < 0.5
    assert "at most 500 calls to the paid qpu" in caplog.text


@pytest.mark.slow
def test_a_call_uses_most_of_a_chip():
    chip = mock_chip("zephyr", num_sweeps=50, beta_range=(0.1, 10))
    sampler = dimod.TrackingComposite(chip)
    agent = QEPI(CAR, sampler=sampler, sampler_kwargs={"num_reads": 2}, seed=0)

    def full():
        return max(call["bqm"].num_variables for call in sampler.inputs) >= 0.7 * len(chip.nodelist)

    agent.learn(callback=lambda *_: agent.num_timesteps < 12 and not full())
    assert full()


@pytest.mark.slow
def test_the_papers_method_on_a_chip():
    options = {"sampler_kwargs": {"num_reads": 1, "chain_strength": 900.0}, **TWO_UPDATES}
    agent = QEPI(CAR, sampler=mock_chip("pegasus", 0, num_sweeps=10), **options).learn()
    assert [record["variables"] for record in agent.history] == [160, 160]
    with pytest.raises(SamplerError, match=r"does not fit this chip.*refine"):
        QEPI(CAR, sampler=mock_chip("pegasus", shape=[4]), **options).learn()


@pytest.mark.slow
@coarse
@pytest.mark.parametrize("graph", ["chimera", "bare"])
def test_blocks_shrink_to_fit_a_small_chip(graph):
    if graph == "chimera":
        chip = mock_chip("chimera", shape=[2, 2, 4], num_sweeps=30, beta_range=(0.1, 10))
    else:
        edges = list(nx.complete_bipartite_graph(6, 6).edges)
        chip = dimod.StructureComposite(SimulatedAnnealingSampler(), range(12), edges)
    assert error(QEPI(CAR, sampler=chip, gamma=0.8, **SMALL).learn()) <= 1e-3


@pytest.mark.slow
@coarse
def test_a_structured_sampler_can_sample_in_other_processes():
    edges = list(nx.complete_bipartite_graph(6, 6).edges)
    chip = dimod.StructureComposite(SimulatedAnnealingSampler(), range(12), edges)
    options = {"sampler": chip, "gamma": 0.5, **SMALL}
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        there = QEPI(CAR, executor=pool, **options).learn()
    np.testing.assert_array_equal(there.values, QEPI(CAR, **options).learn().values)


@pytest.mark.slow
@coarse
def test_a_pools_workers_keep_their_garbage_collector():
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        QEPI(CAR, executor=pool, gamma=0.5, **SMALL).learn()
        assert pool.submit(gc.isenabled).result()
    assert gc.isenabled()


def test_the_qpu_by_name_is_opened_checked_and_closed():
    chip = mock_chip("pegasus", shape=[6], num_sweeps=30, beta_range=(0.1, 10))
    chip.close = mock.Mock()
    with mock.patch("dwave.system.DWaveSampler", return_value=chip):
        with pytest.warns(ConvergenceWarning, match="budget of 2"):
            QEPI(CAR, sampler="qpu", max_sampler_calls=2, **SMALL).learn()
        with pytest.raises(ValueError, match="annealing_time"):
            QEPI(CAR, sampler="qpu", sampler_kwargs={"anealing_time": 5}, **SMALL).learn()
    assert chip.close.call_count == 2
    QEPI(CAR, sampler=chip, **SMALL).learn(callback=lambda *_: False)
    assert chip.close.call_count == 2  # the user's own sampler stays open


@pytest.mark.parametrize(
    ("name", "module"), [("qpu", "dwave_sampler"), ("hybrid", "leap_hybrid_sampler")]
)
def test_a_missing_token_says_what_to_do(name, module):
    with mock.patch(f"dwave.system.samplers.{module}.Client") as client:
        client.from_config.side_effect = ValueError("API token not defined")
        with pytest.raises(SamplerError, match="dwave config create"):
            QEPI(CAR, sampler=name, **SMALL).learn()
        report = QEPI(CAR, sampler=name, **SMALL).resources()
    assert f"a typical {name} sampler" in str(report)
    assert report.seconds / report.calls == pytest.approx({"qpu": 0.016, "hybrid": 3}[name], 0.1)


def test_a_missing_extra_gives_the_install_command():
    missing = mock.patch.dict("sys.modules", {"dwave.system": None})
    with missing, pytest.raises(ImportError, match=r'pip install "\.\[dwave\]"'):
        QEPI(CAR, sampler="qpu", **SMALL).learn()
