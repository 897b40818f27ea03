"""Ocean's real cloud samplers and composites, over a stand-in for D-Wave's service."""

from concurrent.futures import ThreadPoolExecutor

import dimod
import networkx as nx
import numpy as np
import pytest
from dwave import system
from dwave.preprocessing import composites
from dwave.samplers import SteepestDescentComposite
from minorminer import busclique

from qepi_agents import (
    QEPI,
    ApproxQEPI,
    ConvergenceWarning,
    SamplerError,
    assess_sampler,
    collect_qubos,
)
from tests.approx_envs import Match
from tests.dwave.leap import Http, Rejected, pegasus
from tests.dwave.staging import PENDING, charged, make, promised, spend, staged
from tests.oracles import CAR, coarse, error

pytestmark = coarse  # all of these spend their budget on one tiny grid


def clique_on(chip, size):
    return busclique.find_clique_embedding(size, chip.to_networkx_graph(), use_cache=False)


def parallel(chip):
    embeddings = [clique_on(chip, 24)]
    return system.ParallelEmbeddingComposite(
        chip, embeddings=embeddings, source=nx.complete_graph(24)
    )


COMPOSITES = {
    "bare": lambda chip: chip,
    "clique": lambda _: system.DWaveCliqueSampler(),
    "embedding": system.EmbeddingComposite,
    "auto embedding": system.AutoEmbeddingComposite,
    "fixed": lambda chip: system.FixedEmbeddingComposite(chip, clique_on(chip, 32)),
    "parallel": parallel,
    "spin reversal": composites.SpinReversalTransformComposite,
    "scale": composites.ScaleComposite,
    "descent": SteepestDescentComposite,
    "nested": lambda chip: dimod.TrackingComposite(composites.ScaleComposite(chip)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPOSITES)
def test_every_composite_is_billed_within_its_notice_and_estimate(name, leap, caplog):
    chip = system.DWaveSampler()
    agent = make(COMPOSITES[name](chip), grid=3)
    estimate = agent.resources()
    assert not leap.posted
    assert error(agent.learn()) <= 1e-3
    assert promised(caplog)[0] == 500
    assert {problem["params"]["num_reads"] for problem in leap.accepted} == {20}
    assert charged(agent) == pytest.approx(leap.billed_seconds)
    assert agent.sampler_calls == len(leap.accepted)
    assert 0.5 <= estimate.seconds / charged(agent) <= 2
    assert "sample" not in vars(chip)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "grid"), [("qpu", 8), ("hybrid", 20)])
def test_estimates_are_within_a_factor_of_two(sampler, grid, leap):
    agent = make(sampler, grid=grid, gamma=0.9)
    estimate = agent.resources()
    agent.learn()
    real = agent.num_timesteps, len(leap.accepted), leap.billed_seconds
    ratios = np.divide((estimate.rounds, estimate.calls, estimate.seconds), real)
    assert np.abs(np.log2(ratios)).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["qpu", "hybrid"])
def test_an_approximate_agent_keeps_to_its_budget(sampler, leap, caplog):
    agent = ApproxQEPI(Match(), features=4, sampler=sampler, max_sampler_calls=6, seed=0)
    assert agent.resources().calls == 500
    assert not leap.posted
    spend(agent)
    assert len(leap.accepted) == agent.sampler_calls == promised(caplog)[0] == 6
    assert charged(agent) == pytest.approx(leap.billed_seconds)


@pytest.mark.parametrize("sampler", ["qpu", "hybrid"])
def test_an_assessment_keeps_to_the_budget_and_gives_one_notice(sampler, leap, caplog):
    result = assess_sampler(sampler, grid=4, gamma=0.5, max_sampler_calls=3, max_rounds=20)
    own = result.rows["sampler"]
    assert len(leap.posted) == own.calls == promised(caplog)[0] == 3
    assert [each.getMessage()[:14] for each in caplog.records] == ["QEPI will make"]
    assert own.charged_seconds == pytest.approx(leap.billed_seconds)
    assert "budget of 3" in str(result)
    assert result.rows["descent"].converged


def test_collecting_keeps_to_the_budget(leap, caplog):
    with pytest.warns(ConvergenceWarning, match="budget"):
        problems = collect_qubos(make("qpu", budget=3))
    assert len(leap.posted) == promised(caplog)[0] == problems[-1].round == 3


def test_an_approximate_agent_records_what_a_failed_update_was_billed(leap):
    agent = ApproxQEPI(Match(), features=4, sampler="hybrid", seed=0)
    leap.before_accepting = staged(None, None, Rejected("quota exhausted", 403))
    with pytest.raises(SamplerError):
        agent.learn(1000)
    assert charged(agent) == pytest.approx(leap.billed_seconds)
    assert len(leap.accepted) == 2


def test_the_clique_sampler_has_a_budget_and_a_largest_qubo(leap, caplog):
    leap.chips = [pegasus(3)]
    sampler = system.DWaveCliqueSampler()
    agent = spend(make(sampler, budget=3, grid=16))
    assert len(leap.accepted) == promised(caplog)[0] == 3
    assert "cannot cover the whole run" in caplog.text
    assert max(record["variables"] for record in agent.history) <= sampler.largest_clique_size
    with pytest.raises(SamplerError, match="largest clique"):
        make(sampler, method="paper").learn()
    assert len(leap.posted) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qpu", "hybrid"])
@pytest.mark.parametrize(
    ("refusal", "advice"),
    [
        (Rejected("The quota is exhausted"), "quota of solver time"),
        (Http(403, "insufficient remaining solver access time"), "quota of solver time"),
        (Rejected("QPU access time exceeds the maximum"), "Lower num_reads"),
        (Rejected("No such thing"), "refused the problem"),
        (Http(400, "Bad request"), "refused the problem"),
        (Http(403), "no permission"),
        (Http(401), "token"),
    ],
)
def test_a_refusal_is_submitted_once(name, refusal, advice, leap):
    leap.before_accepting = staged(then=refusal)
    with pytest.raises(SamplerError, match=advice):
        make(system.DWaveSampler(failover=True) if name == "qpu" else name).learn()
    assert len(leap.posted) == 1


@pytest.mark.parametrize("name", ["qpu", "hybrid"])
def test_an_accepted_problem_is_waited_for_and_not_sent_again(name, leap):
    leap.queueing, leap.poll = True, staged(*[ConnectionResetError(), Http(429), None] * 2)
    assert spend(make(name, budget=2)).sampler_calls == len(leap.posted) == 2
    assert not leap.cancelled


@pytest.mark.slow
def test_a_problem_that_is_given_up_on_is_cancelled(leap):
    leap.queueing, leap.poll = True, staged(then=PENDING)
    with pytest.raises(SamplerError, match="polling_timeout"):
        make(system.DWaveSampler(polling_timeout=0.05)).learn()
    leap.poll = staged(then=ConnectionResetError())
    with pytest.raises(SamplerError, match="connection"):
        make("qpu").learn()
    assert (len(leap.posted), leap.cancelled) == (2, ["0", "1"])


@pytest.mark.slow
def test_failover_sends_a_stuck_problem_again(leap):
    leap.queueing, leap.poll = True, lambda key: PENDING if key == "1" else None
    agent = make(system.DWaveSampler(failover=True, polling_timeout=0.1)).learn()
    assert error(agent) <= 1e-3
    assert (len(leap.accepted), leap.cancelled) == (agent.sampler_calls + 1, ["1"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bare", "clique", "embedding", "scale", "paper", "fixed"])
def test_failover_embeds_on_the_next_chip(name, leap):
    def offline(problem):
        if problem["solver"]["name"] == "first" and leap.accepted:
            raise Rejected("Solver is offline")

    leap.chips, leap.before_accepting = [pegasus(6), pegasus(4, "second")], offline
    chip = (system.DWaveCliqueSampler if name == "clique" else system.DWaveSampler)(failover=True)
    if name == "paper":
        assert make(chip, method="paper", n_bits=2, n_updates=3).learn().sampler_calls == 3
    elif name == "fixed":
        with pytest.raises(SamplerError, match="fixed embedding cannot fail over"):
            make(COMPOSITES[name](chip)).learn()
        return
    else:
        assert error(make(chip if name == "clique" else COMPOSITES[name](chip)).learn()) <= 1e-3
    assert leap.accepted[-1]["solver"]["name"] == "second"


def test_failover_gives_up_when_every_chip_is_offline(leap):
    leap.before_accepting = staged(then=Rejected("Solver is offline"))
    with pytest.raises(SamplerError, match="solver is offline"):
        make(system.DWaveSampler(failover=True)).learn()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kwargs", "most"), [({}, 3), ({"time_limit": 3}, 3), ({"time_limit": 5}, 5)]
)
def test_hybrid_qubos_fit_the_time(kwargs, most, leap, caplog):
    agent = spend(make("hybrid", 12, kwargs, grid=64, gamma=0.99))
    assert promised(caplog) == (12, 12 * most)
    assert leap.billed_seconds == charged(agent)
    assert {problem["params"]["time_limit"] for problem in leap.accepted} == {most}
    assert max(record["variables"] for record in agent.history) > 300 * most


@pytest.mark.slow
def test_what_is_known_to_fail_fails_before_any_call(leap):
    lazy = system.LazyFixedEmbeddingComposite(system.DWaveSampler())
    for arguments, options, message in [
        ((lazy,), {}, "LazyFixedEmbeddingComposite"),
        (("hybrid", 1, {"time_limit": 1}), {}, "at least 3 seconds"),
        (("hybrid", 1, {"time_limit": 3}), {"method": "paper", "grid": 12}, "allows 1,024"),
        (("qpu", 1, {"num_reads": 10**5}), {}, "from 1 to 10000"),
        (("qpu", 1, {"num_reads": np.int64(10**5)}), {}, "from 1 to 10000"),
        (("qpu", 1, {"num_reads": 10**4}), {}, "problem_run_duration_range allows 1 s"),
        (("qpu", 1, {"num_reads": 900, "annealing_time": 2000}), {}, "Lower num_reads"),
        (("hybrid", 1, {"time_limit": 1e9}), {}, "at most"),
        ((system.DWaveCliqueSampler(),), {"executor": ThreadPoolExecutor()}, "Leave executor out"),
    ]:
        with pytest.raises((ValueError, SamplerError), match=message):
            make(*arguments, **options).learn()
    assert not leap.posted


def test_a_dearer_chip_than_expected_stops_at_the_seconds_promised(leap, caplog):
    leap.qpu_seconds = 0.1
    with pytest.warns(ConvergenceWarning, match="paid seconds"):
        make("qpu", budget=10, gamma=0.99).learn()
    assert 0 < leap.billed_seconds <= promised(caplog)[1]


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "problems"), [(2, 0), (9, 8)])
@pytest.mark.parametrize("outer", [system.EmbeddingComposite, lambda inner: inner])
def test_each_spin_reversal_is_a_problem(outer, budget, problems, leap, caplog):
    sampler = outer(composites.SpinReversalTransformComposite(system.DWaveSampler()))
    leap.before_accepting = staged(None, None, Http(429))
    spend(make(sampler, budget, {"num_spin_reversal_transforms": 4}))
    assert len(leap.accepted) == problems
    assert "is 4 problems" in caplog.text


class Workflow(dimod.Sampler):
    """Like dwave-hybrid's KerberosSampler, it opens a QPU unless it is lent one."""

    parameters, properties = {"qpu_sampler": []}, {}

    def sample(self, bqm, qpu_sampler=None):
        qpu = system.AutoEmbeddingComposite(qpu_sampler or system.DWaveSampler())
        return dimod.concatenate([qpu.sample(bqm, num_reads=5) for _ in range(3)])


@pytest.mark.slow
def test_a_sampler_that_hires_its_own_qpu_keeps_to_the_budget(leap, caplog):
    assert spend(make(Workflow(), budget=7)).sampler_calls == 2
    assert len(leap.accepted) == 7
    assert "several problems" in caplog.text


class Holder(dimod.Sampler):
    """A user's wrapper, which declares no children and sets options of its own."""

    parameters, properties = {}, {}

    def __init__(self, *samplers, **options):
        self.samplers, self.options = samplers, options

    def sample(self, bqm):
        return [sampler.sample(bqm, **self.options) for sampler in self.samplers][-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "problems"),
    [
        (lambda hybrid: Holder(hybrid), 4),
        (lambda hybrid: Holder(system.EmbeddingComposite(system.DWaveSampler()), hybrid), 4),
        (lambda hybrid: Holder(hybrid, time_limit=5), 2),
        (lambda hybrid: Holder(hybrid, time_limit=20), 0),
    ],
)
def test_a_users_wrapper_is_billed_within_its_notice(build, problems, leap, caplog):
    spend(make(build(system.LeapHybridSampler()), budget=4))
    assert len(leap.accepted) == problems
    assert leap.billed_seconds <= promised(caplog)[1]


def test_paying_by_the_block_still_learns(leap, caplog):
    sampler = composites.ConnectedComponentsComposite(system.LeapHybridSampler())
    assert spend(make(sampler, budget=12, grid=16, gamma=0.9)).history[0]["gain"] > 0
    assert "cannot cover" in caplog.text


def test_a_region_of_a_chip_gets_qubos_that_fit(leap):
    chip = system.DWaveSampler()
    graph = chip.to_networkx_graph()
    region = graph.subgraph(list(nx.bfs_tree(graph, chip.nodelist[300]))[:60])
    sampler = dimod.StructureComposite(chip, list(region), list(region.edges))
    agent = spend(make(system.EmbeddingComposite(sampler), budget=5))
    assert max(record["variables"] for record in agent.history) <= 8


@pytest.mark.slow
def test_the_advice_for_a_spent_quota_works(leap, tmp_path):
    leap.before_accepting = staged(None, then=Rejected("The quota is exhausted"))
    agent = make("qpu", kwargs={"annealing_time": 50})
    with pytest.raises(SamplerError, match=r'sampler="sa" and sampler_kwargs=\{\}'):
        agent.learn()
    agent.save(tmp_path / "agent")
    assert QEPI.load(tmp_path / "agent", CAR, sampler="sa", sampler_kwargs={}).learn().converged


def test_a_rate_limit_passes(leap):
    leap.before_accepting = staged(Http(429, "Rate limit exceeded, try again in some time"))
    assert spend(make("qpu", 1, {"annealing_time": None})).sampler_calls == 1


@pytest.mark.slow
def test_options_reach_the_solver(leap):
    def couplings(strength):
        spend(make(parallel(system.DWaveSampler()), 1, {"chain_strength": strength, "x_new": 1}))
        return leap.accepted[-1]["data"]["quad"]

    assert couplings(2.0) == couplings(2.0) != couplings(50.0)
    assert leap.accepted[-1]["params"]["x_new"] == 1
