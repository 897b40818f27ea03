"""The collected QUBOs, against dimod's exact solver and against what the sampler was sent."""

import itertools
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dimod
import numpy as np
import pytest
from click.testing import CliRunner
from dwave.samplers import SimulatedAnnealingSampler
from hypothesis import given
from hypothesis import strategies as st

from qepi_agents import PI, QEPI, ApproxQEPI, SamplerError, collect_qubos
from qepi_agents.benchmarking import collect, optimum
from qepi_agents.cli.qubos import qubos
from qepi_agents.samplers import choice
from tests.approx_envs import Match
from tests.oracles import matrices, random_mdp

pytestmark = pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")

FEW_READS = {"num_reads": 2, "num_sweeps": 20}


def refining(states=40, **options):
    return QEPI(random_mdp(0, states, "cycles"), gamma=0.5, seed=0, **options), None


def paper(**options):
    mdp = random_mdp(0, 3, "no terminal")
    options = {"n_bits": 4, "n_updates": 3, "sampler_kwargs": FEW_READS, **options}
    return QEPI(mdp, method="paper", gamma=0.5, seed=0, **options), None


def approximate(n_bits=3, **options):
    return ApproxQEPI(Match(), features=4, n_bits=n_bits, seed=0, **options), 1000


methods = pytest.mark.parametrize("method", [refining, paper, approximate])


def squared_norm(problem, sample):
    return np.square(problem.matrix @ problem.decode(sample) - problem.rhs).sum()


@pytest.mark.slow
@methods
def test_energies_are_squared_norms_and_the_best_is_the_exact_solvers(method):
    problems = collect_qubos(*method(), max_qubos=25)
    rng = np.random.default_rng(0)
    for problem in problems:
        bits = dict(enumerate(rng.integers(2, size=problem.bqm.num_variables)))
        assert problem.bqm.energy(bits) == pytest.approx(squared_norm(problem, bits))
        assert problem.bqm.energy(problem.best_sample) == pytest.approx(problem.best_energy)
        assert problem.proven
        assert problem.best_energy <= problem.sampled_energy
    small = [problem for problem in problems if problem.bqm.num_variables <= 16]
    assert small
    for problem in small:
        exact = dimod.ExactSolver().sample(problem.bqm)
        assert problem.best_energy == pytest.approx(exact.first.energy, abs=1e-9)
        assert problem.best_energy == pytest.approx(squared_norm(problem, exact), abs=1e-9)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5), st.booleans())
def test_the_search_against_every_choice_of_levels(seed, n, top, singular):
    rng = np.random.default_rng(seed)
    matrix, rhs = rng.normal(size=(n + seed % 2, n)), rng.normal(0, 6, n + seed % 2)
    matrix[:, -1] *= not singular
    every = np.array(list(itertools.product(range(top + 1), repeat=n)))
    best, proven = optimum.search(matrix, rhs, top, every[0])
    assert proven
    assert best.tolist() in every.tolist()
    least = np.square(every @ matrix.T - rhs).sum(axis=1).min()
    assert np.square(matrix @ best - rhs).sum() == pytest.approx(least)


@pytest.mark.parametrize(("limit", "value"), [("_MOST_NODES", 2), ("MOST_UNKNOWNS", 2)])
def test_a_search_that_is_cut_short_proves_nothing(limit, value, monkeypatch):
    monkeypatch.setattr(optimum, limit, value)
    problem = collect_qubos(*paper())[0]
    assert not problem.proven
    assert problem.best_energy == pytest.approx(problem.sampled_energy)


@methods
def test_the_problems_add_up_to_what_the_sampler_was_sent(method):
    sampler = dimod.TrackingComposite(SimulatedAnnealingSampler())
    agent, steps = method(sampler=sampler, sampler_kwargs={"num_reads": 1})
    problems = collect_qubos(agent, steps)
    calls = iter(zip(sampler.inputs, sampler.outputs, strict=True))
    for number, record in enumerate(agent.history, 1):
        posed = [problem for problem in problems if problem.round == number]
        sent = list(itertools.islice(calls, record["sampler_calls"]))
        biases = [bias for call, _ in sent for bias in call["bqm"].iter_quadratic()]
        own = [bias for each in posed for bias in each.bqm.iter_quadratic()]
        assert sorted(b for *_, b in own) == pytest.approx(sorted(b for *_, b in biases))
        energy = sum(answer.first.energy for _, answer in sent)
        assert sum(each.sampled_energy for each in posed) == pytest.approx(energy)
    assert next(calls, None) is None


def test_independent_blocks_are_separate_and_know_their_states():
    agent, _ = refining()
    problems = collect_qubos(agent)
    assert len(problems) == problems.posed > agent.sampler_calls
    linked = sum(matrices(agent.mdp)).toarray() + np.eye(40) > 0
    for problem in problems:
        assert len(list(dimod.connected_components(problem.bqm))) == 1
        assert linked[np.ix_(problem.states, problem.states)][problem.matrix != 0].all()


def test_blocks_that_share_a_call_of_an_approximate_agent_are_separate(monkeypatch):
    agent, steps = approximate(sampler_kwargs={"num_reads": 1})
    monkeypatch.setattr(agent._annealer, "slots", lambda size, *_, **__: [6, 6] * (size <= 6))
    problems = collect_qubos(agent, steps)
    assert len(problems) == 2 * agent.sampler_calls
    assert {problem.matrix.shape for problem in problems} == {(4, 2)}


def test_the_papers_problem_is_the_system_of_its_policy():
    agent, _ = paper(initial_policy=[1, 1, 1])
    first = collect_qubos(agent)[0]
    assert first.matrix == pytest.approx(np.eye(3) - 0.5 * matrices(agent.mdp)[1].toarray())
    assert first.rhs == pytest.approx(agent.mdp.rewards[:, 1])


@methods
def test_collecting_changes_no_run(method):
    (plain, steps), (heard, _) = method(), method()
    plain.learn(*[steps] * bool(steps))
    collect_qubos(heard, steps, max_qubos=2)
    assert heard.history == plain.history
    np.testing.assert_equal(heard.get_parameters(), plain.get_parameters())


def test_the_limit_keeps_a_sample_of_the_whole_run_on_any_executor(monkeypatch, caplog):
    everything = [each.rhs.tolist() for each in collect_qubos(*refining(max_variables=32))]
    assert not caplog.text
    monkeypatch.setattr(collect, "_MOST_QUBOS", 30)
    with ThreadPoolExecutor(2) as pool:
        kept = collect_qubos(*refining(max_variables=32, executor=pool))
    places = [everything.index(each.rhs.tolist()) for each in kept]
    assert (len(kept), kept.posed) == (30, len(everything))
    assert places == sorted(places)
    assert places[0] < kept.posed / 4 < 3 * kept.posed / 4 < places[-1]
    assert f"kept 30 of {kept.posed}" in caplog.text


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="QEPI or an ApproxQEPI"):
        collect_qubos(PI("FrozenLake-v1"))
    with pytest.raises(ValueError, match="max_qubos"):
        collect_qubos(*refining(), max_qubos=0)
    with pytest.warns(UserWarning, match="converged already"):
        assert collect_qubos(refining(5)[0].learn()) == []


READER = """
import json, pathlib, sys
import dimod, numpy as np

for index in pathlib.Path(sys.argv[1]).glob("*/index.json"):
    for entry in json.loads(index.read_text())["instances"]:
        with open(index.with_name(entry["file"]), "rb") as file:
            bqm = dimod.BQM.from_file(file)
        system = np.load(index.with_name(entry["system"]))
        bits = system["best_sample"]
        x = entry["origin"] + entry["weights"] @ bits.reshape(-1, entry["unknowns"])
        norm = np.square(system["matrix"] @ x - system["rhs"]).sum()
        assert np.allclose([norm, bqm.energy(dict(enumerate(bits)))], entry["best_energy"])
        assert bqm.shape == (entry["variables"], entry["couplers"])
        assert entry["linear_range"] == [bqm.linear.min(), bqm.linear.max()]
        assert entry["quadratic_range"] == [bqm.quadratic.min(), bqm.quadratic.max()]
        print(index.parent.name)
assert not [name for name in sys.modules if name.startswith("qepi")]
"""


@pytest.mark.slow
def test_the_command_writes_files_that_need_only_dimod(tmp_path):
    commands = {
        "refine": "FrozenLake-v1 --gamma 0.5 --env-kwargs map_name=8x8",
        "paper": "FrozenLake-v1 --gamma 0.5 --method paper --bits 2 --max-sampler-calls 3",
        "approx": "CartPole-v1 --algo approxqepi --features 4 --timesteps 500",
    }
    for name, arguments in commands.items():
        arguments = [*arguments.split(), "--max-qubos", "3", "--out", str(tmp_path / name)]
        assert "Saved 3 of" in CliRunner().invoke(qubos, arguments, catch_exceptions=False).output
    assert json.loads((tmp_path / "refine/index.json").read_text())["source"]["states"] == [64]
    command = [sys.executable, "-I", "-c", READER, tmp_path]
    read = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    assert sorted(read) == sorted([*commands] * 3)


def test_a_used_folder_is_refused_before_sampling_and_a_failed_run_keeps_its_problems(
    tmp_path, monkeypatch
):
    class Failing(SimulatedAnnealingSampler):
        calls = 0

        def sample(self, bqm, **options):
            Failing.calls += 1
            assert Failing.calls < 3
            return super().sample(bqm, **options)

    monkeypatch.setitem(choice.LOCAL, "sa", Failing)
    arguments = ["FrozenLake-v1", "--out", str(tmp_path)]
    assert isinstance(CliRunner().invoke(qubos, arguments).exception, SamplerError)
    index = json.loads((tmp_path / "index.json").read_text())
    assert {entry["round"] for entry in index["instances"]} == {1, 2}
    assert "already holds" in str(CliRunner().invoke(qubos, arguments).exception)
    assert Failing.calls == 3
